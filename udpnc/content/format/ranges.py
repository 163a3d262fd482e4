"""Sets of positions, kept as ranges, and their form on the wire."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from udpnc.content.format.frames import Buffer, damaged

Numbers = NDArray[np.int64]

_LENGTH_BYTES = 4
_NUMBER = np.dtype(">i8")


class Ranges:
    __slots__ = ("edges",)

    def __init__(self, edges: ArrayLike = ()) -> None:
        self.edges: Numbers = np.asarray(edges, np.int64)
        """The start and the end of each range. They rise, so no two ranges touch."""

    @classmethod
    def of(cls, starts: ArrayLike, ends: ArrayLike) -> Self:
        """These may overlap, and come in any order."""
        rises, falls = np.sort(np.asarray(starts, np.int64)), np.sort(np.asarray(ends, np.int64))
        is_first = np.ones(len(rises), np.bool_)
        is_first[1:] = rises[1:] > falls[:-1]
        pairs = np.column_stack((rises[is_first], falls[np.roll(is_first, -1)]))
        return cls(pairs[pairs[:, 0] < pairs[:, 1]].ravel())

    @classmethod
    def union(cls, sets: Sequence["Ranges"]) -> Self:
        edges = np.concatenate([each.edges for each in sets] or [cls().edges])
        return cls.of(edges[::2], edges[1::2])

    @property
    def starts(self) -> Numbers:
        return self.edges[::2]

    @property
    def ends(self) -> Numbers:
        return self.edges[1::2]

    @property
    def size_bytes(self) -> int:
        return int((self.ends - self.starts).sum())

    def __len__(self) -> int:
        return len(self.edges) // 2

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self.starts.data, self.ends.data, strict=True)

    def __or__(self, other: "Ranges") -> "Ranges":
        return Ranges.union([self, other])

    def __and__(self, other: "Ranges") -> "Ranges":
        return self._where(other, True)

    def __sub__(self, other: "Ranges") -> "Ranges":
        return self._where(other, False)

    def holds(self, positions: Numbers) -> NDArray[np.bool_]:
        return (np.searchsorted(self.edges, positions, "right") & 1).astype(np.bool_)

    def meets(self, starts: Numbers, ends: Numbers) -> NDArray[np.bool_]:
        """For each of those ranges, whether any of it is in here."""
        edges_before = np.searchsorted(self.edges, starts, "right")
        return self.holds(starts) | np.less(edges_before, np.searchsorted(self.edges, ends, "left"))

    def first(self, size_bytes: int) -> "Ranges":
        totals = np.cumsum(self.ends - self.starts)
        if (last := int(np.searchsorted(totals, size_bytes))) == len(self):
            return self
        return self & Ranges([0, self.ends[last] - (totals[last] - size_bytes)])

    def coarsened(self, max_ranges: int) -> "Ranges":
        """With its narrowest gaps filled, if it has more ranges than that."""
        if len(self) <= max_ranges:
            return self
        gaps = self.edges[1:-1].reshape(-1, 2)
        widest = np.sort(np.argsort(gaps[:, 0] - gaps[:, 1], kind="stable")[: max_ranges - 1])
        return Ranges(np.concatenate((self.edges[:1], gaps[widest].ravel(), self.edges[-1:])))

    def _where(self, other: "Ranges", is_in_other: bool) -> "Ranges":
        edges = np.sort(np.concatenate((self.edges, other.edges)), kind="stable")
        is_inside = self.holds(edges) & (other.holds(edges) == is_in_other)
        return Ranges(edges[np.diff(is_inside, prepend=False)])


def pack_edges(lists: Sequence[Numbers]) -> bytes:
    """Each list has starts and ends by turns, and never falls."""
    counted = [np.concatenate(([len(each)], np.diff(each, prepend=0))) for each in lists]
    numbers = np.concatenate(counted).astype(_NUMBER)
    # Byte by byte, so that all the leading zeros lie together.
    packed = zlib.compress(numbers.view(np.uint8).reshape(-1, 8).T.tobytes())
    return len(packed).to_bytes(_LENGTH_BYTES) + packed


def unpack_edges(data: Buffer, max_edges: int, end: int) -> tuple[list[Numbers], memoryview]:
    """The lists, none of which goes beyond `end`, and what follows them."""
    view, unpacker = memoryview(data), zlib.decompressobj()
    rest_at = _LENGTH_BYTES + int.from_bytes(view[:_LENGTH_BYTES])
    try:
        # Each list has a count beside its edges.
        columns = unpacker.decompress(view[_LENGTH_BYTES:rest_at], 8 * (max_edges + 256))
    except zlib.error as error:
        raise damaged(f"a list of ranges cannot be read: {error}") from error
    if not unpacker.eof or not columns or len(columns) % 8:
        raise damaged("a list of ranges has the wrong length")
    rows = np.frombuffer(columns, np.uint8).reshape(8, -1).T.copy()
    numbers, lists = rows.view(_NUMBER).ravel().astype(np.int64), []
    while len(numbers):
        count = int(numbers[0])
        if count % 2 or not 0 <= count < len(numbers):
            raise damaged("a list of ranges has the wrong length")
        steps, numbers = numbers[1 : count + 1], numbers[count + 1 :]
        lists.append(edges := np.cumsum(steps))
        if ((steps < 0) | (steps > end) | (edges > end)).any():
            raise damaged("a range is not in the manifest")
    return lists, view[rest_at:]
