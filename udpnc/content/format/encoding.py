"""Makes a frame's body smaller: blocks of zeros are left out, and the rest may be compressed."""

import functools
import struct
from collections.abc import Iterator

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from udpnc.content.format.frames import (
    CHUNK_BYTES,
    MAX_BODY_BYTES,
    Buffer,
    Frame,
    FrameKind,
    damaged,
)

# The usual block of a file system, and so the least hole.
BLOCK_BYTES = 4096

_WITHOUT_ZEROS, _ZSTD = 1, 2
_LENGTH = struct.Struct("!I")
# The fastest ordinary level keeps up with a gigabit link.
_ZSTD_LEVEL = 1


def _whole_blocks(data: Buffer) -> NDArray[np.uint64]:
    words = np.frombuffer(data, np.uint64, len(data) // BLOCK_BYTES * BLOCK_BYTES // 8)
    return words.reshape(-1, BLOCK_BYTES // 8)


def _filled_blocks(data: Buffer) -> NDArray[np.bool_]:
    """For each whole block, whether it has anything but zeros."""
    blocks = _whole_blocks(data)
    # In most data the first word settles it.
    filled: NDArray[np.bool_] = blocks[:, 0] != 0
    if not filled.all():
        filled[~filled] = blocks[~filled].any(axis=1)
    return filled


def is_blank(data: Buffer) -> bool:
    return not any(data[:8]) and not np.frombuffer(data, np.uint8).any()


@functools.lru_cache(maxsize=2)
def digest_of_zeros(size_bytes: int) -> bytes:
    return blake3(bytes(size_bytes)).digest()


def digest_of(data: Buffer) -> bytes:
    return digest_of_zeros(len(data)) if is_blank(data) else blake3(data).digest()


def filled_runs(data: Buffer) -> Iterator[tuple[int, int]]:
    """The start and end of each stretch that has to be written; the rest can stay a hole."""
    if len(data) < BLOCK_BYTES or (filled := _filled_blocks(data)).all():
        yield 0, len(data)
        return
    edges = np.flatnonzero(np.diff(filled, prepend=False, append=[True, False])) * BLOCK_BYTES
    for start, end in edges.reshape(-1, 2).tolist():
        if start < len(data):
            yield start, min(end, len(data))


def encoded_frame(
    kind: FrameKind, number: int, item_count: int, data: Buffer, compress: bool
) -> Frame:
    body, encoding = data, 0
    filled = _filled_blocks(data)
    if not filled.all():
        tail = data[len(filled) * BLOCK_BYTES :]
        kept = _whole_blocks(data)[filled].tobytes()
        body = b"".join((_LENGTH.pack(len(data)), np.packbits(filled).tobytes(), kept, tail))
        encoding |= _WITHOUT_ZEROS
    if compress:
        import zstandard

        smaller = zstandard.compress(body, _ZSTD_LEVEL)
        if len(smaller) < len(body):
            body, encoding = smaller, encoding | _ZSTD
    return Frame(kind, number, item_count, body, encoding)


def decoded_body(frame: Frame) -> memoryview:
    body = frame.body
    if frame.encoding & ~(_WITHOUT_ZEROS | _ZSTD):
        raise damaged(f"unknown encoding {frame.encoding}")
    if frame.encoding & _ZSTD:
        body = _decompressed(body)
    if frame.encoding & _WITHOUT_ZEROS:
        body = _with_zeros(memoryview(body))
    if len(body) > CHUNK_BYTES:
        raise damaged("a frame holds more than a chunk's worth")
    return memoryview(body)


def _decompressed(body: Buffer) -> bytes:
    import zstandard

    try:
        if not 0 <= zstandard.frame_content_size(body) <= MAX_BODY_BYTES:
            raise damaged("compressed data claims too large a size")
        return zstandard.decompress(body)
    except zstandard.ZstdError as error:
        raise damaged(str(error)) from error


def _with_zeros(body: memoryview) -> Buffer:
    length = int.from_bytes(body[: _LENGTH.size])
    block_count, tail_bytes = divmod(length, BLOCK_BYTES)
    start = _LENGTH.size + (block_count + 7) // 8
    bits = np.unpackbits(np.frombuffer(body[_LENGTH.size : start], np.uint8))
    filled = bits[:block_count].view(np.bool_)
    end = start + BLOCK_BYTES * int(filled.sum())
    if length > CHUNK_BYTES or len(body) != end + tail_bytes:
        raise damaged("the list of empty blocks does not fit the data")
    data = bytearray(length)
    _whole_blocks(data)[filled] = _whole_blocks(body[start:end])
    data[length - tail_bytes :] = body[end:]
    return data
