"""Decodes a live stream: a slot at a time, and past packets that will never come."""

from udpnc.coding.decoder import Decoder


class LiveDecoder(Decoder):
    """It releases a packet as soon as all before it are decoded or given up.

    It keeps no XOR for later, since one with a packet that is given up would never open.
    """

    def __init__(self, window_packets: int, payload_bytes: int, first_packet: int = 0) -> None:
        super().__init__(window_packets, payload_bytes, first_packet)
        self._waived: set[int] = set()

    @property
    def released_packet(self) -> int:
        return self._first_missing

    def absorb_one(
        self, packets: list[int], payload: bytes
    ) -> tuple[bool, tuple[int, bytes] | None]:
        """Was it taken? And the packet that it gave, whose trailing zeros may be left out."""
        window, size = self._ring.window_packets, self._ring.payload_bytes
        missing = [each for each in packets if self._held.item(each % window) != each]
        if not missing or max(missing) < self._first_missing:
            return True, None
        if len(missing) > 1 or (packet := missing[0]) >= self._first_missing + window:
            return False, None
        if len(packets) > 1:
            total = int.from_bytes(payload, "little")
            for start in (each % window * size for each in packets if each != packet):
                total ^= int.from_bytes(self._bytes[start : start + size], "little")
            payload = total.to_bytes(size, "little")
        start = packet % window * size
        self._bytes[start : start + size] = payload.ljust(size, b"\0")
        self._held[packet % window] = packet
        self._advance()
        return True, (packet, payload)

    def waive(self, packets: list[int]) -> None:
        first, window = self._first_missing, self._ring.window_packets
        self._waived.update(each for each in packets if first <= each < first + window)
        self._advance()

    def skip_to(self, packet: int) -> None:
        if packet > self._first_missing:
            self._first_missing = packet
            self._waived = {each for each in self._waived if each >= packet}
            self._advance()

    def _advance(self) -> None:
        first, window = self._first_missing, self._ring.window_packets
        while self._held.item(first % window) == first or first in self._waived:
            self._waived.discard(first)
            first += 1
        self._first_missing = first
