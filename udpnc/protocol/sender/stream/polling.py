"""When the sender asks for reports, and whom.

Members report unasked as the slots go by. A poll is needed only when the sender has stopped and
lacks a report, when a brief report shows that one was lost, when a member may be hearing no slots,
or as a heartbeat, by which each side knows that the other is alive.
"""

import math
from collections.abc import Callable, Mapping

from udpnc.coding.arrays import Bits
from udpnc.coding.encoder.ledger import Ledger
from udpnc.protocol.retry import Retry
from udpnc.protocol.sender.group.member import Member
from udpnc.protocol.tuning import ANSWER_S_PER_MEMBER, HEARTBEAT_S
from udpnc.protocol.wire.from_sender import Poll

# Timers and receivers' batching alone can hold a report back this long.
_SLACK_S = 0.004
# The whole group is waiting, and a burst of loss may swallow many polls, so they stay frequent.
_MAX_GAP_S = 0.02


class Poller:
    def __init__(
        self,
        needs: Ledger,
        quiet: Callable[[float], Bits],
        doubtful: Mapping[int, Member],
        now_s: float,
    ) -> None:
        """`quiet` says which members have not been heard of for a while.

        `doubtful` is kept up by the caller, with those that may be hearing no slots.
        """
        self.stalled_since_s = math.inf
        self.slack_s = _SLACK_S
        self._needs = needs
        self._quiet = quiet
        self._doubtful = doubtful
        self._doubt_s, self._doubt_slot = now_s, needs.next_slot
        self._with_gaps: set[int] = set()
        self._heartbeat_s = now_s + HEARTBEAT_S
        self._retry = Retry(math.inf)
        self._stalled_at: tuple[int, bool] | None = None

    @property
    def due_s(self) -> float:
        doubt_s = self._doubt_s if self._doubtful or self._with_gaps else math.inf
        return min(self._heartbeat_s, self._retry.due_s, doubt_s)

    def note_gap(self, number: int) -> None:
        """A report of this member was lost. It answers a poll with all that is unsettled."""
        self._with_gaps.add(number)

    def resume(self) -> None:
        """Data is moving again."""
        self._stalled_at, self.stalled_since_s = None, math.inf
        self._retry.due_s = math.inf

    def stall(self, ask_at_once: bool, round_trip_s: float, now_s: float) -> None:
        """There is nothing to send. `ask_at_once` says that no report will come unasked."""
        stalled_at = (self._needs.next_slot, ask_at_once)
        if stalled_at != self._stalled_at:
            self._stalled_at, self.stalled_since_s = stalled_at, min(self.stalled_since_s, now_s)
            patience_s = 1.5 * round_trip_s + self.slack_s
            first_s = now_s if ask_at_once else now_s + patience_s
            self._retry = Retry(first_s, patience_s, max(patience_s, _MAX_GAP_S))

    def awaited(self) -> Bits:
        """The members without whose report the sender cannot go on."""
        needs = self._needs
        awaited: Bits = needs.reported_slot < needs.next_slot
        if needs.window_full:
            awaited |= needs.released_packet == needs.base
        return awaited & needs.active

    def next_poll(self, now_s: float) -> Poll | None:
        if now_s < self.due_s:
            return None
        needs = self._needs
        asked = self.awaited() & self._retry.fire(now_s)
        if (self._doubtful or self._with_gaps) and now_s >= self._doubt_s:
            asked[[*self._take_doubtful(now_s), *self._with_gaps]] = True
            self._with_gaps.clear()
        if now_s >= self._heartbeat_s:
            self._heartbeat_s = now_s + HEARTBEAT_S
            # A full window raises the question of whose disk is to blame.
            asked |= needs.active if needs.window_full else self._quiet(now_s)
        elif not asked.any():
            return None
        self._retry.postpone(now_s + ANSWER_S_PER_MEMBER * int(asked.sum()))
        return Poll(needs.next_slot, needs.settled_slot, excused=~asked)

    def _take_doubtful(self, now_s: float) -> list[int]:
        """One that hears its first slots says so unasked, and is given one gap in which to."""
        needs, earlier_slot = self._needs, self._doubt_slot
        self._doubt_s, self._doubt_slot = (
            now_s + max(_MAX_GAP_S, ANSWER_S_PER_MEMBER * len(self._doubtful)),
            needs.next_slot,
        )
        return [
            number
            for number, member in self._doubtful.items()
            if member.start.slot < earlier_slot and needs.reported_slot[number] < needs.next_slot
        ]
