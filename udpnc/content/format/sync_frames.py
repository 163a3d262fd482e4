"""The frames that let a receiver build chunks from what it holds."""

import struct
from collections.abc import Sequence
from enum import IntFlag

import numpy as np

from udpnc.content.format.encoding import decoded_body, encoded_frame
from udpnc.content.format.frames import CHUNK_BYTES, Buffer, Frame, FrameKind, damaged
from udpnc.content.format.ranges import Ranges, pack_edges, unpack_edges

MAX_TERMS = 64
# With these the ranges and the data fit one frame.
MAX_PATCH_RANGES, MAX_PATCH_BYTES = 2048, CHUNK_BYTES - (40 << 10)
# A shorter chunk costs less than the mention of its twin.
MIN_COPIED_BYTES = 32
_COUNTS, _COPY = struct.Struct("!HH"), struct.Struct("!HI")


class Offer(IntFlag):
    """What a sender says before its manifest. That it does so shows that it knows these frames."""

    CHECKSUM = 1
    """Trust no remembered digest."""
    CONTENTS = 2
    """The entries at the top are those of one folder."""
    TELL_CHANGES = 4
    """Send a list of the changes before the result."""
    DRY_RUN = 8
    """Change nothing."""


def copies_frame(numbers: range, originals: dict[int, int], rest: Buffer, compress: bool) -> Frame:
    """`originals` has an earlier chunk for some of the numbers, and `rest` the others' data."""
    copies = [_COPY.pack(number - numbers.start, each) for number, each in originals.items()]
    head = _COUNTS.pack(len(numbers), len(copies)) + b"".join(copies)
    return _with_data(FrameKind.COPIES, numbers.start, head, rest, compress)


def read_copies(frame: Frame, chunk_count: int) -> tuple[range, dict[int, int], memoryview]:
    body = memoryview(frame.body)
    try:
        count, copy_count = _COUNTS.unpack_from(body)
        data_at = _COUNTS.size + _COPY.size * copy_count
        copies = _COPY.iter_unpack(body[_COUNTS.size : data_at])
    except struct.error as error:
        raise damaged("a list of copies cannot be read") from error
    numbers = range(frame.number, frame.number + count)
    originals = {frame.number + index: original for index, original in copies}
    if numbers.stop > chunk_count or any(
        number not in numbers or original >= number for number, original in originals.items()
    ):
        raise damaged(f"chunk {frame.number} is not in the manifest")
    return numbers, originals, decoded_body(frame._replace(body=body[data_at:]))


def patch_frame(terms: Sequence[Ranges], data: Buffer, compress: bool) -> Frame:
    """The terms are equally long, and `data` is the XOR of their bytes."""
    head = pack_edges([term.edges for term in terms])
    return _with_data(FrameKind.PATCH, 0, head, data, compress)


def read_patch(frame: Frame, size_bytes: int) -> tuple[list[Ranges], memoryview]:
    lists, rest = unpack_edges(frame.body, 2 * MAX_PATCH_RANGES, size_bytes)
    data = decoded_body(frame._replace(body=rest))
    terms = [Ranges.of(edges[::2], edges[1::2]) for edges in lists[: MAX_TERMS + 1]]
    if len(terms) > MAX_TERMS or any(term.size_bytes != len(data) for term in terms):
        raise damaged("a patch does not fit its ranges")
    return terms, data


def xor_into(total: bytearray, data: Buffer) -> None:
    mixed = np.frombuffer(total, np.uint8)
    mixed ^= np.frombuffer(data, np.uint8)


def _with_data(kind: FrameKind, number: int, head: bytes, data: Buffer, compress: bool) -> Frame:
    frame = encoded_frame(kind, number, 0, data, compress)
    return frame._replace(body=b"".join((head, frame.body)))
