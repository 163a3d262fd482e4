"""When each recent slot was sent, and in which burst."""

import math

import numpy as np

from udpnc.coding.arrays import Numbers, ring_slices
from udpnc.protocol.wire.limits import MAX_FLIGHT_SLOTS

_KEPT_SLOTS = 2 * MAX_FLIGHT_SLOTS
# Sends that follow one another more closely than this reach a switch as one burst.
_BURST_GAP_S = 0.0001


class SendTimes:
    def __init__(self, first_slot: int) -> None:
        self.next_slot = first_slot
        self.latest_s = math.inf
        self._times_s = np.zeros((_KEPT_SLOTS, 2))
        self._bursts = np.zeros(_KEPT_SLOTS, np.int64)
        self._burst = 0
        self._unstamped: tuple[slice, ...] = ()

    def on_sending(self, slot_count: int, now_s: float) -> None:
        self._burst += now_s - self.latest_s > _BURST_GAP_S
        self._unstamped = ring_slices(self.next_slot, self.next_slot + slot_count, _KEPT_SLOTS)
        for part in self._unstamped:
            self._times_s[part], self._bursts[part] = now_s, self._burst
        self.next_slot += slot_count
        self.latest_s = now_s

    def on_sent(self, now_s: float) -> None:
        for part in self._unstamped:
            self._times_s[part, 1] = self.latest_s = now_s
        self._unstamped = ()

    def of(self, slot: int) -> tuple[float, float]:
        """Just before it was sent, and just after."""
        place = slot % _KEPT_SLOTS
        return self._times_s.item(place, 0), self._times_s.item(place, 1)

    def bursts(self, first_slot: int, slot_count: int) -> Numbers:
        parts = ring_slices(first_slot, first_slot + slot_count, _KEPT_SLOTS)
        if len(parts) == 1:
            return self._bursts[parts[0]]
        return np.concatenate([self._bursts[part] for part in parts])
