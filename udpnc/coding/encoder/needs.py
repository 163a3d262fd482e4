"""The sender's picture of who lacks which packet, kept up from one bit per slot.

The picture errs one way only: a packet counts as lacking until a receiver says that it heard a
slot that carried it. So a lost or late report can waste a repair, but cannot make one undecodable.
A heard slot in which the receiver lacked several packets is followed as a kept XOR.
"""

from collections import defaultdict
from itertools import groupby
from operator import itemgetter

import numpy as np

from udpnc.coding.arrays import (
    NO_PACKET,
    Bits,
    Numbers,
    as_indices,
    as_numbers,
    numbers_from,
    ring_slices,
)
from udpnc.coding.encoder.ledger import REORDER_SLOTS, Ledger
from udpnc.coding.encoder.slot_log import SlotLog
from udpnc.coding.kept import MAX_KEPT_XORS, KeptXors

# In a large group reports repeat thousands of slots. No datagram is overtaken by more than these.
_REREAD_SLOTS = 512
# The sender follows this many kept XORs in all, some 100 MB. One it passes over costs a repair.
_MAX_FOLLOWED_XORS = 1 << 18


class Needs(Ledger):
    """The paper's matrix A, over a sliding window of packets."""

    def __init__(
        self, receivers: int, window_packets: int, first_packet: int = 0, first_slot: int = 0
    ) -> None:
        super().__init__(receivers, window_packets, first_packet, first_slot)
        self._lacks = np.zeros((receivers, window_packets), np.bool_)
        self._log = SlotLog()
        capacity = min(MAX_KEPT_XORS, _MAX_FOLLOWED_XORS // max(receivers, 1))
        self._kept: defaultdict[int, KeptXors[int]] = defaultdict(lambda: KeptXors(capacity))
        # From this slot on, no receiver lacked two packets of one combination.
        self._disjoint_from_slot = self._fresh_from_slot = first_slot

    def lacking_counts(self) -> Numbers:
        counts: Numbers = self._lacks.sum(axis=1)
        return counts

    def backlog_packets(self, receiver: int) -> int:
        start = int(self.released_packet[receiver])
        parts = ring_slices(start, self.head, self.window_packets)
        lacks = np.concatenate([*(self._lacks[receiver, part] for part in parts), [True]])
        return int(lacks.argmax())

    def add_unsent(self, lacks: Bits) -> None:
        places = numbers_from(self.head, self.head + lacks.shape[1]) % self.window_packets
        self._lacks[:, places] = lacks & self.active[:, None]
        self._last_slot[places] = -1
        self.head += len(places)
        self._fresh_from_slot = self.next_slot

    def record_fresh(self, count: int) -> Numbers:
        packets = numbers_from(self.head, self.head + count)
        slots = packets + (self.next_slot - self.head)
        done = 0
        for part in ring_slices(self.head, self.head + count, self.window_packets):
            self._lacks[:, part] = self.active[:, None]
            self._last_slot[part] = slots[done : (done := done + part.stop - part.start)]
        self._log.append(slots, packets, keep_from_slot=self.settled_slot - REORDER_SLOTS)
        self.head += count
        self.next_slot += count
        return packets[:, None]

    def record_repairs(self, combinations: Numbers, disjoint: bool = False) -> None:
        present = combinations != NO_PACKET
        slots, packets = self.next_slot + as_numbers(np.nonzero(present)[0]), combinations[present]
        self._last_slot[packets % self.window_packets] = slots
        self._log.append(slots, packets, keep_from_slot=self.settled_slot - REORDER_SLOTS)
        self.next_slot = self._fresh_from_slot = self.next_slot + len(combinations)
        if not disjoint:
            self._disjoint_from_slot = self.next_slot

    def report(self, receiver: int, first_slot: int, heard: Bits) -> None:
        end_slot = first_slot + len(heard)
        before = self.reported_slot.item(receiver)
        start_slot = max(first_slot, before - _REREAD_SLOTS)
        is_plain = start_slot >= self._disjoint_from_slot and not self._kept.get(receiver)
        if is_plain and start_slot >= self._fresh_from_slot:
            self._take_fresh(receiver, end_slot, heard[start_slot - first_slot :])
        else:
            slots, packets = self._log.between(start_slot, end_slot)
            arrived = heard.take(as_indices(slots - first_slot))
            arrived &= packets >= self.base
            if is_plain:
                self._lacks[receiver][self._places(packets[arrived])] = False
            else:
                arrived &= self._lacks[receiver][self._places(packets)]
                self._follow(receiver, slots[arrived], packets[arrived])
        self._note_report(receiver, before, end_slot)

    def report_all(self, heard: Bits) -> Bits:
        """Take in every receiver's bits, one a row, for all the slots that are not settled.

        Returns the bits of the slots in which a receiver heard just one packet that it lacked.
        """
        slots, packets = self._log.between(self.settled_slot, self.next_slot)
        offsets, places = slots - self.settled_slot, packets % self.window_packets
        lacked = self._lacks[:, places]
        arrived = lacked & heard[:, offsets]
        starts = offsets.searchsorted(np.arange(heard.shape[1]))
        counts = np.add.reduceat(arrived, starts, axis=1, dtype=np.int32)
        opened: Bits = counts == 1
        self._lacks[:, places] = lacked ^ (arrived & opened[:, offsets])
        if self._kept or self.settled_slot < self._disjoint_from_slot:
            receivers, pairs = np.nonzero(arrived)
            news = zip(
                receivers.tolist(), slots[pairs].tolist(), packets[pairs].tolist(), strict=True
            )
            for (receiver, slot), group in groupby(news, itemgetter(0, 1)):
                self._take_slot(receiver, slot, [packet for _, _, packet in group])
        self.reported_slot[:] = self._settled_slot = self.next_slot
        return opened

    def release(self, receiver: int, end_packet: int) -> None:
        start = self.released_packet.item(receiver)
        if end_packet > start:
            if kept := self._kept.get(receiver):
                for packet in [packet for packet in kept.by_packet if packet < end_packet]:
                    self._learn(receiver, packet)
            for part in ring_slices(start, end_packet, self.window_packets):
                self._lacks[receiver, part] = False
            super().release(receiver, end_packet)

    def remove(self, receiver: int) -> None:
        super().remove(receiver)
        self._lacks[receiver] = False
        self._kept.pop(receiver, None)

    def known_losses(self) -> tuple[Numbers, Bits]:
        parts = ring_slices(self.base, self.head, self.window_packets)
        lost = [
            self._lacks[:, part].any(axis=0) & (self._last_slot[part] < self.settled_slot)
            for part in parts
        ]
        packets = self.base + as_numbers(np.flatnonzero(np.concatenate(lost)))
        return packets, self._lacks.take(as_indices(packets % self.window_packets), axis=1)

    def _take_fresh(self, receiver: int, end_slot: int, heard: Bits) -> None:
        """Of slots since the last repair, whose packets follow one another up to the head."""
        end = self.head - (self.next_slot - end_slot)
        start = max(end - len(heard), self.base)
        heard = heard[len(heard) - max(end - start, 0) :]
        for part in ring_slices(start, start + len(heard), self.window_packets):
            lacks = self._lacks[receiver, part]
            np.greater(lacks, heard[: len(lacks)], out=lacks)
            heard = heard[len(lacks) :]

    def _places(self, packets: Numbers) -> Numbers:
        """Dividing takes ten times as long as masking."""
        window = self.window_packets
        return packets % window if window & window - 1 else packets & window - 1

    def _follow(self, receiver: int, slots: Numbers, packets: Numbers) -> None:
        """Take in the pairs of heard slots whose packets the receiver lacked."""
        repeated = slots[1:] == slots[:-1]
        alone = np.ones(len(slots), np.bool_)
        alone[1:] &= ~repeated
        alone[:-1] &= ~repeated
        self._lacks[receiver][self._places(packets[alone])] = False
        if kept := self._kept.get(receiver):
            for packet in kept.by_packet.keys() & packets[alone].tolist():
                self._learn(receiver, packet)
        pairs = zip(slots[~alone].tolist(), packets[~alone].tolist(), strict=True)
        for slot, group in groupby(pairs, itemgetter(0)):
            self._take_slot(receiver, slot, [packet for _, packet in group])

    def _take_slot(self, receiver: int, slot: int, packets: list[int]) -> None:
        if len(packets) > 1:
            lacks, window = self._lacks[receiver], self.window_packets
            packets = [packet for packet in packets if lacks[packet % window]]
        if len(packets) > 1:
            self._kept[receiver].keep(slot, packets, 0)
        elif packets:
            self._learn(receiver, packets[0])

    def _learn(self, receiver: int, packet: int) -> None:
        for found in self._kept[receiver].learn(packet, 0):
            self._lacks[receiver, found % self.window_packets] = False

    def _grow(self) -> None:
        self._lacks = np.pad(self._lacks, ((0, len(self.active) - len(self._lacks)), (0, 0)))
