"""Who lacks which packet, for a large group: reports are put by, and taken in all at once.

A report is only copied. When enough slots are settled, everyone's bits for them are turned into one
set of receivers for each slot. A heard repair is then *peeled*: whoever lacks just one of its
packets has that one now, which may open other repairs for it. That follows the XORs that receivers
keep, for 64 receivers in one operation.

Like `Needs`, it errs one way only.
"""

import numpy as np

from udpnc.coding.arrays import (
    NO_PACKET,
    Bits,
    Indices,
    Numbers,
    as_indices,
    as_numbers,
    numbers_from,
    ring_slices,
)
from udpnc.coding.encoder.ledger import REORDER_SLOTS, Ledger
from udpnc.coding.packed import (
    Words,
    byte_and_bit,
    members,
    once_and_more,
    pack_columns,
    unpack_columns,
    words_for,
)

# Bits are taken in when so many slots are settled, or when the losses are asked for.
_FOLD_SLOTS = 1024
# So many repairs are peeled together, which fits the processor's cache.
_PEEL_SLOTS = 48


class PackedNeeds(Ledger):
    def __init__(
        self,
        receivers: int,
        window_packets: int,
        first_packet: int,
        first_slot: int,
        *,
        max_flight_slots: int,
        max_packets_per_slot: int,
    ) -> None:
        """The caller keeps to both limits."""
        super().__init__(receivers, window_packets, first_packet, first_slot)
        words = words_for(receivers)
        # The last row stays empty, and stands for any packet that nobody lacks. Those who have
        # left keep their bits until their numbers are given out again.
        self._lacks: Words = np.zeros((window_packets + 1, words), np.uint64)
        self._ring_slots = max_flight_slots + _FOLD_SLOTS + REORDER_SLOTS
        self._heard = np.zeros((receivers, self._ring_slots), np.bool_)
        self._fresh_packet = np.full(self._ring_slots, NO_PACKET, np.int64)
        self._folded_slot = first_slot
        # The repairs that may yet give someone a packet, in the order sent.
        self._repair_slots = np.empty(0, np.int64)
        self._repairs = np.empty((0, 1 << (max_packets_per_slot - 1).bit_length()), np.int64)
        self._repair_heard: Words = np.empty((0, words), np.uint64)
        """Of the first of them, which are folded."""
        self._is_peeled = True

    def lacking_counts(self) -> Numbers:
        self._catch_up()
        parts = ring_slices(self.base, self.head, self.window_packets)
        sets = np.concatenate([self._lacks[part] for part in parts])
        receivers = members(sets & self._active_set())[1]
        return as_numbers(np.bincount(receivers, minlength=len(self.active)))

    def backlog_packets(self, receiver: int) -> int:
        self._catch_up()
        column, bit = byte_and_bit(self._lacks, receiver)
        parts = ring_slices(self.released_packet.item(receiver), self.head, self.window_packets)
        return int((np.concatenate([*(column[part] for part in parts), [bit]]) & bit).argmax())

    def add_unsent(self, lacks: Bits) -> None:
        places = numbers_from(self.head, self.head + lacks.shape[1]) % self.window_packets
        self._lacks[places] = pack_columns(lacks & self.active[:, None])
        self._last_slot[places] = -1
        self.head += len(places)

    def record_fresh(self, count: int) -> Numbers:
        packets = numbers_from(self.head, self.head + count)
        places = packets % self.window_packets
        self._lacks[places] = self._active_set()
        self._last_slot[places] = self._open_slots(packets)
        self.head += count
        return packets[:, None]

    def record_repairs(self, combinations: Numbers, disjoint: bool = False) -> None:
        count, width = combinations.shape
        slots = self._open_slots(np.full(count, NO_PACKET, np.int64))
        present = combinations != NO_PACKET
        self._last_slot[combinations[present] % self.window_packets] = slots[present.nonzero()[0]]
        padded = np.full((count, self._repairs.shape[1]), NO_PACKET, np.int64)
        padded[:, :width] = combinations
        self._repairs = np.concatenate((self._repairs, padded))
        self._repair_slots = np.concatenate((self._repair_slots, slots))

    def report(self, receiver: int, first_slot: int, heard: Bits) -> None:
        before, end_slot = self.reported_slot.item(receiver), first_slot + len(heard)
        start_slot = max(first_slot, before - REORDER_SLOTS, self._folded_slot)
        # One that was overtaken has nothing to add.
        if end_slot >= before:
            for part in ring_slices(start_slot, end_slot, self._ring_slots):
                offset, start_slot = start_slot - first_slot, start_slot + part.stop - part.start
                self._heard[receiver, part] = heard[offset : start_slot - first_slot]
            self._note_report(receiver, before, end_slot)

    def add(self) -> int:
        receiver = super().add()
        column, bit = byte_and_bit(self._lacks, receiver)
        column &= ~bit
        return receiver

    def known_losses(self) -> tuple[Numbers, Bits]:
        packets, sets = self.packed_losses()
        return packets, unpack_columns(sets, len(self.active))

    def packed_losses(self, if_any_before: int | None = None) -> tuple[Numbers, Words]:
        """The same with a set for each packet; but none, if none of them is below that one."""
        self._catch_up()
        if if_any_before is not None:
            oldest = self._losses_before(min(max(if_any_before, self.base), self.head))
            if not len(oldest[0]):
                return oldest
        return self._losses_before(self.head)

    def _losses_before(self, end_packet: int) -> tuple[Numbers, Words]:
        packets = numbers_from(self.base, end_packet)
        parts = ring_slices(self.base, end_packet, self.window_packets)
        anyone = np.concatenate([np.bitwise_or.reduce(self._lacks[part], axis=1) for part in parts])
        last_slots = np.concatenate([self._last_slot[part] for part in parts])
        packets = packets[(anyone != 0) & (last_slots < self.settled_slot)]
        sets = self._lacks.take(self._places(packets), axis=0)
        if self.active.all():
            return packets, sets
        sets &= self._active_set()
        is_lacked = sets.any(axis=1)
        return packets[is_lacked], sets[is_lacked]

    def _active_set(self) -> Words:
        data = np.packbits(self.active, bitorder="little").tobytes()
        return np.frombuffer(data.ljust(8 * self._lacks.shape[1], b"\0"), np.uint64)

    def _open_slots(self, fresh_packets: Numbers) -> Numbers:
        """Take the next slots. Peeling goes on a sweep at a time, so that sending never halts."""
        if self.settled_slot >= self._folded_slot + _FOLD_SLOTS:
            self._fold()
        elif not self._is_peeled:
            self._sweep()
        slots = numbers_from(self.next_slot, self.next_slot + len(fresh_packets))
        self._fresh_packet[slots % self._ring_slots] = fresh_packets
        self.next_slot += len(slots)
        return slots

    def _catch_up(self) -> None:
        if self.settled_slot > self._folded_slot:
            self._fold()
        while not self._is_peeled:
            self._sweep()

    def _fold(self) -> None:
        """Everyone who was served at the time has written its bits for these slots."""
        start_slot, self._folded_slot = self._folded_slot, self.settled_slot
        parts = ring_slices(start_slot, self._folded_slot, self._ring_slots)
        heard = np.concatenate([pack_columns(self._heard[:, part]) for part in parts])
        places = self._places(np.concatenate([self._fresh_packet[part] for part in parts]))
        self._lacks[places] &= ~heard
        slots = self._repair_slots[len(self._repair_heard) :]
        if len(rows := as_indices(slots[slots < self._folded_slot] - start_slot)):
            self._repair_heard = np.concatenate((self._repair_heard, heard[rows]))
            self._is_peeled = False

    def _sweep(self) -> None:
        """Peel every folded repair once, and forget those that have nothing more to give."""
        heard, self._is_peeled = self._repair_heard, True
        heard &= self._active_set()
        for start in range(0, len(heard), _PEEL_SLOTS):
            waiting = heard[start : start + _PEEL_SLOTS]
            places = self._places(self._repairs[start : start + len(waiting)].T)
            lacks = self._lacks.take(places, axis=0)
            some, several = once_and_more(lacks)
            waiting &= some
            if (opened := waiting & ~several).any():
                learnt = lacks & opened
                changed = np.bitwise_or.reduce(learnt, axis=2) != 0
                # Where two of these share a packet, one's news is lost until the next sweep.
                self._lacks[places[changed]] = lacks[changed] ^ learnt[changed]
                self._is_peeled = False
        kept = np.ones(len(self._repairs), np.bool_)
        kept[: len(heard)] = heard.any(axis=1)
        self._repair_heard = heard[kept[: len(heard)]]
        self._repairs, self._repair_slots = self._repairs[kept], self._repair_slots[kept]

    def _places(self, packets: Numbers) -> Indices:
        window = self.window_packets
        return as_indices(np.where(packets >= self.base, packets % window, window))

    def _grow(self) -> None:
        more_words = ((0, 0), (0, words_for(len(self.active)) - self._lacks.shape[1]))
        self._lacks = np.pad(self._lacks, more_words)
        self._repair_heard = np.pad(self._repair_heard, more_words)
        self._heard = np.pad(self._heard, ((0, len(self.active) - len(self._heard)), (0, 0)))
