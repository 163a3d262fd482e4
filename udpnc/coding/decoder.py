"""A receiver's side of the code: recover packets from combinations, and hand them on in order."""

import numpy as np

from udpnc.coding.arrays import NO_PACKET, Bits, Bytes, Numbers, ring_slices
from udpnc.coding.ring import PacketRing


class Decoder:
    def __init__(self, window_packets: int, payload_bytes: int, first_packet: int = 0) -> None:
        self.decoded_bytes = 0
        self._ring = PacketRing(window_packets, payload_bytes)
        # Which packet each row holds. Checking it makes a stale datagram harmless.
        self._held = np.full(window_packets, NO_PACKET, np.int64)
        self._read_bytes = first_packet * payload_bytes
        self._highest = first_packet - 1
        self._first_missing = first_packet

    @property
    def released_packet(self) -> int:
        """The packets below this have been read, so their rows can take new ones."""
        return self._read_bytes // self._ring.payload_bytes

    def holds(self, packets: Numbers) -> Bits:
        held: Bits = self._held[packets % self._ring.window_packets] == packets
        return held

    def absorb(self, combinations: Numbers, payloads: Bytes, rows: Numbers) -> tuple[Bits, Bits]:
        """Decode some rows of a batch. For each: are all its packets now here, and was one new?"""
        window = self._ring.window_packets
        released = self.released_packet
        combinations = combinations[rows]
        missing = ~self.holds(combinations) & (combinations != NO_PACKET)
        missing_count = missing.sum(axis=1)
        wanted = np.where(missing, combinations, NO_PACKET).max(axis=1)
        opened = (missing_count == 1) & (wanted >= released) & (wanted < released + window)
        innovative = np.zeros(len(rows), np.bool_)
        useful = np.flatnonzero(opened)
        if len(useful):
            packets = wanted[useful]
            if (packets[1:] <= packets[:-1]).any():
                packets, first_copies = np.unique(packets, return_index=True)
                useful = useful[first_copies]
            innovative[useful] = True
            recovered = payloads[rows[useful]]
            if combinations.shape[1] > 1:
                known = np.where(missing[useful], NO_PACKET, combinations[useful])
                recovered ^= self._ring.xor(known)
            self._ring.rows[packets % window] = recovered
            self._held[packets % window] = packets
            self.decoded_bytes += recovered.size
            self._highest = max(self._highest, int(packets[-1]))
        return opened | (missing_count == 0), innovative

    def readable(self) -> memoryview:
        """The next bytes of the stream. They stay as they are until `consume` passes them."""
        self._skip_held()
        end_bytes = self._first_missing * self._ring.payload_bytes
        return self._ring.bytes[ring_slices(self._read_bytes, end_bytes, len(self._ring.bytes))[0]]

    def consume(self, byte_count: int) -> None:
        self._read_bytes += byte_count

    def _skip_held(self) -> None:
        window, first = self._ring.window_packets, self._first_missing
        if self._held[first % window] == first:
            packets = np.arange(first, self._highest + 2)
            self._first_missing += int(self.holds(packets).argmin())
