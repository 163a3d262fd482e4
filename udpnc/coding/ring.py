"""The payloads of a window of packets, and XOR over them."""

import numpy as np

from udpnc.coding.arrays import NO_PACKET, Bytes, Numbers, as_indices


class PacketRing:
    """Packet p lives in row `p % window_packets`."""

    def __init__(self, window_packets: int, payload_bytes: int, headroom_bytes: int = 0) -> None:
        """With room for a header before each, packets can be sent from where they lie."""
        self.window_packets = window_packets
        self.payload_bytes = payload_bytes
        self._headroom_bytes = headroom_bytes
        # The row past the end stays zero, and stands for NO_PACKET.
        self._whole_rows = np.zeros((window_packets + 1, headroom_bytes + payload_bytes), np.uint8)
        self.rows = self._whole_rows[:, headroom_bytes:]

    def xor(self, combinations: Numbers) -> Bytes:
        """For each combination, the XOR of its packets. It may be a view of the ring."""
        if combinations.shape[1] == 1 and (run := self._run(combinations[:, 0])):
            return self.rows[run]
        rows = np.where(
            combinations == NO_PACKET, self.window_packets, combinations % self.window_packets
        )
        first, *others = as_indices(rows).T
        # A column at a time keeps the working set in the cache.
        total: Bytes = self._whole_rows.take(first, axis=0)
        for column in others:
            total ^= self._whole_rows.take(column, axis=0)
        return total[:, self._headroom_bytes :]

    def with_headroom(self, first_packet: int, count: int) -> Bytes | None:
        """None if these rows wrap around."""
        start = first_packet % self.window_packets
        fits = start + count <= self.window_packets
        return self._whole_rows[start : start + count] if fits else None

    def store(self, packets: Numbers, payloads: Bytes) -> None:
        self.rows[self._run(packets) or packets % self.window_packets] = payloads

    def write(self, position: int, data: bytes | memoryview) -> None:
        """Put bytes in their place in the stream of payloads."""
        left = np.frombuffer(data, np.uint8)
        while len(left):
            packet, offset = divmod(position, self.payload_bytes)
            row = packet % self.window_packets
            whole = 0 if offset else min(len(left) // self.payload_bytes, self.window_packets - row)
            target = self.rows[row : row + whole] if whole else self.rows[row, offset:][: len(left)]
            target[...] = left[: target.size].reshape(target.shape)
            left, position = left[target.size :], position + target.size

    def _run(self, packets: Numbers) -> slice | None:
        """The rows, if these packets follow one another in them: slices are much faster."""
        first = int(packets[0])
        start = first % self.window_packets
        if first == NO_PACKET or start + len(packets) > self.window_packets:
            return None
        if packets[-1] - first != len(packets) - 1 or np.count_nonzero(packets[1:] <= packets[:-1]):
            return None
        return slice(start, start + len(packets))
