"""Puts chunks together from parts, and lets each count only if it then has the sender's digest.

A chunk that fails is *spoiled*, and is asked for whole. So a part may come from anywhere: a file
that is changing, a short digest that matched by chance, or a patch that was undone with wrong data.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import groupby

import numpy as np
from bitarray import bitarray
from bitarray.util import zeros

from udpnc.content.format.encoding import digest_of, digest_of_zeros
from udpnc.content.format.frames import CHUNK_BYTES, Buffer
from udpnc.content.format.manifest import Chunk
from udpnc.content.format.positions import as_flags
from udpnc.content.format.ranges import Numbers, Ranges
from udpnc.content.format.sync_frames import xor_into
from udpnc.content.store.reuse.destination import Destination

# This keeps the arrays in between small.
_BATCH_CHUNKS = 1 << 16


class Assembly:
    def __init__(self, destination: Destination) -> None:
        self._manifest, self._held = destination.tree.manifest, destination.held
        self._positions, self._writing = self._held.positions, destination.writing
        self._spoiled = zeros(self._manifest.chunk_count, "big")
        self._missing: dict[int, Ranges] = {}
        """Of each chunk that is begun."""
        self._reused_bytes: Counter[int] = Counter()
        self._waiting = zeros(self._manifest.chunk_count, "big")
        """Not asked for, so the sender takes them for held."""
        self._may_wait = True

    @property
    def buildable(self) -> bitarray:
        return self._held.wants.lacking & self._held.told & ~self._spoiled

    def missing_of(self, chunks: bitarray) -> Ranges:
        unbegun, begun = chunks.copy(), [number for number in self._missing if chunks[number]]
        unbegun[begun] = 0
        return Ranges.union(
            [self._positions.of_chunks(unbegun), *map(self._missing.__getitem__, begun)]
        )

    def put(self, parts: Iterable[tuple[Chunk, Buffer]], is_reused: bool) -> None:
        """They come in the order of their chunks."""
        for number, of_chunk in groupby(parts, lambda each: each[0].number):
            if (
                self._held.wants.lacking[number]
                and self._held.told[number]
                and not self._spoiled[number]
            ):
                self._put(self._chunk(number), list(of_chunk), is_reused)

    def patch(self, terms: list[Ranges], data: Buffer) -> None:
        """It is of use only if exactly one term is not held."""
        lacked = [term for term in terms if any(map(self._lacks, self._positions.parts(term)))]
        if len(lacked) != 1:
            # The same answer would get the same patch again, so the next one names every chunk.
            lacked_parts = (part for term in lacked for part in self._positions.parts(term))
            self._may_wait &= not any(self._waiting[part.number] for part in lacked_parts)
            return
        mixed = bytearray(data)
        for term in terms:
            if term is not lacked[0]:
                xor_into(mixed, b"".join(map(self._held.peek, self._positions.parts(term))))
        parts, rest = [], memoryview(mixed)
        for part in self._positions.parts(lacked[0]):
            parts.append((part, rest[: part.size_bytes]))
            rest = rest[part.size_bytes :]
        self.put(parts, is_reused=False)
        if any(self._spoiled[part.number] for part, _ in parts):
            used = (self._positions.parts(term) for term in terms if term is not lacked[0])
            self._doubt({part.number for of_term in used for part in of_term})

    def fill_twins(self) -> bitarray:
        """Fill the chunks whose content is at hand. Returns those that wait for another to come."""
        held, waiting = self._held, zeros(self._manifest.chunk_count, "big")
        self._waiting = waiting
        if not self.buildable.any():
            return waiting
        words, blank = held.digests.words, np.frombuffer(digest_of_zeros(CHUNK_BYTES), np.int64)
        numbers = np.flatnonzero(as_flags(self.buildable))
        for chunk in self._manifest.chunks(numbers[words[numbers, 0] == blank[0]].data):
            self._put(chunk, [(chunk, bytes(chunk.size_bytes))], is_reused=False)
        for number, original in zip(*(each.data for each in self._twins()), strict=True):
            if not held.is_held(original):
                waiting[number] = self._may_wait
                continue
            chunk, data = self._chunk(number), held.peek(self._chunk(original))
            self._put(chunk, [(chunk, data[: chunk.size_bytes])], bool(held.in_old[original]))
            if self._spoiled[number]:
                self._doubt([original])
        return waiting

    def _doubt(self, numbers: Iterable[int]) -> None:
        """They have spoiled a chunk. An old copy that is only remembered may have rotted."""
        for number in numbers:
            self._spoiled[number] |= not self._held.recheck(self._chunk(number))

    def _twins(self) -> tuple[Numbers, Numbers]:
        """Buildable chunks, each with the first of its content. One that is held is first."""
        keys, is_buildable = self._held.digests.words[:, 0], as_flags(self.buildable)
        wanted = np.sort(keys[is_buildable])
        is_told, alike = as_flags(self._held.told), [np.empty(0, np.int64)]
        for first in range(0, len(keys) * bool(len(wanted)), _BATCH_CHUNKS):
            some = keys[first : first + _BATCH_CHUNKS]
            is_alike = wanted.take(np.searchsorted(wanted, some), mode="clip") == some
            alike.append(first + np.flatnonzero(is_alike & is_told[first : first + _BATCH_CHUNKS]))
        told = np.concatenate(alike)
        told = told[np.lexsort((as_flags(self._held.wants.lacking)[told], keys[told]))]
        originals = told[np.searchsorted(keys[told], keys[told])]
        is_twin = is_buildable[told] & (originals != told)
        order = np.argsort(told[is_twin])
        return told[is_twin][order], originals[is_twin][order]

    def _chunk(self, number: int) -> Chunk:
        return next(self._manifest.chunks((number,)))

    def _lacks(self, part: Chunk) -> bool:
        if self._held.is_held(part.number):
            return False
        if part.number not in self._missing:
            return True
        start = np.array([self._positions.start_of(part)])
        return bool(self._missing[part.number].meets(start, start + part.size_bytes)[0])

    def _put(self, chunk: Chunk, parts: list[tuple[Chunk, Buffer]], is_reused: bool) -> None:
        number, held = chunk.number, self._held
        is_begun = number in self._missing
        if parts[0][0] == chunk:
            is_begun, left, filled_bytes = False, Ranges(), chunk.size_bytes
            self._missing.pop(number, None)
        else:
            missing = self._missing.pop(number, None) or self._positions.of_chunk(number)
            starts = np.array([self._positions.start_of(part) for part, _ in parts])
            left = missing - Ranges.of(starts, starts + [part.size_bytes for part, _ in parts])
            filled_bytes = missing.size_bytes - left.size_bytes
        self._reused_bytes[number] += filled_bytes * is_reused
        with self._writing(chunk.entry, filled_bytes):
            if left or is_begun:
                held.write_parts(parts)
            if left:
                self._missing[number] = left
                return
            is_right = held.adopt(chunk) if is_begun else self._write_if_right(chunk, parts)
        self._spoiled[number] = not is_right
        held.reused_bytes += min(self._reused_bytes.pop(number), chunk.size_bytes) * is_right

    def _write_if_right(self, chunk: Chunk, parts: list[tuple[Chunk, Buffer]]) -> bool:
        whole = bytearray(chunk.size_bytes)
        for part, data in parts:
            start = part.offset - chunk.offset
            whole[start : start + len(data)] = data
        if (digest := digest_of(whole)) != self._held.digests[chunk.number]:
            return False
        self._held.write(chunk, whole, digest)
        return True
