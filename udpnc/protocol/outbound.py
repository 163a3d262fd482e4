"""The sender's end of the stream: bytes in, data datagrams out."""

import numpy as np

from udpnc.coding.arrays import Bytes, ring_slices
from udpnc.coding.ring import PacketRing
from udpnc.coding.scheduler import Scheduler
from udpnc.protocol.data import DataBatch, DataCodec, Layout


class Outbound:
    def __init__(self, session: int, layout: Layout, scheduler: Scheduler) -> None:
        self.ended = False
        self._scheduler = scheduler
        self._needs = scheduler.needs
        self._ring = PacketRing(layout.window_packets, layout.payload_bytes)
        self._codec = DataCodec(session, layout)
        self._first_byte = self._written_bytes = self._needs.head * layout.payload_bytes

    @property
    def room_bytes(self) -> int:
        return (
            self._needs.base * self._ring.payload_bytes
            + len(self._ring.bytes)
            - self._written_bytes
        )

    @property
    def sent_bytes(self) -> int:
        """How much of the stream has gone out at least once."""
        return self._needs.head * self._ring.payload_bytes - self._first_byte

    def write(self, data: bytes | memoryview) -> int:
        """Take as much as the window has room for, and say how much that was."""
        count = min(len(data), self.room_bytes)
        done = 0
        end_bytes = self._written_bytes + count
        for part in ring_slices(self._written_bytes, end_bytes, len(self._ring.bytes)):
            size = part.stop - part.start
            self._ring.bytes[part] = memoryview(data)[done : done + size]
            done += size
        self._written_bytes = end_bytes
        self._scheduler.available = end_bytes // self._ring.payload_bytes
        self._scheduler.flushing = False
        return count

    def flush(self) -> None:
        """Fill the last packet up with zeros, and mend all losses without waiting for more data."""
        self.write(bytes(-self._written_bytes % self._ring.payload_bytes))
        self._scheduler.flushing = True

    def end(self) -> None:
        self.flush()
        self.ended = True

    def next_datagrams(self, max_slots: int, spacing_slots: int, leader: int) -> Bytes | None:
        first_slot = self._needs.next_slot
        combinations = self._scheduler.take(max_slots)
        if not len(combinations):
            return None
        slots = np.arange(first_slot, self._needs.next_slot)
        payloads = self._ring.xor(combinations)
        settled_slot = self._needs.settled_slot
        return self._codec.encode(
            DataBatch(slots, combinations, payloads, settled_slot, spacing_slots, leader)
        )
