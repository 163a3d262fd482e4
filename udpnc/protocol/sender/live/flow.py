"""The rate and the flight of a live stream, which follow the group and never its slowest member."""

import math

from udpnc.coding.arrays import Bits, Floats
from udpnc.coding.encoder.ledger import Ledger
from udpnc.protocol.sender.rate.control import RateControl
from udpnc.protocol.sender.rate.path import Path
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.sender.stream.flow import Flow
from udpnc.protocol.wire.limits import MAX_FLIGHT_SLOTS

# In choosing the leader, losing everything is as bad as a queue this long.
_TOTAL_LOSS_S = 0.1
# The leader stays while it is within this of the middle member.
_LEAD_MARGIN_S = 0.005
# Beyond the leader's. Either alone may come of a busy host, or of chance.
_OVERRUN_QUEUE_S, _OVERRUN_LOSS = 0.01, 0.02
# A busy host makes short queues, through which only the source's own rate is measured. So the
# rate keeps to about 50 Mbit/s or more, unless a queue has lasted this long within that time.
_FLOOR_RATE, _LASTING_S, _CONGESTED_S = 4000.0, 0.08, 2.0


class LiveRateControl(RateControl):
    """Loss is put on trial only while the source is faster than the link.

    At other times the source sets the rate, so a trial would only delay it.
    """

    def __init__(self, first_slot: int) -> None:
        super().__init__(first_slot)
        self._is_pressed = False
        self._candidates: list[int] = []
        self._queued_since_s, self._congested_until_s = math.inf, -math.inf

    @property
    def audible_slots(self) -> int:
        """It goes on when nobody answers."""
        return MAX_FLIGHT_SLOTS

    def is_congested(self, now_s: float) -> bool:
        return now_s <= self._congested_until_s

    def rate(self, now_s: float) -> float:
        floor = 0 if self.is_congested(now_s) else min(_FLOOR_RATE, self._guard.rate(now_s))
        return max(super().rate(now_s), floor)

    def note_pressure(self, is_pressed: bool) -> None:
        if is_pressed != self._is_pressed:
            self._is_pressed = is_pressed
            self._guard.start_over(self._sent.next_slot)

    def choose_leader(self, losses: dict[int, float]) -> None:
        """The middle one of these members, or the better of two."""
        troubles_s = {
            member: path.queue_s + _TOTAL_LOSS_S * loss
            for member, loss in losses.items()
            if (path := self.paths.get(member))
        }
        if not troubles_s:
            return
        middle = sorted(troubles_s, key=troubles_s.__getitem__)[(len(troubles_s) - 1) // 2]
        self._candidates = list(troubles_s)
        own_s = troubles_s.get(self.leader)
        if own_s is None or abs(own_s - troubles_s[middle]) > _LEAD_MARGIN_S:
            if self.ceiling.member == self.leader and own_s and own_s > troubles_s[middle]:
                self.ceiling.lift()
            self.leader, self._steered_by = middle, None
            self._guard.start_over(self._sent.next_slot)

    def overrun(self, losses: Floats) -> list[int]:
        """The members with a clearly longer queue and more loss than the leader."""
        if not (leading := self.paths.get(self.leader)):
            return []
        return [
            member
            for member, path in self.paths.items()
            if path.queue_s > leading.queue_s + _OVERRUN_QUEUE_S
            and losses[member] > losses[self.leader] + _OVERRUN_LOSS
        ]

    def _steer(self, path: Path) -> None:
        now_s, is_queued = self._sent.latest_s, self.queue.is_long(path.queue_s)
        if is_queued and not self._most_have_queues():
            self._steered_by = None
            return
        self._queued_since_s = min(self._queued_since_s, now_s) if is_queued else math.inf
        if now_s > self._queued_since_s + _LASTING_S:
            self._congested_until_s = now_s + _CONGESTED_S
        super()._steer(path)
        if not self.is_congested(now_s):
            self.queue.pause_s = 0.0

    def _most_have_queues(self) -> bool:
        """Otherwise the leader's is that of its own link, and another will take the lead."""
        paths = filter(None, map(self.paths.get, self._candidates or self.paths))
        queued = [bool(x.latest and self.queue.is_long(x.latest.queue_s)) for x in paths]
        return 2 * sum(queued) > len(queued)

    def _should_lead(self, member: int, path: Path) -> bool:
        return False

    def _count_losses(self, member: int, first_slot: int, flags: bytes, queue_s: float) -> None:
        if self._is_pressed and member == self.leader:
            super()._count_losses(member, first_slot, flags, queue_s)

    def _look_for_blackout(
        self, member: int, heard_slot: int, first_slot: int, heard: Bits
    ) -> None:
        if self._is_pressed and member == self.leader:
            super()._look_for_blackout(member, heard_slot, first_slot, heard)


class LiveFlow(Flow):
    control: LiveRateControl

    def __init__(
        self, needs: Ledger, settings: SenderSettings, datagram_bytes: int, now_s: float
    ) -> None:
        super().__init__(needs, settings, datagram_bytes, now_s)
        self.control = LiveRateControl(needs.next_slot)

    @property
    def flight_slots(self) -> int:
        """The rest of what a report can cover is for members that are not waited for."""
        return min(self._flight_slots, MAX_FLIGHT_SLOTS // 2)
