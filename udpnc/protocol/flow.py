"""How many slots may go now: within the receivers' buffers, and within the rate."""

import numpy as np

from udpnc.coding.arrays import Bits
from udpnc.coding.needs import Needs
from udpnc.protocol.limits import MAX_FLIGHT_SLOTS
from udpnc.protocol.pacer import FRAMING_BYTES, Pacer

# What one segmented send can hold, twice over: enough to spread the cost of a call.
_MAX_BATCH_SLOTS = 88
# With this many reports per flight, losing one does not stop the sender.
_REPORTS_PER_FLIGHT = 4
_MAX_SPACING_SLOTS = 256
# Each member reports no more often than every so many slots per member, which keeps all
# feedback near 2% of the data however large the group.
_SPACING_SLOTS_PER_MEMBER = 2
_FIRST_ROUND_TRIP_S = 0.002
_SEND_TIME_SLOTS = 2 * MAX_FLIGHT_SLOTS


class Flow:
    def __init__(
        self,
        needs: Needs,
        datagram_bytes: int,
        buffer_datagrams: int,
        lockstep: bool,
        max_bits_per_s: float,
        now_s: float,
    ) -> None:
        self.pacer = Pacer(max_bits_per_s / 8, now_s)
        self.round_trip_s = _FIRST_ROUND_TRIP_S
        self._needs = needs
        self._frame_bytes = datagram_bytes + FRAMING_BYTES
        self._sent_s = np.zeros(_SEND_TIME_SLOTS)
        spacing = min(buffer_datagrams // _REPORTS_PER_FLIGHT, _MAX_SPACING_SLOTS)
        group_spacing = 2 * _SPACING_SLOTS_PER_MEMBER * len(needs.active) - 1
        spacing = min(max(spacing, group_spacing), MAX_FLIGHT_SLOTS // 2)
        self.spacing_slots = 1 if lockstep else 1 << spacing.bit_length() - 1
        flight = min(max(buffer_datagrams, 2 * self.spacing_slots), MAX_FLIGHT_SLOTS)
        self._flight_slots = 1 if lockstep else flight

    @property
    def room_slots(self) -> int:
        return self._needs.settled_slot + self._flight_slots - self._needs.next_slot

    def allowance_slots(self, now_s: float) -> int:
        paced = max(1.0, self.pacer.allowance_bytes(now_s) / self._frame_bytes)
        return int(min(paced, self.room_slots, _MAX_BATCH_SLOTS))

    def on_sent(self, slot_count: int, now_s: float) -> None:
        end_slot = self._needs.next_slot
        self._sent_s[np.arange(end_slot - slot_count, end_slot) % _SEND_TIME_SLOTS] = now_s

    def on_report(self, first_slot: int, heard: Bits, hold_s: float, arrival_s: float) -> None:
        """Take in bits that no earlier report had."""
        if heard.any():
            last_heard = first_slot + len(heard) - 1 - int(heard[::-1].argmax())
            sample_s = max(0.0, arrival_s - hold_s - self._sent_s[last_heard % _SEND_TIME_SLOTS])
            self.round_trip_s += (sample_s - self.round_trip_s) / 8
