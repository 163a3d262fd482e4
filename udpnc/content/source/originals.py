"""Finds, for a chunk, one with the same content that was sent before it."""

from array import array

from udpnc.content.cache.table import DigestTable


class Originals:
    """A hash table of chunk numbers. A dict of a million digests would take 100 MB."""

    def __init__(self, digests: DigestTable, most_chunks: int) -> None:
        self._digests = digests
        self._slots = array("i", [-1]) * (2 << most_chunks.bit_length())

    def original_of(self, number: int, digest: bytes) -> int:
        """Itself, if it is the first with that digest."""
        slots, mask = self._slots, len(self._slots) - 1
        slot = hash(digest) & mask
        while (other := slots[slot]) >= 0:
            if self._digests[other] == digest:
                return other
            slot = slot + 1 & mask
        slots[slot] = number
        return number
