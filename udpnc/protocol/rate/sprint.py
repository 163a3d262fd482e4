"""Finds out whether part of the group could go much faster than its slowest link allows.

At the slow link's rate the other links look idle, whether they are a little faster or a lot. So
when only some members see a bottleneck, a short *sprint* at a far higher rate shows who keeps up.
"""

from udpnc.protocol.rate.control import RateControl
from udpnc.protocol.rate.path import Sample

_GAIN = 5.0
# Less of a difference than this can come from sharing a port with TCP, and is put up with.
_SLOW_FACTOR = 3.5
# Each member reports at least twice within a sprint.
_SPACINGS = 3
_LEAST_SLOTS = 96
_LEAST_S = 0.05
# A member is free of the bottleneck if the leader sees this many times its queue, or its loss.
_CONTRAST = 3
# So many checks in a row must find the same members free of the bottleneck.
_CHECKS = 3
# A sprint that finds nobody has only overrun a link, so the next one waits, longer each time.
_FIRST_REST_S = 5.0
_REST_GROWTH = 4


def _heard_rate(first: Sample, last: Sample) -> float:
    return (last.heard_slots - first.heard_slots) / (last.arrived_s - first.arrived_s)


class Sprint:
    def __init__(self, control: RateControl) -> None:
        self._control = control
        self._slots = range(0)
        self._rate = 0.0
        self._samples: dict[int, tuple[Sample, Sample]] = {}
        self._unhindered: set[int] = set()
        self._checks = 0
        self._leader = -1
        self._first_leader_sample: Sample | None = None
        self._rest_until_s = 0.0
        self._rest_s = _FIRST_REST_S

    def observe(self, member: int) -> None:
        """Call it after each report."""
        path = self._control.paths.get(member)
        if self._slots and path and path.latest and path.latest.slot in self._slots:
            first = self._samples[member][0] if member in self._samples else path.latest
            self._samples[member] = first, path.latest

    def check(
        self, next_slot: int, settled_slot: int, spacing_slots: int, now_s: float
    ) -> list[int]:
        """The members that a sprint has just shown to be slow."""
        if self._slots:
            return self._judge(now_s) if settled_slot >= self._slots.stop else []
        if now_s >= self._rest_until_s and self._only_some_are_hindered(now_s):
            leader = self._control.paths[self._control.leader]
            self._rate = _GAIN * self._bottleneck_rate(leader.latest, now_s)
            slot_count = max(_SPACINGS * spacing_slots, _LEAST_SLOTS, int(self._rate * _LEAST_S))
            self._slots = range(next_slot, next_slot + slot_count)
            self._control.force(self._rate, self._slots)
        return []

    def _bottleneck_rate(self, latest: Sample | None, now_s: float) -> float:
        """The sender may be far over it, before a buffer too small to show a delay."""
        first, rate = self._first_leader_sample, self._control.rate(now_s)
        if first and latest and latest.arrived_s > first.arrived_s:
            return min(rate, _heard_rate(first, latest))
        return rate

    def _only_some_are_hindered(self, now_s: float) -> bool:
        control = self._control
        leader = control.paths.get(control.leader)
        free = set()
        if leader and leader.latest:
            queued, lossy = control.queue.is_long(leader.queue_s), control.held_by_loss(now_s)
            free = {
                member
                for member, path in control.paths.items()
                if (queued and _CONTRAST * path.longer_queue_s < leader.queue_s)
                or (lossy and _CONTRAST * path.loss < leader.loss)
            }
        self._unhindered = free & self._unhindered if self._checks else free
        self._checks = self._checks + 1 if self._unhindered else 0
        if leader and (self._checks == 1 or self._leader != control.leader):
            self._leader, self._first_leader_sample = control.leader, leader.latest
        return self._checks >= _CHECKS

    def _judge(self, now_s: float) -> list[int]:
        heard_rates = {
            member: _heard_rate(first, last)
            for member, (first, last) in self._samples.items()
            if last.arrived_s > first.arrived_s and member in self._control.paths
        }
        # Arrivals can bunch up, but nobody hears faster than we send.
        best = min(max(heard_rates.values(), default=0.0), self._rate)
        slow = [member for member, rate in heard_rates.items() if rate * _SLOW_FACTOR < best]
        if slow:
            self._control.restart(best)
        else:
            self._rest_until_s = now_s + self._rest_s
            self._rest_s *= _REST_GROWTH
        self._slots, self._samples, self._checks = range(0), {}, 0
        return slow
