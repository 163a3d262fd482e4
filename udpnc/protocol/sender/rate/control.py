"""Turns the members' reports into one rate for the group."""

import math

import numpy as np

from udpnc.coding.arrays import Bits, as_numbers
from udpnc.protocol.sender.rate.blackouts import MIN_RUN_SLOTS, Blackouts, Run
from udpnc.protocol.sender.rate.ceiling import Ceiling
from udpnc.protocol.sender.rate.loss import LossGuard, News
from udpnc.protocol.sender.rate.path import Path, Sample
from udpnc.protocol.sender.rate.queue import QueueControl
from udpnc.protocol.sender.rate.send_times import SendTimes

# About 50 Mbit/s, and 100 kbit/s.
_FIRST_RATE = 4000.0
_MIN_RATE = 8.0
# Over less than this, the arrival rate is that of a single burst.
_MIN_SPAN_S = 0.003
# Within these the rate may still be doubling, and every sample counts.
_EARLY_SLOTS = 8192
# A member takes the lead when its queue is longer than the leader's by this factor and margin.
_LEAD_FACTOR = 1.25
_LEAD_MARGIN_S = 0.002
# On a path that really is long, draining it leaves the link idle for this share of the time.
_LONG_DRAIN_SHARE = 0.02
# A gap in sending of this long, and the time of so many slots, is not pacing.
_STALL_S, _STALL_SLOTS = 0.1, 32
# So much may go out beyond the last slot that anyone heard: at least the slots, and otherwise what
# the time and two round trips take, but no more than this share of all that went before.
_UNHEARD_SLOTS, _UNHEARD_S, _UNHEARD_SHARE = 256, 0.06, 0.5
# After that a trickle looks for the end of the trouble: soon at first, and after a while seldom.
_TRICKLE_RATE, _TRICKLE_SLOTS = 100.0, 200


class RateControl:
    def __init__(self, first_slot: int) -> None:
        self.leader = 0
        """The member that the rate follows. It reports more often than the others."""
        self.paths: dict[int, Path] = {}
        self.forced_slots, self._forced_rate = range(0), 0.0
        self.restart(_FIRST_RATE)
        self._sent = SendTimes(first_slot)
        self._first_slot = self._heard_slot = first_slot
        self._long_drain_from_s = -math.inf

    @property
    def round_trip_s(self) -> float:
        sample = self._steered_by
        return sample.floor_s + sample.queue_s if sample else 0.0

    def restart(self, rate: float) -> None:
        """The bottleneck has left the group."""
        self.queue = QueueControl(rate)
        self.ceiling = Ceiling()
        self._guard = LossGuard(self.ceiling)
        self._blackouts = Blackouts(self.ceiling)
        self._steered_by: Sample | None = None

    def force(self, rate: float, slots: range) -> None:
        """Send these slots at this rate, and take no notice of what it does to them."""
        self.forced_slots, self._forced_rate = slots, rate
        self._guard.start_over(slots.stop)

    def held_by_loss(self, now_s: float) -> bool:
        return self._guard.suspect is None and self.ceiling.rate(now_s) < self.queue.rate

    @property
    def audible_slots(self) -> int:
        """How many more may go before somebody must have heard one. Below 0, it trickles."""
        timely = self.queue.rate * (_UNHEARD_S + 2 * self.round_trip_s)
        proven = _UNHEARD_SHARE * (self._heard_slot - self._first_slot)
        allowed = max(_UNHEARD_SLOTS, int(min(timely, proven)), len(self.forced_slots))
        return self._heard_slot + allowed - self._sent.next_slot

    def rate(self, now_s: float) -> float:
        if self._sent.next_slot < self.forced_slots.stop:
            return self._forced_rate
        rate = min(self.queue.rate, self._guard.rate(now_s))
        if (audible_slots := self.audible_slots) <= 0:
            rate = min(rate, _TRICKLE_RATE if -audible_slots < _TRICKLE_SLOTS else 0)
        return max(_MIN_RATE, rate)

    def burst_slots(self, now_s: float) -> float:
        is_forced = self._sent.next_slot < self.forced_slots.stop
        return math.inf if is_forced else self._guard.burst_slots(now_s)

    def on_sending(self, slot_count: int, now_s: float) -> None:
        idle_s = now_s - self._sent.latest_s
        if idle_s > _STALL_S and idle_s > _STALL_S + _STALL_SLOTS / self.rate(now_s):
            # A mean rate across the gap would be far below what the link was given.
            self._guard.start_over(self._sent.next_slot)
        self._sent.on_sending(slot_count, now_s)

    def on_sent(self, now_s: float) -> None:
        self._sent.on_sent(now_s)

    def on_left(self, member: int) -> None:
        self.paths.pop(member, None)
        self._guard.forget(member)
        self._blackouts.forget(member)
        if self.ceiling.member == member and not self.ceiling.is_policer:
            self.ceiling.lift()

    def on_report(
        self,
        member: int,
        first_slot: int,
        heard: Bits,
        heard_count: int,
        arrived_us: int,
        echo_s: float,
    ) -> None:
        """Take in bits that no earlier report had.

        The last heard slot reached the member at `arrived_us` by its clock. Had the member
        answered at once, the answer would have been here at `echo_s`.
        """
        last_slot = first_slot + len(heard) - 1
        forced = first_slot < self.forced_slots.stop and last_slot >= self.forced_slots.start
        flags = heard.tobytes()
        path = self.paths.get(member)
        if path and heard_count == len(flags) and not forced and self._is_too_soon(path, last_slot):
            self._heard_slot = max(self._heard_slot, last_slot)
            path.count(last_slot, heard_count)
            if not self._guard.is_unremarkable(member, first_slot, heard_count, heard_count):
                self._count_losses(member, first_slot, flags, 0.0)
            return
        if heard_count:
            slot = first_slot + flags.rfind(1)
            path = path or self.paths.setdefault(member, Path())
            if slot > self._heard_slot and self.audible_slots <= 0:
                self._guard.start_over(self._sent.next_slot)
            if path.latest and not forced and _may_have_run(path.heard_slot, first_slot, flags):
                self._look_for_blackout(member, path.heard_slot, first_slot, heard)
            self._heard_slot = max(self._heard_slot, slot)
            path.add(slot, heard_count, self._sent.of(slot), arrived_us, echo_s)
        if not forced and not self._guard.is_unremarkable(
            member, first_slot, len(flags), heard_count
        ):
            self._count_losses(member, first_slot, flags, path.queue_s if path else 0.0)
        if not (path and heard_count):
            return
        if forced:
            self._steered_by = None
            return
        if member != self.leader and self._should_lead(member, path):
            self.leader, self._steered_by = member, None
        if member == self.leader:
            self._steer(path)

    def _is_too_soon(self, path: Path, slot: int) -> bool:
        """With small buffers reports come by the thousand, and most say nothing new."""
        latest = slot > self._first_slot + _EARLY_SLOTS and path.previous and path.latest
        return bool(latest and self._sent.of(slot)[0] < latest.sent_s + _MIN_SPAN_S)

    def _look_for_blackout(
        self, member: int, heard_slot: int, first_slot: int, heard: Bits
    ) -> None:
        slots = np.append(heard_slot, first_slot + as_numbers(np.flatnonzero(heard)))
        before, after = slots[(longest := int(np.diff(slots).argmax())) : longest + 2].tolist()
        if after - before > MIN_RUN_SLOTS:
            run = Run(before, after, self._sent.of(before)[0], self._sent.of(after)[0])
            if self._blackouts.observe(member, run, self._sent.latest_s):
                self._guard.start_over(self._sent.next_slot)

    def _count_losses(self, member: int, first_slot: int, flags: bytes, queue_s: float) -> None:
        was_on_trial = self._guard.suspect is not None
        self._guard.update(
            member, News(first_slot, flags, self._sent, queue_s), self._sent.next_slot
        )
        if not was_on_trial and self._guard.suspect is not None:
            self.queue.on_overflow(queue_s)

    def _should_lead(self, member: int, path: Path) -> bool:
        if self._guard.suspect is not None:
            return member == self._guard.suspect
        leading = self.paths.get(self.leader)
        return not leading or path.queue_s > _LEAD_FACTOR * leading.queue_s + _LEAD_MARGIN_S

    def _steer(self, path: Path) -> None:
        earlier, later = self._steered_by, path.latest
        if earlier and later:
            if later.arrived_s - earlier.arrived_s < _MIN_SPAN_S:
                return
            self.queue.limit(self._guard.rate(later.sent_s))
            self.queue.update(earlier, later, self._guard.accepted_loss)
            if self.queue.pause_s and later.sent_s >= self._long_drain_from_s:
                self._lengthen_drain(later)
        self._steered_by = later

    def _lengthen_drain(self, leading: Sample) -> None:
        """A queue that was full before we came looks like a long path, until it has drained once.

        Its member would never lead, and we would go on squeezing out whoever had filled it.
        """
        samples = (path.latest for path in self.paths.values() if path.latest)
        farthest = max(samples, key=lambda sample: sample.floor_s)
        if farthest.floor_s > leading.floor_s + _LEAD_MARGIN_S:
            self.queue.pause_s = max(self.queue.pause_s, farthest.floor_s + farthest.queue_s)
            self._long_drain_from_s = leading.sent_s + farthest.floor_s / _LONG_DRAIN_SHARE


def _may_have_run(heard_slot: int, first_slot: int, flags: bytes) -> bool:
    gap_slots = first_slot + flags.find(1) - heard_slot
    return gap_slots > MIN_RUN_SLOTS or bytes(MIN_RUN_SLOTS) in flags
