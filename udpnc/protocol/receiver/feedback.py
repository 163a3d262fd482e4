"""A receiver's record of which slots it heard: the feedback bits, and the counts made from them."""

import numpy as np

from udpnc.coding.arrays import Bits, Floats, Numbers, ring_slices
from udpnc.coding.encoder.ledger import REORDER_SLOTS
from udpnc.coding.erasure import Emulator
from udpnc.protocol.wire.limits import MAX_FLIGHT_SLOTS, MAX_REPORT_SLOTS

_RING_SLOTS = 2 * MAX_FLIGHT_SLOTS


class Feedback:
    def __init__(self, emulator: Emulator | None) -> None:
        self.slots = 0
        self.decoding_delay = 0
        """Datagrams that gave no new packet, up to the last that did."""
        self.missed = 0
        """The bytes or messages of a live stream that were skipped."""
        self._heard_count = 0
        self.emulator = emulator
        self._heard = np.zeros(_RING_SLOTS, np.bool_)
        self._erased = np.zeros(_RING_SLOTS, np.bool_)
        self.start_at(0)

    def start_at(self, first_slot: int) -> None:
        """For each new subscription. The counts carry on."""
        self.next_slot = first_slot
        """One past the highest slot known to have been sent."""
        self.last_heard_s = 0.0
        """When the highest heard slot arrived."""
        self._first_slot = first_slot
        self._settled_slot = first_slot
        self._highest_heard = first_slot - 1
        self._useless_since_progress = 0

    @property
    def erased_slots(self) -> int:
        return self.slots - self._heard_count

    def advance(self, next_slot: int, settled_slot: int) -> None:
        """Learn that slots were sent. They count as erased until they are heard."""
        if next_slot > self.next_slot:
            for part in ring_slices(self.next_slot, next_slot, _RING_SLOTS):
                self._heard[part] = False
                if self.emulator:
                    self._erased[part] = self.emulator.draw(part.stop - part.start)
            self.slots += next_slot - self.next_slot
            self.next_slot = next_slot
        self._settled_slot = max(self._settled_slot, min(settled_slot, self.next_slot))

    def admit(self, slots: Numbers, sound: Bits) -> Numbers:
        """The rows to decode, in slot order: not stale, not duplicates, not emulated erasures."""
        places = slots % _RING_SLOTS
        oldest = max(self._first_slot, self.next_slot - _RING_SLOTS)
        wanted = sound & (slots >= oldest) & ~(self._heard[places] | self._erased[places])
        rows = wanted.nonzero()[0]
        chosen = slots[rows]
        if np.count_nonzero(chosen[1:] <= chosen[:-1]):
            rows = rows[np.unique(chosen, return_index=True)[1]]
        return rows

    def record_run(self, first_slot: int, offsets: Numbers, last_arrived_s: float) -> None:
        """Note the newest slots as heard, each with a new packet."""
        if self.next_slot - first_slot == len(offsets):
            for part in ring_slices(first_slot, self.next_slot, _RING_SLOTS):
                self._heard[part] = True
        else:
            self._heard[(offsets + first_slot) & _RING_SLOTS - 1] = True
        self._heard_count += len(offsets)
        self._highest_heard, self.last_heard_s = self.next_slot - 1, last_arrived_s
        self.decoding_delay += self._useless_since_progress
        self._useless_since_progress = 0

    def record(self, slots: Numbers, innovative: Bits, times_s: Floats) -> None:
        """Note slots as heard, in any order."""
        self._heard[slots % _RING_SLOTS] = True
        self._heard_count += len(slots)
        highest = int(slots.argmax())
        if slots[highest] > self._highest_heard:
            self._highest_heard, self.last_heard_s = int(slots[highest]), float(times_s[highest])
        useless = slots[~innovative]
        if len(useless) == len(slots):
            self._useless_since_progress += len(useless)
            return
        # Only an unfinished receiver is delayed, and only a later new packet shows that it was one.
        before = int(np.count_nonzero(useless < slots[innovative].max())) if len(useless) else 0
        self.decoding_delay += self._useless_since_progress + before
        self._useless_since_progress = len(useless) - before

    def is_new(self, slot: int) -> bool:
        """As `admit`, for one slot."""
        place, oldest = slot % _RING_SLOTS, max(self._first_slot, self.next_slot - _RING_SLOTS)
        return slot >= oldest and not (self._heard.item(place) or self._erased.item(place))

    def record_one(self, slot: int, is_innovative: bool, time_s: float) -> None:
        self._heard[slot % _RING_SLOTS] = True
        self._heard_count += 1
        if slot > self._highest_heard:
            self._highest_heard, self.last_heard_s = slot, time_s
        self._useless_since_progress += not is_innovative
        if is_innovative:
            self.decoding_delay += self._useless_since_progress
            self._useless_since_progress = 0

    def unsettled_bits(self, known_slot: int = 0) -> tuple[int, Bits]:
        """The first slot and the bits that the sender may lack, if it has those before that."""
        first = max(self._settled_slot, known_slot) - REORDER_SLOTS
        first = max(self._first_slot, first, self.next_slot - MAX_REPORT_SLOTS)
        parts = ring_slices(first, self.next_slot, _RING_SLOTS)
        if len(parts) == 1:
            return first, self._heard[parts[0]]
        return first, np.concatenate([self._heard[part] for part in parts])
