"""A receiver's answer to the question of what it lacks."""

import struct
import zlib
from typing import NamedTuple

from bitarray import bitarray
from bitarray.util import ones, zeros

from udpnc.content.format.frames import CHUNK_BYTES, FrameKind
from udpnc.content.format.ranges import Ranges, pack_edges, unpack_edges
from udpnc.errors import ContentError

_HEADER = struct.Struct("!Q?")
_RANGE_KINDS = (FrameKind.LARGE_PIECES, FrameKind.SMALL_PIECES, FrameKind.PATCH)
_MAX_RANGES, _MAX_RANGES_PER_CHUNK = 1 << 17, 1 << 10
# Positions have 44 bits, so the steps between that many take fewer than four bytes each.
_MAX_PACKED_RANGE_BYTES = 10


class Wants(NamedTuple):
    """The bitmaps have one bit for each chunk."""

    lacking: bitarray
    """These are to come whole."""
    doubtful: bitarray
    """It may hold these, or parts of them, and needs their digests to check that."""
    kind: FrameKind | None = None
    """What it wants of `ranges`: pieces, or patches. None if it knows neither."""
    ranges: Ranges = Ranges()

    @classmethod
    def everything(cls, chunk_count: int, can_sync: bool = False) -> "Wants":
        kind = FrameKind.PATCH if can_sync else None
        return cls(ones(chunk_count, "big"), zeros(chunk_count, "big"), kind)

    @property
    def is_settled(self) -> bool:
        """It takes patches, and holds all that it does not ask for."""
        return self.kind is FrameKind.PATCH and not self.doubtful.any()


def pack_answer(question: int, wants: Wants | None) -> bytes:
    """None says that the manifest is lacking."""
    answer = _HEADER.pack(question, wants is not None)
    if wants:
        answer += zlib.compress(wants.lacking.tobytes() + wants.doubtful.tobytes())
    if wants and wants.kind:
        ranges = wants.ranges.coarsened(_max_ranges(len(wants.lacking)))
        answer += bytes([wants.kind]) + pack_edges([ranges.edges])
    return answer


def max_answer_bytes(chunk_count: int) -> int:
    """With room for bitmaps that zlib makes a little longer."""
    bitmap_bytes = chunk_count // 4 + chunk_count // 256
    return 1024 + bitmap_bytes + _MAX_PACKED_RANGE_BYTES * _max_ranges(chunk_count)


def unpack_answer(data: bytes, chunk_count: int) -> tuple[int, Wants | None]:
    bitmap_bytes, unpacker = (chunk_count + 7) // 8, zlib.decompressobj()
    try:
        question, has_manifest = _HEADER.unpack_from(data)
        if not has_manifest:
            return question, None
        bitmaps = unpacker.decompress(data[_HEADER.size :], 2 * bitmap_bytes + 1)
    except (struct.error, zlib.error) as error:
        raise ContentError(f"its answer cannot be read: {error}") from error
    if len(bitmaps) != 2 * bitmap_bytes:
        raise ContentError("its answer does not fit the manifest")
    bits, rest = bitarray(buffer=bitmaps, endian="big"), unpacker.unused_data
    wants = Wants(bits[:chunk_count], bits[8 * bitmap_bytes :][:chunk_count])
    if rest and rest[0] in _RANGE_KINDS:
        limits = 2 * _max_ranges(chunk_count), chunk_count * CHUNK_BYTES
        edges = unpack_edges(rest[1:], *limits)[0][0]
        wants = wants._replace(kind=FrameKind(rest[0]), ranges=Ranges.of(edges[::2], edges[1::2]))
    return question, wants


def _max_ranges(chunk_count: int) -> int:
    return min(_MAX_RANGES_PER_CHUNK * chunk_count, _MAX_RANGES)
