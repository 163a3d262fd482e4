"""A receiver's side of the code: recover packets from combinations, and hand them on in order."""

from itertools import count

import numpy as np

from udpnc.coding.arrays import NO_PACKET, Bits, Bytes, Numbers, numbers_from, ring_slices
from udpnc.coding.kept import MAX_KEPT_XORS, KeptXors
from udpnc.coding.ring import PacketRing


class Decoder:
    def __init__(
        self,
        window_packets: int,
        payload_bytes: int,
        first_packet: int = 0,
        max_kept_xors: int = MAX_KEPT_XORS,
    ) -> None:
        self.log: list[int] | None = None
        """If it is a list, packets are added to it in the order that they are decoded."""
        self.waiting_bytes = 0
        """Decoded and not yet consumed."""
        self.kept: KeptXors[Bytes] = KeptXors(max_kept_xors)
        self._kept_keys = count()
        self._ring = PacketRing(window_packets, payload_bytes)
        self._bytes = self._ring.rows[:window_packets].reshape(-1).data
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

    def payload(self, packet: int) -> bytes:
        """Of a packet that it holds."""
        return bytes(self._ring.rows[packet % self._ring.window_packets].data)

    def absorb(self, combinations: Numbers, payloads: Bytes, rows: Numbers) -> tuple[Bits, Bits]:
        """Decode some rows of a batch. For each: was it taken, and did it give a packet at once?

        A row is taken if its packets are all here now, or if it is kept until they can be opened.
        The sender counts on that, so one that was not taken must be reported as erased.
        """
        window = self._ring.window_packets
        released = self.released_packet
        combinations = combinations[rows]
        missing = ~self.holds(combinations) & (combinations != NO_PACKET)
        if combinations.shape[1] == 1:
            missing_count, wanted = missing[:, 0].view(np.uint8), combinations[:, 0]
        else:
            missing_count = missing.sum(axis=1)
            wanted = np.where(missing, combinations, NO_PACKET).max(axis=1)
        opened = (missing_count == 1) & (wanted >= released) & (wanted < released + window)
        taken = opened | (missing_count == 0)
        innovative = np.zeros(len(rows), np.bool_)
        rests = None
        if self.kept.by_packet or np.count_nonzero(taken) < len(rows):
            tangled = self._tangled_rows(combinations, missing)
            opened[tangled] = False
            # Done before any row is stored, which may take the place of a packet needed here.
            known = np.where(missing[tangled], NO_PACKET, combinations[tangled])
            rests = payloads[rows[tangled]] ^ self._ring.xor(known) if len(tangled) else None
        useful = opened.nonzero()[0]
        if len(useful):
            packets = wanted[useful]
            if self.log is not None:
                self.log += dict.fromkeys(packets.tolist())
            if np.count_nonzero(packets[1:] <= packets[:-1]):
                packets, first_copies = np.unique(packets, return_index=True)
                useful = useful[first_copies]
            innovative[useful] = True
            recovered = payloads[rows[useful]]
            if combinations.shape[1] > 1:
                known = np.where(missing[useful], NO_PACKET, combinations[useful])
                recovered ^= self._ring.xor(known)
            self._store(packets, recovered)
        if rests is not None:
            wanted = np.where(missing[tangled], combinations[tangled], NO_PACKET)
            taken[tangled], innovative[tangled] = self._untangle(wanted, rests)
        return taken, innovative

    def absorb_fresh(self, first_packet: int, offsets: Numbers, payloads: Bytes) -> bool:
        """Take uncoded packets in ascending order, if they are past all seen and fit the window."""
        window, span = self._ring.window_packets, offsets.item(-1) + 1
        start, end_packet = first_packet % window, first_packet + span
        fits = end_packet <= self.released_packet + window and start + span <= window
        if first_packet <= self._highest or not fits or self.kept.by_packet:
            return False
        places = slice(None) if span == len(offsets) else offsets
        self._ring.rows[start : start + span][places] = payloads
        self._held[start : start + span][places] = offsets + first_packet
        if first_packet == self._first_missing and span == len(offsets):
            self._first_missing = end_packet
        if self.log is not None:
            self.log += (offsets + first_packet).tolist()
        self.waiting_bytes += payloads.size
        self._highest = end_packet - 1
        return True

    @property
    def readable_bytes(self) -> int:
        self._skip_held()
        return self._first_missing * self._ring.payload_bytes - self._read_bytes

    def readable(self) -> memoryview:
        """The next bytes of the stream. They stay as they are until `consume` passes them."""
        end_bytes = self._read_bytes + self.readable_bytes
        return self._bytes[ring_slices(self._read_bytes, end_bytes, len(self._bytes))[0]]

    def consume(self, byte_count: int) -> None:
        self._read_bytes += byte_count
        self.waiting_bytes -= byte_count

    def _store(self, packets: Numbers, payloads: Bytes) -> None:
        self._ring.store(packets, payloads)
        self._held[packets % self._ring.window_packets] = packets
        self.waiting_bytes += payloads.size
        self._highest = max(self._highest, int(packets[-1]))

    def _tangled_rows(self, combinations: Numbers, missing: Bits) -> Numbers:
        """The rows that miss several packets, or one that is also in such a row or a kept XOR."""
        released = self.released_packet
        outside = (combinations < released) | (combinations >= released + self._ring.window_packets)
        missing = missing & ~(missing & outside).any(axis=1, keepdims=True)
        shared = self.kept.by_packet.keys() & combinations[missing].tolist()
        shared.update(combinations[missing & (missing.sum(axis=1, keepdims=True) > 1)].tolist())
        rows = np.nonzero(missing)[0]
        rows = rows[[packet in shared for packet in combinations[missing].tolist()]]
        # `np.unique` would stop to import masked arrays.
        return np.flatnonzero(np.bincount(rows))

    def _untangle(self, missing: Numbers, payloads: Bytes) -> tuple[Bits, Bits]:
        """Take XORs of missing packets one at a time, as each may depend on those before it."""
        taken, innovative = np.ones(len(payloads), np.bool_), np.zeros(len(payloads), np.bool_)
        found: dict[int, Bytes] = {}
        for row, payload in enumerate(payloads):
            unknown = []
            for packet in missing[row, missing[row] != NO_PACKET].tolist():
                if packet in found:
                    payload ^= found[packet]
                else:
                    unknown.append(packet)
            if len(unknown) == 1:
                innovative[row] = True
                found |= self.kept.learn(unknown[0], payload)
            elif unknown:
                # A view would hold the whole batch in memory.
                taken[row] = self.kept.keep(next(self._kept_keys), unknown, payload.copy())
        if found:
            if self.log is not None:
                self.log += found
            packets = sorted(found)
            recovered = np.array([found[packet] for packet in packets])
            self._store(np.array(packets, np.int64), recovered)
        return taken, innovative

    def _skip_held(self) -> None:
        window, first = self._ring.window_packets, self._first_missing
        if self._held[first % window] == first:
            packets = numbers_from(first, self._highest + 2)
            self._first_missing += int(self.holds(packets).argmin())
