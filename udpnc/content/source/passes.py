"""Adds the receivers' answers up to one *pass*: digests, pieces, whole chunks, and patches."""

from collections.abc import Hashable, Iterable, Iterator
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np
from bitarray import bitarray
from bitarray.util import zeros

from udpnc.coding.solvers.catalogue import greedy
from udpnc.coding.solvers.problem import Solver
from udpnc.content.format.frames import CHUNK_BYTES, Buffer, Frame, FrameKind
from udpnc.content.format.ranges import Ranges
from udpnc.content.format.sync_frames import patch_frame, xor_into
from udpnc.content.format.wants import Wants
from udpnc.content.source.originals import Originals
from udpnc.content.source.reading import FileSource

_MAX_CHUNKS = {FrameKind.DATA: 1024, FrameKind.DIGESTS: 8192}
# The sender hashes this much before the receivers get to hash theirs.
_MAX_BYTES = {FrameKind.DATA: CHUNK_BYTES, FrameKind.DIGESTS: 32 << 20}
# Patches make receivers read their disks, so they must save at least this share.
_WORTHWHILE_SAVING = 0.05
# A frame takes as long to make and to sign as reading this much.
_LEAST_STEP_BYTES = 16 << 10


class Step(NamedTuple):
    frame: list[Buffer]
    read_bytes: int
    """How much of the files it stands for."""
    content_bytes: int = 0
    """0 for digests and pieces."""


class Pass:
    """All of it is for the source's thread."""

    def __init__(
        self,
        source: FileSource,
        wants: dict[Hashable, Wants],
        may_defer: bool = False,
        solver: Solver = greedy,
    ) -> None:
        """With `may_defer`, data waits for a later pass if that can then be coded better."""
        self.size_bytes = 0
        """All the data of this pass. What its patches take is only an estimate until they end."""
        self.has_ended = False
        self.defers = False
        """It has left out data for that reason."""
        self._source, self._positions = source, source.positions
        self._wants, self._may_defer, self._solver = wants, may_defer, solver
        self._sent = self._no_chunks()
        self._taken_bytes = 0
        self._is_patching = False
        self._add_up()
        self._steps = self._all_steps()

    def next_steps(
        self, read_bytes: int, receivers: Iterable[Hashable] | None = None
    ) -> list[Step]:
        """Until that much is read, or the pass has ended. They are valid until the next call.

        What none of `receivers` wanted is not sent.
        """
        still_here = self._wants.keys() if receivers is None else self._wants.keys() & receivers
        if len(still_here) < len(self._wants):
            self._wants = {receiver: self._wants[receiver] for receiver in still_here}
            if not self._is_patching:
                self._add_up()
        self._buffer, steps = self._source.buffer(read_bytes + CHUNK_BYTES), []
        while read_bytes > 0:
            if not self._wants or not (step := next(self._steps, None)):
                self.has_ended = True
                break
            steps.append(step)
            read_bytes -= max(step.read_bytes, _LEAST_STEP_BYTES)
        return steps

    def _no_chunks(self) -> bitarray:
        return zeros(self._source.manifest.chunk_count, "big")

    def _add_up(self) -> None:
        # A fleet most often gives one answer.
        answers = {id(each): each for each in self._wants.values()}.values()
        whole, doubtful, self._never_copied = (self._no_chunks() for _ in range(3))
        for wants in answers:
            doubtful |= wants.doubtful
            if not wants.is_settled:
                whole |= wants.lacking
            if wants.kind is None:
                self._never_copied |= wants.lacking | wants.doubtful
        settled = [each for each in answers if each.is_settled]
        others_settle = any(each.kind and not each.is_settled for each in answers)
        self._lacks: list[Ranges] = []
        if self._may_defer and settled and others_settle:
            self.defers = True
        elif settled:
            self._share_out(settled, whole, doubtful)
        whole &= ~self._sent
        # A chunk that is sent anyway needs no checking.
        self._wanted = {FrameKind.DIGESTS: doubtful & ~whole, FrameKind.DATA: whole}
        neediest_bytes = max((each.size_bytes for each in self._lacks), default=0)
        self.size_bytes = (
            self._taken_bytes + self._positions.of_chunks(whole).size_bytes + neediest_bytes
        )

    def _share_out(self, settled: list[Wants], whole: bitarray, doubtful: bitarray) -> None:
        """Add to the chunks that go whole and to the digests, and set what is left for patches."""
        positions = self._positions
        # This also drops whatever an answer names beyond the end.
        unsent = positions.of_chunks(~(whole | self._sent))
        lacks = [(each.ranges | positions.of_chunks(each.lacking)) & unsent for each in settled]
        union, neediest_bytes = Ranges.union(lacks), max(each.size_bytes for each in lacks)
        if neediest_bytes >= (1 - _WORTHWHILE_SAVING) * union.size_bytes:
            lacks = [union]
        whole |= positions.chunks_within(reduce(and_, lacks))
        # A patch is checked by the digests of its chunks, so those have to come first.
        undigested = self._no_chunks()
        for wants in settled:
            undigested |= wants.lacking & ~whole & ~self._sent
        if self._may_defer and undigested.any():
            doubtful |= undigested
            self.defers = True
            return
        whole |= undigested
        rest = positions.of_chunks(~whole)
        self._lacks = [ranges for each in lacks if (ranges := each & rest)]

    def _all_steps(self) -> Iterator[Step]:
        source = self._source
        for numbers, size_bytes in self._runs(FrameKind.DIGESTS):
            yield Step(source.digests_frame(numbers), size_bytes)
        yield from self._pieces(FrameKind.LARGE_PIECES)
        yield from self._pieces(FrameKind.SMALL_PIECES)
        originals = Originals(source.digests.table, source.manifest.chunk_count)
        for numbers, size_bytes in self._runs(FrameKind.DATA):
            self._sent[numbers.start : numbers.stop] = 1
            may_copy = self._never_copied.find(1, numbers.start, numbers.stop) < 0
            buffer, self._buffer = self._buffer[:size_bytes], self._buffer[size_bytes:]
            yield self._counted(source.data_frame(numbers, buffer, originals, may_copy), size_bytes)
        self._is_patching = True
        if self._lacks:
            from udpnc.content.source.patches import plan_patches

            for terms in plan_patches(self._lacks, self._solver):
                for frame in self._patches(terms):
                    yield self._counted(frame.pack(), terms[0].size_bytes)

    def _counted(self, frame: list[Buffer], content_bytes: int) -> Step:
        self._taken_bytes += content_bytes
        self.size_bytes = max(self.size_bytes, self._taken_bytes)
        return Step(frame, content_bytes, content_bytes)

    def _runs(self, kind: FrameKind) -> Iterator[tuple[range, int]]:
        """The chunks of each frame, and their size."""
        starts, end = self._positions.starts, 0
        while (first := self._wanted[kind].find(1, end)) >= 0:
            fitting = int(np.searchsorted(starts, starts[first] + _MAX_BYTES[kind], "right")) - 1
            end = min(fitting, first + _MAX_CHUNKS[kind])
            if (gap := self._wanted[kind].find(0, first, end)) >= 0:
                end = gap
            yield range(first, end), int(starts[end] - starts[first])

    def _pieces(self, kind: FrameKind) -> Iterator[Step]:
        wanted = {id(each): each.ranges for each in self._wants.values() if each.kind is kind}
        if not wanted:
            return
        from udpnc.content.format.pieces import cut, mean_bytes_for, pieces_frame

        def read(start: int, size_bytes: int) -> bytearray:
            return self._source.read([(start, start + size_bytes)], size_bytes)

        unsent = self._positions.of_chunks(~self._wanted[FrameKind.DATA])
        ranges = Ranges.union(list(wanted.values())) & unsent
        mean_bytes = mean_bytes_for(kind, ranges.size_bytes)
        for pieces in cut(read, self._positions.by_file(ranges), mean_bytes):
            size_bytes = int((pieces.ends - pieces.starts).sum())
            yield Step(pieces_frame(kind, pieces, mean_bytes).pack(), size_bytes)

    def _patches(self, terms: list[Ranges]) -> list[Frame]:
        """One, unless the terms compress so well that they take less apart than their XOR."""
        source, size_bytes, apart = self._source, terms[0].size_bytes, []
        mixed = bytearray(size_bytes)
        for term in terms:
            xor_into(mixed, data := source.read(term, size_bytes))
            if source.compress and len(terms) > 1:
                apart.append(patch_frame([term], data, compress=True))
        together = patch_frame(terms, mixed, source.compress)
        is_shorter = apart and sum(len(each.body) for each in apart) < len(together.body)
        return apart if is_shorter else [together]
