"""The frames of the stream, and a parser that takes them in pieces of any size.

A frame is a kind, a length, the BLAKE3 digest of its body, and the body. A zero byte between
frames is padding. The END frame's body is the digest of all the headers before it, so it vouches
for every frame and for their order.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from blake3 import blake3

from udpnc.errors import ContentError

CHUNK_BYTES = 1 << 20
MAX_MANIFEST_BYTES = 1024
DIGEST_BYTES = 32

_HEADER = struct.Struct(f"!BQI{DIGEST_BYTES}s")
FRAME_HEADER_BYTES = _HEADER.size


class FrameKind(IntEnum):
    MANIFEST = 1
    CHUNK = 2
    END = 3


_MAX_BODY_BYTES = {
    FrameKind.MANIFEST: MAX_MANIFEST_BYTES,
    FrameKind.CHUNK: CHUNK_BYTES,
    FrameKind.END: DIGEST_BYTES,
}


class FrameWriter:
    def __init__(self) -> None:
        self._headers_hash = blake3()

    def frame(self, kind: FrameKind, body: bytes, index: int = 0) -> list[bytes]:
        header = _HEADER.pack(kind, index, len(body), blake3(body).digest())
        self._headers_hash.update(header)
        return [header, body]

    def end(self) -> list[bytes]:
        return self.frame(FrameKind.END, self._headers_hash.digest())


class Piece(NamedTuple):
    """Part of a frame's body. The last piece is given out only if the whole body is sound."""

    kind: FrameKind
    number: int
    offset: int
    data: memoryview
    last: bool


class FrameParser:
    def __init__(self) -> None:
        self._headers_hash = blake3()
        self._header = bytearray()
        self._body_hash = blake3()
        self._body_offset = 0

    def feed(self, data: memoryview) -> Iterator[Piece]:
        while data:
            if len(self._header) < _HEADER.size:
                data = self._read_header(data)
                if len(self._header) < _HEADER.size:
                    return
            kind, index, length, digest = _HEADER.unpack(self._header)
            offset = self._body_offset
            body, data = data[: length - offset], data[length - offset :]
            self._body_hash.update(body)
            self._body_offset += len(body)
            last = self._body_offset == length
            if last:
                self._verify(FrameKind(kind), index, digest)
            yield Piece(FrameKind(kind), index, offset, body, last)

    def _read_header(self, data: memoryview) -> memoryview:
        while not self._header and data and data[0] == 0:
            ahead = bytes(data[:4096])
            data = data[len(ahead) - len(ahead.lstrip(b"\0")) :]
        wanted = _HEADER.size - len(self._header)
        self._header += data[:wanted]
        if len(self._header) == _HEADER.size:
            kind, _, length, _ = _HEADER.unpack(self._header)
            if length > _MAX_BODY_BYTES.get(kind, -1):
                raise damaged(f"a frame of kind {kind} claims {length} bytes")
        return data[wanted:]

    def _verify(self, kind: FrameKind, index: int, digest: bytes) -> None:
        if self._body_hash.digest() != digest:
            raise damaged(f"{kind.name.lower()} {index} does not match its BLAKE3 digest")
        if kind is FrameKind.END and (
            index or blake3(self._headers_hash.digest()).digest() != digest
        ):
            raise damaged("the frames do not match the closing BLAKE3 digest")
        self._headers_hash.update(self._header)
        self._header.clear()
        self._body_hash.reset()
        self._body_offset = 0


def damaged(detail: str) -> ContentError:
    return ContentError(f"the data arrived damaged ({detail}); send it again")
