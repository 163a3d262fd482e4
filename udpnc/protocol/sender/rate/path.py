"""Measures the queueing delay on the way to one member, with clocks that need not agree.

The delay one way includes the offset between the clocks, which cancels against its own minimum for
as long as it stays the same. NTP may move it by a tenth of the time that passes. The round trip
needs no second clock, and keeps that minimum honest: the queue cannot be longer than the round
trip's excess, and an excess that lasts is taken for a queue.
"""

from collections import deque
from typing import NamedTuple

_CLOCK_RANGE_US = 1 << 32
# The least round trip is allowed to rise this fast, for a path that has become longer.
_MAX_DRIFT = 200e-6
_MAX_SLEW = 0.1
# An excess has lasted if it is in this many samples, and is more than the noise of sending them.
_LASTING_SAMPLES, _NOISE_S = 4, 0.001
# A round trip cannot be negative. Beyond this, no slewing explains it: the arrival is misdated.
_MISDATED_S = -0.005


class Sample(NamedTuple):
    slot: int
    heard_slots: int
    """How many the member had heard by then."""
    sent_s: float
    arrived_s: float
    """By our clock, less the least delay."""
    queue_s: float
    """The delay above the least that was seen."""
    floor_s: float
    """The round trip at that least delay."""


class Path:
    def __init__(self) -> None:
        self.latest: Sample | None = None
        self.previous: Sample | None = None
        self.heard_slot = 0
        """The latest."""
        self.round_trip_s = 0.0
        """The latest."""
        self.queue_s = 0.0
        """The lesser of two samples: one alone may show only that a process was held up."""
        self._least_delay_s = float("inf")
        self._floor_s = float("inf")
        self._least_round_trip_s = float("inf")
        self._unexplained_s: deque[float] = deque([0.0], _LASTING_SAMPLES)
        self._clock_us = self._heard_slots = 0
        self._first: Sample | None = None

    @property
    def longer_queue_s(self) -> float:
        if self.latest is None or self.previous is None:
            return float("inf")
        return max(self.latest.queue_s, self.previous.queue_s)

    @property
    def loss(self) -> float:
        """Since the first sample."""
        first, latest = self._first, self.latest
        if first is None or latest is None or latest is first:
            return 1.0
        return 1 - (latest.heard_slots - first.heard_slots) / (latest.slot - first.slot)

    def count(self, slot: int, newly_heard: int) -> None:
        """Without taking a sample."""
        self.heard_slot = slot
        self._heard_slots += newly_heard

    def add(
        self, slot: int, newly_heard: int, sent: tuple[float, float], arrived_us: int, echo_s: float
    ) -> None:
        """The slot left at some moment between the two times of `sent`."""
        sent_s, gone_s = sent
        self.count(slot, newly_heard)
        if echo_s - sent_s < _MISDATED_S:
            return
        half = _CLOCK_RANGE_US // 2
        self._clock_us += (arrived_us - self._clock_us + half) % _CLOCK_RANGE_US - half
        elapsed_s = sent_s - self.latest.sent_s if self.latest else 0.0
        self.round_trip_s = round_trip_s = max(0.0, echo_s - sent_s)
        arrived_s = sent_s + self._excess_s(self._clock_us / 1e6 - sent_s, round_trip_s, elapsed_s)
        # Time that the sender spent in the system call, or off the CPU, is no queue.
        queue_s = max(0.0, arrived_s - gone_s)
        self._floor_s = max(
            0.0, min(self._floor_s + _MAX_DRIFT * elapsed_s, round_trip_s - queue_s)
        )
        self.previous = self.latest
        self.queue_s = min(queue_s, self.previous.queue_s) if self.previous else 0.0
        self.latest = Sample(slot, self._heard_slots, sent_s, arrived_s, queue_s, self._floor_s)
        self._first = self._first or self.latest

    def _excess_s(self, delay_s: float, round_trip_s: float, elapsed_s: float) -> float:
        """Of this delay over the least."""
        drift_s = _MAX_DRIFT * elapsed_s
        self._least_round_trip_s = min(self._least_round_trip_s + drift_s, round_trip_s)
        most_s = round_trip_s - self._least_round_trip_s
        excess_s = min(max(delay_s - self._least_delay_s - drift_s, 0.0), most_s)
        self._unexplained_s.append(most_s - excess_s)
        if (lasting_s := min(self._unexplained_s) - _NOISE_S) > 0:
            excess_s += min(lasting_s, _MAX_SLEW * elapsed_s)
        self._least_delay_s = delay_s - excess_s
        return excess_s
