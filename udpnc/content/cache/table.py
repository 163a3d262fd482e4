"""The digest of each chunk of a manifest, as far as it is known."""

from itertools import compress

import numpy as np
from bitarray.util import zeros

from udpnc.content.cache.database import DigestCache
from udpnc.content.format.frames import DIGEST_BYTES, Buffer
from udpnc.content.format.manifest import Manifest
from udpnc.content.format.ranges import Numbers

_FILES_PER_RECALL = 1 << 14


class DigestTable:
    def __init__(self, chunk_count: int) -> None:
        self.known = zeros(chunk_count, "big")
        self.words = np.zeros((chunk_count, DIGEST_BYTES // 8), np.int64)
        """A row for each chunk. Memory is taken only as they fill."""
        self._bytes = self.words.reshape(-1).view(np.uint8).data

    def __getitem__(self, number: int) -> bytes:
        return self.joined(range(number, number + 1))

    def joined(self, numbers: range) -> bytes:
        return bytes(self._bytes[numbers.start * DIGEST_BYTES : numbers.stop * DIGEST_BYTES])

    def put(self, first: int, digests: Buffer) -> None:
        self._bytes[first * DIGEST_BYTES : first * DIGEST_BYTES + len(digests)] = digests
        self.known[first : first + len(digests) // DIGEST_BYTES] = 1

    def recall(
        self,
        cache: DigestCache,
        manifest: Manifest,
        entries: Numbers,
        file_ids: Numbers,
        stamps: Numbers,
    ) -> None:
        """Of those entries. The ids and stamps are by entry."""
        first_chunks = manifest.first_chunks
        for start in range(0, len(entries), _FILES_PER_RECALL):
            some = entries[start : start + _FILES_PER_RECALL]
            found = cache.recall(file_ids[some].tolist(), stamps[some].tolist())
            lengths = np.fromiter((len(each or b"") for each in found), np.int64, len(found))
            # Most files have one chunk.
            is_single = (lengths == DIGEST_BYTES) & (first_chunks[some + 1] > first_chunks[some])
            singles = b"".join(filter(None, compress(found, is_single.tolist())))
            self.words[first_chunks[some[is_single]]] = np.frombuffer(singles, np.int64).reshape(
                -1, 4
            )
            self.known[first_chunks[some[is_single]].tolist()] = 1
            for index in np.flatnonzero(
                (lengths > DIGEST_BYTES) & (lengths % DIGEST_BYTES == 0)
            ).data:
                # An older copy may be longer or shorter.
                numbers = manifest.chunks_of(int(some[index]))
                self.put(numbers.start, (found[index] or b"")[: len(numbers) * DIGEST_BYTES])
