"""Looks for the sender's pieces in the bases."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from udpnc.content.format.manifest import Chunk
from udpnc.content.format.pieces import Pieces, cut
from udpnc.content.format.positions import Positions
from udpnc.content.format.ranges import Numbers, Ranges
from udpnc.content.store.reuse.bases import Bases

# Some 100 MB at the peak. Pieces beyond it are not looked for, and so are sent.
_MAX_PIECES = 1 << 21
_NOT_FOUND = -1


class PieceList:
    """What the sender has listed of the ranges that were asked for."""

    def __init__(self, wanted: Ranges) -> None:
        self._wanted = wanted
        self._mean_bytes = 0
        self._lists: list[Pieces] = []
        self._count = 0

    def add(self, pieces: Pieces, mean_bytes: int) -> None:
        if mean_bytes != self._mean_bytes:
            self._mean_bytes, self._lists, self._count = mean_bytes, [], 0
        is_wanted = self._wanted.meets(pieces.starts, pieces.ends)
        if is_wanted.any() and self._count < _MAX_PIECES:
            self._lists.append(Pieces(*(column[is_wanted] for column in pieces)))
            self._count += len(self._lists[-1].starts)

    def covers(self, missing: Ranges) -> bool:
        listed = Ranges.union([Ranges.of(each.starts, each.ends) for each in self._lists])
        return self._count >= _MAX_PIECES or not (self._wanted & missing) - listed

    def find(self, bases: Bases, within: Ranges, missing: Ranges) -> tuple["Found", Ranges]:
        """Those that are missing and in the bases; and the parts of the bases that matched none."""
        needed = [(each, missing.meets(each.starts, each.ends)) for each in self._lists]
        digests = np.unique(_joined([each.digests[chosen] for each, chosen in needed]))
        sources, unmatched = np.full(len(digests), _NOT_FOUND), []
        left = len(digests)
        for ours in cut(bases.read, within, self._mean_bytes) if left else ():
            places = np.minimum(np.searchsorted(digests, ours.digests), len(digests) - 1)
            is_match = digests[places] == ours.digests
            unmatched.append(Ranges.of(ours.starts[~is_match], ours.ends[~is_match]))
            is_match &= sources[places] == _NOT_FOUND
            sources[places[is_match]] = ours.starts[is_match]
            if not (left := left - len(np.unique(places[is_match]))):
                break
        runs = [_runs(each, chosen, digests, sources) for each, chosen in needed if chosen.any()]
        return Found(bases, runs), Ranges.union(unmatched)


class Found:
    def __init__(self, bases: Bases, runs: list[Numbers]) -> None:
        """Each row has a start and an end in the transfer, and a start in the bases."""
        self._bases, self._runs = bases, runs

    def parts(self, positions: Positions) -> Iterator[tuple[Chunk, bytes]]:
        for runs in self._runs:
            for start, end, source in runs.tolist():
                for part in positions.parts([(start, end)]):
                    yield (
                        part,
                        self._bases.read(source, part.size_bytes).ljust(part.size_bytes, b"\0"),
                    )
                    source += part.size_bytes


def _joined(arrays: list[Numbers]) -> Numbers:
    return np.concatenate(arrays or [np.empty(0, np.int64)])


def _runs(pieces: Pieces, chosen: NDArray[np.bool_], digests: Numbers, sources: Numbers) -> Numbers:
    """The pieces that were found. Neighbours are joined where they are neighbours there too."""
    found = sources[np.searchsorted(digests, pieces.digests[chosen])]
    starts, ends, found = (
        each[found != _NOT_FOUND] for each in (pieces.starts[chosen], pieces.ends[chosen], found)
    )
    is_first = np.ones(len(starts), np.bool_)
    is_first[1:] = (starts[1:] != ends[:-1]) | (np.diff(found) != np.diff(starts))
    return np.column_stack((starts[is_first], ends[np.roll(is_first, -1)], found[is_first]))
