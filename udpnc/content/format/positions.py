"""Numbers every byte of a transfer: its files, one after another, are *positions* 0, 1, 2..."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator

import numpy as np
from bitarray import bitarray
from numpy.typing import NDArray

from udpnc.content.format.frames import CHUNK_BYTES
from udpnc.content.format.manifest import Chunk, Manifest
from udpnc.content.format.ranges import Numbers, Ranges

# This keeps the arrays in between small.
_BATCH_ENTRIES = 1 << 16


def as_flags(bits: bitarray) -> NDArray[np.bool_]:
    return np.frombuffer(bits.unpack(), np.bool_)


def as_bits(flags: NDArray[np.bool_]) -> bitarray:
    bits = bitarray(endian="big")
    bits.pack(flags.tobytes())
    return bits


class Positions:
    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._first_chunks = first_chunks = manifest.first_chunks
        self.starts = starts = np.full(manifest.chunk_count + 1, CHUNK_BYTES, np.int64)
        """That of each chunk, and last the end."""
        starts[0] = 0
        for first in range(0, len(manifest.entries), _BATCH_ENTRIES):
            batch = slice(first, first + _BATCH_ENTRIES)
            sizes = manifest.entries.column("size_bytes", batch)
            starts[first_chunks[1:][batch][sizes > 0]] = (sizes[sizes > 0] - 1) % CHUNK_BYTES + 1
        np.cumsum(starts, out=starts)

    def entries_of(self, chunks: Numbers) -> Numbers:
        return np.searchsorted(self._first_chunks, chunks, "right").astype(np.int64) - 1

    def of_chunk(self, number: int) -> Ranges:
        return Ranges(self.starts[number : number + 2])

    def of_chunks(self, chunks: bitarray) -> Ranges:
        return Ranges(self.starts[np.diff(as_flags(chunks), prepend=False, append=False)])

    def chunks_within(self, ranges: Ranges) -> bitarray:
        firsts = np.searchsorted(self.starts, ranges.starts, "left")
        return self._chunks(firsts, np.searchsorted(self.starts, ranges.ends, "right") - 1)

    def chunks_meeting(self, ranges: Ranges) -> bitarray:
        firsts = np.searchsorted(self.starts, ranges.starts, "right") - 1
        return self._chunks(firsts, np.searchsorted(self.starts, ranges.ends, "left"))

    def by_file(self, ranges: Ranges) -> Iterator[tuple[int, int]]:
        """The ranges, cut where one file ends and the next starts."""
        chunks = np.flatnonzero(as_flags(self.chunks_meeting(ranges))).astype(np.int64)
        file_starts = self.starts[chunks[self._first_chunks[self.entries_of(chunks)] == chunks]]
        edges = np.union1d(ranges.edges, file_starts[ranges.holds(file_starts)])
        is_start = ranges.holds(edges[:-1])
        return zip(edges[:-1][is_start].data, edges[1:][is_start].data, strict=True)

    def parts(self, ranges: Iterable[tuple[int, int]]) -> Iterator[Chunk]:
        """The ranges, cut where chunks end. Each part has the number of its chunk."""
        starts = self.starts.data
        for start, end in ranges:
            number = bisect_right(starts, start) - 1
            while start < end:
                (chunk,) = self._manifest.chunks((number,))
                size_bytes = min(end, starts[number + 1]) - start
                yield Chunk(number, chunk.entry, chunk.offset + start - starts[number], size_bytes)
                start, number = start + size_bytes, number + 1

    def start_of(self, part: Chunk) -> int:
        return int(self.starts[part.number]) + part.offset % CHUNK_BYTES

    def _chunks(self, firsts: NDArray[np.intp], ends: NDArray[np.intp]) -> bitarray:
        steps = np.zeros(len(self.starts) + 1, np.int8)
        runs = Ranges.of(firsts[firsts < ends], np.minimum(ends, len(self.starts))[firsts < ends])
        steps[runs.starts], steps[runs.ends] = 1, -1
        return as_bits(np.cumsum(steps[:-2], dtype=np.int8).view(np.bool_))
