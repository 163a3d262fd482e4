"""Cuts data into *pieces* where its content says, so that an insertion moves no other cut.

A piece's digest is short. It only finds a candidate, and the digest of the chunk decides.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from udpnc.content.format.frames import Buffer, Frame, FrameKind, damaged
from udpnc.content.format.ranges import Numbers, pack_edges, unpack_edges

_DIGEST = np.dtype("<i8")
_LEAST_MEAN_BYTES = {FrameKind.LARGE_PIECES: 1 << 16, FrameKind.SMALL_PIECES: 1 << 10}
_MOST_MEAN_BYTES = 1 << 20
# With more data than this, pieces grow, which bounds the lists. Small ones grow until they are a
# quarter of the large.
_WANTED_COUNT = {FrameKind.LARGE_PIECES: 1 << 19, FrameKind.SMALL_PIECES: 1 << 17}
_READ_BYTES = 4 << 20
# One list fits a frame, and the sender cuts no more before the receivers get to see it.
_MAX_LISTED, _MAX_LISTED_BYTES = 1 << 14, 32 << 20

Read = Callable[[int, int], Buffer]
"""Gets a position and a length. What it returns is shorter if the rest cannot be had."""


class Pieces(NamedTuple):
    starts: Numbers
    ends: Numbers
    digests: Numbers


def mean_bytes_for(kind: FrameKind, size_bytes: int) -> int:
    most_bytes = _MOST_MEAN_BYTES
    if kind is FrameKind.SMALL_PIECES:
        most_bytes = mean_bytes_for(FrameKind.LARGE_PIECES, size_bytes) // 4
    fitting_bytes = 1 << (size_bytes // _WANTED_COUNT[kind]).bit_length()
    return min(max(fitting_bytes, _LEAST_MEAN_BYTES[kind]), most_bytes)


def cut(read: Read, ranges: Iterable[tuple[int, int]], mean_bytes: int) -> Iterator[Pieces]:
    """Each range is cut by itself. The pieces come in lists that fit a frame."""
    edges: list[int] = []
    digests, listed_bytes = bytearray(), 0
    for start, data in _cut(read, ranges, mean_bytes):
        edges += start, start + len(data)
        digests += blake3(data).digest(_DIGEST.itemsize)
        listed_bytes += len(data)
        if len(edges) >= 2 * _MAX_LISTED or listed_bytes >= _MAX_LISTED_BYTES:
            yield _pieces(np.array(edges, np.int64), digests)
            edges, digests, listed_bytes = [], bytearray(), 0
    if edges:
        yield _pieces(np.array(edges, np.int64), digests)


def pieces_frame(kind: FrameKind, pieces: Pieces, mean_bytes: int) -> Frame:
    edges = np.column_stack((pieces.starts, pieces.ends)).ravel()
    return Frame(
        kind, mean_bytes, 0, pack_edges([edges]) + pieces.digests.astype(_DIGEST).tobytes()
    )


def read_pieces(frame: Frame, size_bytes: int) -> Pieces:
    (edges, *others), digests = unpack_edges(frame.body, 2 * _MAX_LISTED, size_bytes)
    fits = min(_LEAST_MEAN_BYTES.values()) <= frame.number <= _MOST_MEAN_BYTES
    if others or not fits or 2 * len(digests) != _DIGEST.itemsize * len(edges):
        raise damaged("a list of pieces cannot be read")
    return _pieces(edges, digests)


def _pieces(edges: Numbers, digests: Buffer) -> Pieces:
    return Pieces(edges[::2], edges[1::2], np.frombuffer(digests, _DIGEST).astype(np.int64))


def _cut(
    read: Read, ranges: Iterable[tuple[int, int]], mean_bytes: int
) -> Iterator[tuple[int, memoryview]]:
    from pyfastcdc import FastCDC

    chunker = FastCDC(mean_bytes)
    read_bytes = max(_READ_BYTES, 2 * chunker.max_size)
    for start, end in ranges:
        while start < end:
            data = read(start, min(read_bytes, end - start))
            goes_on = len(data) == read_bytes < end - start
            pieces = list(chunker.cut_buf(data)) if data else []
            # The last was cut by the end of the data, and not by its content.
            next_start = start + pieces.pop().offset if goes_on else end
            yield from ((start + piece.offset, piece.data) for piece in pieces)
            start = next_start
