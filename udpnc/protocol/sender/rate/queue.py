"""Steers the rate so that a set number of our datagrams wait at the bottleneck.

While datagrams queue, they arrive at our share of the bottleneck's rate. Sending a little above or
below that rate moves the queue to its target. While none queue, the rate grows.

A target in datagrams is what makes flows share: each gets the rate in proportion to what it has in
the queue. TCP fills the queue, and would squeeze a small fixed target out. So now and then we
pause until our own datagrams have drained, see what delay the others leave, and size the target to
that.
"""

import math

from udpnc.protocol.sender.rate.path import Sample

# Alone on a link of this many slots per second (100 Mbit/s), we keep this much delay: enough to
# cover a late wake-up. It goes with the inverse square root of the rate, within the bounds.
_REFERENCE_RATE = 8000
_REFERENCE_DELAY_S = 0.006
_MIN_DELAY_S, _MAX_DELAY_S = 0.003, 0.015
# On a busy host it keeps as much as the sender has lately overslept, which counts half after this.
# More than the slots would be too much for many a switch.
_LATENESS_HALF_LIFE_S, _MAX_LATENESS_SLOTS = 2.0, 128
# A delay that fewer of our datagrams than this would explain is jitter, or not our doing.
_LEAST_QUEUED_SLOTS = 10
_OVERFLOW_ERRORS = 3.0
# Below this share of that delay, the queue counts as empty.
_EMPTY_SHARE = 0.3
# Our queue against the others'. Below 1, so that two of our kind do not outbid each other.
_RIVALRY = 0.7
# After an overflow the target stays within this share of the buffer, which grows at each drain.
_ROOM_SHARE, _ROOM_GROWTH = 0.6, 1.25
# It doubles while nobody else shows up, since every drain leaves the link idle for a moment.
_DRAIN_GAP_ALONE_S, _MAX_DRAIN_GAP_ALONE_S = 1.0, 4.0
_DRAIN_GAP_SHARED_S = 0.15
# The rate needs this long to settle after one drain, before the next can measure it.
_DRAIN_GAP_ROUND_TRIPS = 6
_IDLE_SHARE = 0.01

_STARTUP_GAIN = 2.0
# Growth is no faster than this, so that members other than the leader are heard of in time.
_DOUBLING_S = 0.008
_PROBE_GAIN = 1.25
_MIN_GAIN = 0.5
# The arrival rate is averaged over the longer of these.
_SMOOTHING_S = 0.015
_SMOOTHING_SLOTS = 32
# An error in the queue is corrected over this many delays of the feedback loop; under 1 oscillates.
_HORIZON_LOOPS = 2.0


def _share_through(earlier: Sample, later: Sample, link_loss: float, least_share: float) -> float:
    """Below 1 if the queue clearly overflows: then slots go by faster than they get through."""
    slots, heard = later.slot - earlier.slot, later.heard_slots - earlier.heard_slots
    expected = slots * max(1 - link_loss, least_share)
    clear = expected - heard > _OVERFLOW_ERRORS * math.sqrt(slots - expected + 1)
    return heard / expected if clear else 1.0


class QueueControl:
    def __init__(self, first_rate: float) -> None:
        self.rate = first_rate
        self.pause_s = 0.0
        """A pause that the sender should make now, and then report with `on_paused`."""
        self.arrival_rate = first_rate / _STARTUP_GAIN
        self._starting = True
        self._flight_slots = 0.0
        self._room_s = math.inf
        self._drained_at_s = 0.0
        self._drained_rate = 0.0
        self._floor_before_s = 0.0
        self._drain_gap_s = _DRAIN_GAP_SHARED_S
        self._resumed_slot: int | None = None
        self._is_alone = True
        self._lateness_s = 0.0

    def is_long(self, queue_s: float) -> bool:
        """Whether this much delay shows a bottleneck."""
        return queue_s > _EMPTY_SHARE * self._own_delay_s

    def on_paused(self, next_slot: int) -> None:
        self.pause_s, self._resumed_slot = 0.0, next_slot

    def on_late(self, late_s: float) -> None:
        """The sender had something to send, and got to it this much later than it meant to."""
        most_s = min(_MAX_DELAY_S, _MAX_LATENESS_SLOTS / self.arrival_rate)
        self._lateness_s = min(max(self._lateness_s, late_s), most_s)

    def on_overflow(self, queue_s: float) -> None:
        """Much was lost with a queue this long, so the buffer may hold no more."""
        self._room_s = _ROOM_SHARE * queue_s

    def limit(self, rate: float) -> None:
        """Something else holds the rate down to this, so growth goes on from here."""
        self.arrival_rate = min(self.arrival_rate, rate)

    def update(self, earlier: Sample, later: Sample, link_loss: float) -> None:
        """Steer by two successive samples from the leader."""
        span_s = later.arrived_s - earlier.arrived_s
        measured = (later.slot - earlier.slot) / span_s
        self._lateness_s *= 0.5 ** (span_s / _LATENESS_HALF_LIFE_S)
        queue_s = min(earlier.queue_s, later.queue_s)
        queued = self.is_long(queue_s)
        if queue_s > self._target_s(later):
            measured *= _share_through(earlier, later, link_loss, _MIN_GAIN)
        # A sender that was held up for longer than the queue lasts has left the link idle.
        idle_s = later.sent_s - earlier.sent_s - (later.slot - earlier.slot) / self._slowest_rate
        if self._resumed_slot is not None and later.slot >= self._resumed_slot:
            self._finish_drain(later)
        elif not queued or idle_s > queue_s:
            measured *= _share_through(earlier, later, link_loss, 0.0) if not queued else 1
            most = self.arrival_rate * 2 ** min(span_s / _DOUBLING_S, 1)
            self.arrival_rate = max(self.arrival_rate, min(measured, most))
        elif self._starting:
            self._starting, self.arrival_rate = False, measured
            self._drained_at_s = later.sent_s
        else:
            smoothing_s = max(_SMOOTHING_S, _SMOOTHING_SLOTS / self.arrival_rate)
            self.arrival_rate += (measured - self.arrival_rate) * span_s / (span_s + smoothing_s)

        if queued:
            loop_s = later.floor_s + queue_s + span_s + _SMOOTHING_S / 2
            gain = 1 + (self._target_s(later) - queue_s) / (_HORIZON_LOOPS * loop_s)
            self._consider_drain(later)
        else:
            gain = _STARTUP_GAIN if self._starting else _PROBE_GAIN
        self.rate = min(max(gain, _MIN_GAIN), _STARTUP_GAIN) * self.arrival_rate

    @property
    def _own_delay_s(self) -> float:
        delay_s = _REFERENCE_DELAY_S * math.sqrt(_REFERENCE_RATE / self.arrival_rate)
        delay_s = min(max(delay_s, _MIN_DELAY_S), _MAX_DELAY_S)
        return max(delay_s, _LEAST_QUEUED_SLOTS / self.arrival_rate)

    @property
    def _slowest_rate(self) -> float:
        return _MIN_GAIN * self.arrival_rate

    def _target_s(self, sample: Sample) -> float:
        wanted_s = self._flight_slots / self.arrival_rate - sample.floor_s
        # Beside another flow the link does not fall idle, and a longer queue would outbid that.
        wanted_s = max(wanted_s, self._lateness_s * self._is_alone)
        return max(min(wanted_s, self._room_s), self._own_delay_s)

    def _consider_drain(self, sample: Sample) -> None:
        # A falling rate is the sign that another flow has come.
        squeezed = self.arrival_rate < self._drained_rate / _PROBE_GAIN
        gap_s = _DRAIN_GAP_SHARED_S if squeezed else self._drain_gap_s
        gap_s = max(gap_s, _DRAIN_GAP_ROUND_TRIPS * (sample.floor_s + sample.queue_s))
        if self._resumed_slot is None and sample.sent_s > self._drained_at_s + gap_s:
            self.pause_s = sample.floor_s + sample.queue_s
            self._floor_before_s = sample.floor_s
            self._drained_rate = self.arrival_rate

    def _finish_drain(self, sample: Sample) -> None:
        # A LAN has next to no delay of its own, so the floor is most likely a queue that was
        # there before we came.
        others_s = sample.floor_s + sample.queue_s
        self.arrival_rate = self._drained_rate
        own_s = max(self._own_delay_s, _RIVALRY * others_s)
        self._flight_slots = self._drained_rate * (others_s + own_s)
        self._is_alone = abs(others_s - self._floor_before_s) < self._own_delay_s / 2
        alone_gap_s = min(max(2 * self._drain_gap_s, _DRAIN_GAP_ALONE_S), _MAX_DRAIN_GAP_ALONE_S)
        # On a path that really is that long, every drain leaves the link idle for the floor.
        alone_gap_s = max(alone_gap_s, sample.floor_s / _IDLE_SHARE)
        self._drain_gap_s = alone_gap_s if self._is_alone else _DRAIN_GAP_SHARED_S
        self._room_s = _ROOM_GROWTH * max(self._room_s, self._own_delay_s)
        self._drained_at_s, self._resumed_slot = sample.sent_s, None
