"""How many slots may go now: within the receivers' buffers, and within the rate."""

import math

from udpnc.coding.encoder.ledger import Ledger
from udpnc.protocol.pacer import Pacer
from udpnc.protocol.sender.rate.control import RateControl
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.wire.limits import MAX_FLIGHT_SLOTS

# Building a batch costs as much as sending some 30 datagrams, whatever its size.
_MAX_BATCH_BYTES = 1 << 20
_WORTHWHILE_SLOTS = 128
# Where bursts are small, several are built at once.
_BUILT_AHEAD_S = 0.003
# Reports must come while there is still room in the flight.
_REPORTS_PER_FLIGHT = 2
# A member whose queue grows is heard of this soon, within the bounds.
_REPORT_GAP_S = 0.02
_EARLY_REPORTS = 8
_REPORTS_PER_SPEED_TEST = 4
_MIN_SPACING_SLOTS, _MAX_SPACING_SLOTS = 32, 1024
# Each member reports no more often than every so many slots per member, which keeps all
# feedback to a few percent of the data however large the group.
_SPACING_SLOTS_PER_MEMBER = 3


class Flow:
    def __init__(
        self, needs: Ledger, settings: SenderSettings, datagram_bytes: int, now_s: float
    ) -> None:
        self.control = RateControl(needs.next_slot)
        self._needs = needs
        self._settings = settings
        self._first_slot = needs.next_slot
        self.pacer = Pacer(datagram_bytes, now_s)
        self._batch_slots = _MAX_BATCH_BYTES // datagram_bytes
        self._is_trickling = False
        self.fit(1, 1, 1)

    def fit(self, members: int, buffer_datagrams: int, routes: int) -> None:
        """Suit a group of this size, its smallest buffer, and the copies that reach all of it."""
        # Rounded up to a power of two.
        group_spacing = 1 << (_SPACING_SLOTS_PER_MEMBER * members - 1).bit_length()
        self._min_spacing_slots = min(group_spacing, MAX_FLIGHT_SLOTS // 2)
        self._max_spacing_slots = min(buffer_datagrams // _REPORTS_PER_FLIGHT, _MAX_SPACING_SLOTS)
        flight = min(max(buffer_datagrams, 2 * self._min_spacing_slots), MAX_FLIGHT_SLOTS)
        self._flight_slots = 1 if self._settings.lockstep else flight
        self.pacer.bytes_per_s = self._settings.max_bits_per_s / 8 / routes

    @property
    def spacing_slots(self) -> int:
        """How many slots a member may let pass between reports: a power of two."""
        if self._settings.lockstep:
            return 1
        timely = _REPORT_GAP_S * self.pacer.rate
        # Early on the rate climbs fast, and news of a slow member cannot wait that long.
        timely = min(timely, (self._needs.next_slot - self._first_slot) / _EARLY_REPORTS)
        timely = max(timely, _MIN_SPACING_SLOTS)
        spacing = max(int(min(timely, self._max_spacing_slots)), self._min_spacing_slots)
        if self._needs.next_slot in self.control.forced_slots:
            # These slots are a measurement, which takes several reports from each member.
            spacing = min(spacing, len(self.control.forced_slots) // _REPORTS_PER_SPEED_TEST)
        return 1 << spacing.bit_length() - 1

    @property
    def capacity(self) -> float:
        """The slots per second that the network is known to carry."""
        return min(self.control.queue.arrival_rate, self.pacer.ceiling_slots_per_s)

    @property
    def policed_bits_per_s(self) -> float | None:
        ceiling = self.control.ceiling
        return 8 * ceiling.level * self.pacer.frame_bytes if ceiling.is_policer else None

    def room_slots(self, allowance_slots: int) -> int:
        """How many of those fit the flight; or zero, if waiting would make a far better batch."""
        room = self._needs.settled_slot + self._flight_slots - self._needs.next_slot
        worthwhile = min(self._flight_slots // 2, _WORTHWHILE_SLOTS, allowance_slots)
        return min(room, allowance_slots) if room >= worthwhile else 0

    def allowance_slots(self, now_s: float) -> int:
        """How many to build now. Zero while the pacer holds the sender back."""
        most_slots = self._batch_slots
        if not self._settings.lockstep:
            audible_slots = self.control.audible_slots
            self._follow_control(audible_slots <= 0, now_s)
            most_slots = min(most_slots, max(1, audible_slots))
        allowance_slots = self.pacer.allowance_slots(now_s)
        if allowance_slots and self.pacer.max_burst_slots < math.inf:
            allowance_slots = max(allowance_slots, _BUILT_AHEAD_S * self.pacer.rate)
        return int(min(allowance_slots, most_slots))

    def take_burst(self, built_slots: int, datagram_bytes: int, now_s: float) -> int:
        """How many of those that are built leave now."""
        slot_count = built_slots
        if self.pacer.max_burst_slots < math.inf:
            slot_count = int(min(slot_count, self.pacer.allowance_slots(now_s)))
        if slot_count:
            if self.pacer.has_backlog:
                self.control.queue.on_late(now_s - self.pacer.ready_s)
            self.pacer.spend(slot_count, datagram_bytes, now_s)
            self.control.on_sending(slot_count, now_s)
        return slot_count

    def _follow_control(self, is_trickling: bool, now_s: float) -> None:
        was_trickling, self._is_trickling = self._is_trickling, is_trickling
        if was_trickling and not self._is_trickling:
            self.pacer.ready_s = min(self.pacer.ready_s, now_s)
        self.pacer.slots_per_s = self.control.rate(now_s)
        self.pacer.max_burst_slots = self.control.burst_slots(now_s)
        if pause_s := self.control.queue.pause_s:
            self.pacer.hold_until(now_s + pause_s)
            self.control.queue.on_paused(self._needs.next_slot)
