"""When the sender asks for reports, and whom.

Members report unasked as the slots go by. A poll is needed only when the sender has stopped and
lacks a report, or as a heartbeat, by which each side knows that the other is alive.
"""

import math

import numpy as np

from udpnc.coding.needs import Needs
from udpnc.protocol.messages import Poll
from udpnc.protocol.retry import Retry
from udpnc.protocol.roster import Member
from udpnc.protocol.tuning import HEARTBEAT_S

# A heartbeat asks those who were silent for this share of the timeout, which leaves many tries.
_QUIET_SHARE = 1 / 8
# Timers and receivers' batching alone can hold a report back this long.
_SLACK_S = 0.004
# The whole group is waiting, and a burst of loss may swallow many polls, so they stay frequent.
_MAX_GAP_S = 0.02


class Poller:
    def __init__(self, needs: Needs, members: list[Member], timeout_s: float, now_s: float) -> None:
        self._needs = needs
        self._members = members
        self._quiet_s = timeout_s * _QUIET_SHARE
        self._heartbeat_s = now_s + HEARTBEAT_S
        self._retry = Retry(math.inf)
        self._stalled_at: tuple[int, bool] | None = None

    @property
    def due_s(self) -> float:
        return min(self._heartbeat_s, self._retry.due_s)

    def resume(self) -> None:
        """Data is moving again."""
        self._stalled_at = None
        self._retry.due_s = math.inf

    def stall(self, ask_at_once: bool, round_trip_s: float, now_s: float) -> None:
        """There is nothing to send. `ask_at_once` says that no report will come unasked."""
        stalled_at = (self._needs.next_slot, ask_at_once)
        if stalled_at != self._stalled_at:
            self._stalled_at = stalled_at
            patience_s = 1.5 * round_trip_s + _SLACK_S
            first_s = now_s if ask_at_once else now_s + patience_s
            self._retry = Retry(first_s, patience_s, max(patience_s, _MAX_GAP_S))

    def next_poll(self, now_s: float) -> Poll | None:
        if now_s < self.due_s:
            return None
        needs = self._needs
        asked = np.zeros(len(self._members), np.bool_)
        if self._retry.fire(now_s):
            asked |= needs.reported_slot < needs.next_slot
            if needs.window_full:
                asked |= needs.released_packet == needs.base
        if now_s >= self._heartbeat_s:
            self._heartbeat_s = now_s + HEARTBEAT_S
            asked |= [now_s - member.last_heard_s > self._quiet_s for member in self._members]
        elif not (asked & needs.active).any():
            return None
        return Poll(needs.next_slot, needs.settled_slot, excused=~(asked & needs.active))
