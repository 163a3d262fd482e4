"""Finds out whether part of the group could go much faster than its slowest link allows.

At the slow link's rate the other links look idle, whether they are a little faster or a lot. So
when only some members see a bottleneck, a short *speed test* at a far higher rate shows who keeps
up.
"""

import math
from typing import TYPE_CHECKING

from udpnc.protocol.sender.rate.path import Path, Sample

if TYPE_CHECKING:
    from udpnc.protocol.sender.rate.control import RateControl

_GAIN = 6.0
# Less of a difference than this can come from sharing a port with TCP, and is put up with.
_SLOW_FACTOR = 3.5
_LEAST_SLOTS = 96
_LEAST_S = 0.05
# A rate over less of the speed test than this may be that of one burst.
_MEASURED_SHARE = 0.25
# A member is free of the bottleneck if the leader sees this many times its queue, or its loss.
_CONTRAST = 3
# In a large group a few always look free by chance.
_FREE_SHARE = 1 / 8
# A stretch of this many checks at which the leader was hindered outlasts one at which it was not.
_CHECKS = 3
# A speed test that finds nobody has only overrun a link, so the next one waits, longer each time.
_FIRST_REST_S = 5.0
_REST_GROWTH = 4


def _heard_rate(first: Sample, last: Sample) -> float:
    return (last.heard_slots - first.heard_slots) / (last.arrived_s - first.arrived_s)


def _sent_rate(first: Sample, last: Sample) -> float:
    span_s = last.sent_s - first.sent_s
    return (last.slot - first.slot) / span_s if span_s > 0 else math.inf


class SpeedTest:
    def __init__(self, control: "RateControl") -> None:
        self._control = control
        self._slots = range(0)
        self._rate = 0.0
        self._samples: dict[int, tuple[Sample, Sample]] = {}
        self._checks = 0
        self._hindered_since: tuple[Path, Sample] | None = None
        self._others_were_free = False
        self._rest_until_s = 0.0
        self._rest_s = _FIRST_REST_S

    def observe(self, member: int) -> None:
        """Call it after each report."""
        path = self._slots and self._control.paths.get(member)
        if path and path.latest and path.latest.slot in self._slots:
            first = self._samples[member][0] if member in self._samples else path.latest
            self._samples[member] = first, path.latest

    def check(self, next_slot: int, settled_slot: int, now_s: float) -> list[int]:
        """The members that a speed test has just shown to be slow."""
        if self._slots:
            return self._judge(now_s) if settled_slot >= self._slots.stop else []
        if now_s >= self._rest_until_s and (slow_rate := self._lone_bottleneck_rate(now_s)):
            self._rate = _GAIN * slow_rate
            self._slots = range(
                next_slot, next_slot + max(_LEAST_SLOTS, int(self._rate * _LEAST_S))
            )
            self._control.force(self._rate, self._slots)
        return []

    def _lone_bottleneck_rate(self, now_s: float) -> float | None:
        """The rate of a bottleneck that the leader has, and others clearly do not."""
        control = self._control
        leader = control.paths.get(control.leader)
        queued = bool(leader and control.queue.is_long(leader.queue_s))
        lossy = control.held_by_loss(now_s)
        if not (leader and leader.latest and (queued or lossy)):
            # One miss may be only a drain.
            self._checks, self._others_were_free = max(0, min(self._checks, _CHECKS) - 2), False
            return None
        if not self._checks or not self._hindered_since or self._hindered_since[0] is not leader:
            self._hindered_since = leader, leader.latest
        self._checks += 1
        since = self._hindered_since[1]
        free = [
            (queued and self._has_no_queue(path, leader))
            or (lossy and _CONTRAST * path.loss < leader.loss)
            for path in control.paths.values()
            if path is not leader and path.previous and path.previous.slot >= since.slot
        ]
        twice_free = self._others_were_free
        self._others_were_free = any(free) and sum(free) >= _FREE_SHARE * len(free)
        if not (
            twice_free and self._others_were_free and leader.latest.arrived_s > since.arrived_s
        ):
            return None
        return _heard_rate(since, leader.latest)

    def _has_no_queue(self, path: Path, leader: Path) -> bool:
        queue_s = path.longer_queue_s
        # A newcomer takes a standing queue for its path's own delay, but its round trip shows it.
        is_nearer = path.round_trip_s < leader.round_trip_s - leader.queue_s / 2
        return (
            is_nearer
            and _CONTRAST * queue_s < leader.queue_s
            and not self._control.queue.is_long(queue_s)
        )

    def _judge(self, now_s: float) -> list[int]:
        heard_rates = {
            member: _heard_rate(first, last)
            for member, (first, last) in self._samples.items()
            if last.slot - first.slot >= _MEASURED_SHARE * len(self._slots)
            and last.arrived_s > first.arrived_s
            and member in self._control.paths
        }
        # Arrivals can bunch up, but nobody hears faster than we send.
        best = min(max(heard_rates.values(), default=0.0), self._rate)
        slow = [
            member
            for member, rate in heard_rates.items()
            # Each is measured between reports of its own, and we may have paused just then.
            if rate * _SLOW_FACTOR < min(best, _sent_rate(*self._samples[member]))
        ]
        if slow:
            self._control.restart(best)
        else:
            self._rest_until_s = now_s + self._rest_s
            self._rest_s *= _REST_GROWTH
        self._slots, self._samples, self._checks = range(0), {}, 0
        self._others_were_free = False
        return slow
