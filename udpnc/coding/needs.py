"""The sender's picture of who lacks which packet, kept up from one bit per slot.

The picture errs one way only: a packet counts as lacking until a receiver says that it heard a
slot that carried it. So a lost or late report can waste a repair, but cannot make one undecodable.
"""

import numpy as np

from udpnc.coding.arrays import NO_PACKET, Bits, Numbers, ring_slices
from udpnc.coding.slot_log import SlotLog

# A datagram that was overtaken is first reported as erased, then as heard. Reports repeat this
# many settled slots, and the log keeps them, so that the second word still counts.
REORDER_SLOTS = 64


class Needs:
    """The paper's matrix A, over a sliding window of packets."""

    def __init__(
        self, receivers: int, window_packets: int, first_packet: int = 0, first_slot: int = 0
    ) -> None:
        self.window_packets = window_packets
        self.base = first_packet
        """Every receiver is done with the packets below this."""
        self.head = first_packet
        """The first packet that was never sent."""
        self.next_slot = first_slot
        self.settled_slot = first_slot
        """Every receiver has reported on the slots below this."""
        self.active = np.ones(receivers, np.bool_)
        self.reported_slot = np.full(receivers, first_slot, np.int64)
        self.released_packet = np.full(receivers, first_packet, np.int64)
        self._lacks = np.zeros((receivers, window_packets), np.bool_)
        self._last_slot = np.zeros(window_packets, np.int64)
        self._log = SlotLog()

    @property
    def window_full(self) -> bool:
        return self.head == self.base + self.window_packets

    def record_fresh(self, count: int) -> Numbers:
        """Give the next `count` new packets a slot each, and return their combinations."""
        for part in ring_slices(self.head, self.head + count, self.window_packets):
            self._lacks[:, part] = self.active[:, None]
        packets = np.arange(self.head, self.head + count)
        self.head += count
        self._record(np.arange(count), packets, count)
        return packets[:, None]

    def record_repairs(self, combinations: Numbers) -> None:
        """Give each combination the next slot."""
        present = combinations != NO_PACKET
        self._record(np.nonzero(present)[0], combinations[present], len(combinations))

    def report(self, receiver: int, first_slot: int, heard: Bits) -> None:
        """Take in a receiver's bits for consecutive slots. Reports may overlap or repeat."""
        end_slot = first_slot + len(heard)
        slots, packets = self._log.between(first_slot, end_slot)
        delivered = packets[heard[slots - first_slot] & (packets >= self.base)]
        self._lacks[receiver, delivered % self.window_packets] = False
        if end_slot > self.reported_slot[receiver]:
            self.reported_slot[receiver] = end_slot
            self._settle()

    def release(self, receiver: int, end_packet: int) -> None:
        """The receiver has passed on every packet below `end_packet`, and has room for more."""
        start = int(self.released_packet[receiver])
        if end_packet > start:
            for part in ring_slices(start, end_packet, self.window_packets):
                self._lacks[receiver, part] = False
            self.released_packet[receiver] = end_packet
            self._slide()

    def remove(self, receiver: int) -> None:
        """Stop serving a receiver, and stop waiting for it."""
        self.active[receiver] = False
        self._lacks[receiver] = False
        self._settle()
        self._slide()

    def known_losses(self) -> tuple[Numbers, Bits]:
        """The packets that someone lacks, oldest first, and the matrix of who does.

        A packet in a slot that is not settled is left out: its fate is unknown somewhere.
        """
        parts = ring_slices(self.base, self.head, self.window_packets)
        lost = [
            self._lacks[:, part].any(axis=0) & (self._last_slot[part] < self.settled_slot)
            for part in parts
        ]
        packets = self.base + np.flatnonzero(np.concatenate(lost))
        return packets, self._lacks.take(packets % self.window_packets, axis=1)

    def _record(self, slot_offsets: Numbers, packets: Numbers, slot_count: int) -> None:
        slots = self.next_slot + slot_offsets
        self._last_slot[packets % self.window_packets] = slots
        self._log.append(slots, packets, keep_from_slot=self.settled_slot - REORDER_SLOTS)
        self.next_slot += slot_count

    def _settle(self) -> None:
        self.settled_slot = int(self.reported_slot.min(where=self.active, initial=self.next_slot))

    def _slide(self) -> None:
        self.base = int(self.released_packet.min(where=self.active, initial=self.head))
