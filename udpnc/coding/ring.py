"""The payloads of a window of packets, and XOR over them."""

import numpy as np

from udpnc.coding.arrays import NO_PACKET, Bytes, Numbers


class PacketRing:
    """Packet p lives in row `p % window_packets`, so the rows also read as a ring of bytes."""

    def __init__(self, window_packets: int, payload_bytes: int) -> None:
        self.window_packets = window_packets
        self.payload_bytes = payload_bytes
        # The row past the end stays zero, and stands for NO_PACKET.
        self.rows = np.zeros((window_packets + 1, payload_bytes), np.uint8)
        self.bytes = self.rows[:window_packets].reshape(-1).data

    def xor(self, combinations: Numbers) -> Bytes:
        """For each combination, the XOR of its packets."""
        if combinations.shape[1] == 1 and combinations.min() != NO_PACKET:
            return self.rows.take(combinations[:, 0] % self.window_packets, axis=0)
        rows = np.where(
            combinations == NO_PACKET, self.window_packets, combinations % self.window_packets
        )
        # A column at a time keeps the working set in the cache.
        total = self.rows.take(rows[:, 0], axis=0)
        for column in rows.T[1:]:
            total ^= self.rows.take(column, axis=0)
        return total
