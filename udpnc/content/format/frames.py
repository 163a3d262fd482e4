"""The frames of the stream, and a parser that takes them in pieces of any size.

A frame is a header, the BLAKE3 digest of that header and the body, and the body. A zero byte
between frames is padding. Each frame can be verified alone, so a receiver may start at any.
With a key, the sender's signature of the digest follows the body.

Release 1.0.0 fails on a kind that it does not know, but skips a part of the manifest that it is not
waiting for. So later kinds travel as such a part, with their kind in the top byte of its number.
"""

import struct
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import NamedTuple

from blake3 import blake3

from udpnc.errors import ContentError

CHUNK_BYTES = 1 << 20
# An encoding may add a little to a chunk's worth.
MAX_BODY_BYTES = CHUNK_BYTES + 1024
DIGEST_BYTES = 32

_HEADER = struct.Struct("!BBQII")
_HEAD_BYTES = _HEADER.size + DIGEST_BYTES

_SIGNATURE_BYTES = 64

Buffer = bytes | bytearray | memoryview
Signer = Callable[[bytes], bytes]
Verifier = Callable[[bytes, bytes], bool]
"""Says whether a signature is that of a digest."""


class FrameKind(IntEnum):
    MANIFEST = 1
    """Part `number` of the `count` parts of the manifest."""
    DATA = 2
    """`count` chunks from chunk `number` on."""
    DIGESTS = 3
    """The digests of `count` chunks from chunk `number` on."""
    ASK = 4
    """Question `number`: what do you still lack?"""
    END = 5
    """A pipe has ended, after `number` chunks."""
    MESSAGE = 6
    """Message `number` of a set of `count`."""
    OFFER = 16
    """Comes before the manifest. `number` has the flags of an `Offer`."""
    COPIES = 17
    """As DATA, but some chunks are given as the numbers of earlier ones."""
    LARGE_PIECES = 18
    """The ranges and digests of pieces, whose mean size is `number`."""
    SMALL_PIECES = 19
    PATCH = 20
    """The XOR of some ranges."""


_KINDS = {kind.value: kind for kind in FrameKind}
_FIRST_LATER_KIND, _LATER_KIND_SHIFT = FrameKind.OFFER, 56


class Frame(NamedTuple):
    kind: FrameKind
    number: int
    item_count: int = 0
    body: Buffer = b""
    encoding: int = 0
    body_digest: bytes | None = None
    """The BLAKE3 of the body alone, which the parser gets for nothing."""

    def pack(self, body_hasher: blake3 | None = None) -> list[Buffer]:
        """In parts, which saves joining them. The hasher has had the body, and is used up."""
        kind, number = self.kind, self.number
        if kind >= _FIRST_LATER_KIND:
            kind, number = FrameKind.MANIFEST, kind << _LATER_KIND_SHIFT | number
        header = _HEADER.pack(kind, self.encoding, number, self.item_count, len(self.body))
        # With the body first, BLAKE3 takes it in aligned blocks, which is faster.
        return [header + (body_hasher or blake3(self.body)).update(header).digest(), self.body]


def frame_bytes(body_bytes: int, is_signed: bool) -> int:
    return _HEAD_BYTES + body_bytes + _SIGNATURE_BYTES * is_signed


def signed(frame: list[Buffer], sign: Signer | None) -> list[Buffer]:
    return [*frame, sign(bytes(frame[0][-DIGEST_BYTES:]))] if sign else frame


def damaged(detail: str) -> ContentError:
    return ContentError(f"the data arrived damaged ({detail}); send it again")


class FrameParser:
    def __init__(self, verify: Verifier | None = None) -> None:
        self._verify = verify
        self._held = bytearray()

    def feed(self, data: memoryview) -> Iterator[Frame]:
        """Verified frames. A body is valid only until the next frame is asked for."""
        while data:
            if self._held:
                wanted_bytes = self._frame_bytes(self._held) - len(self._held)
                self._held += data[:wanted_bytes]
                data = data[wanted_bytes:]
                if len(self._held) == self._frame_bytes(self._held):
                    whole, self._held = self._held, bytearray()
                    yield self._verified(memoryview(whole))
            elif data[0] == 0:
                ahead = bytes(data[:4096])
                data = data[len(ahead) - len(ahead.lstrip(b"\0")) :]
            elif len(data) >= (whole_bytes := self._frame_bytes(data)):
                yield self._verified(data[:whole_bytes])
                data = data[whole_bytes:]
            else:
                self._held += data
                return

    def _frame_bytes(self, start: Buffer) -> int:
        """How long the frame is, as far as its first bytes tell."""
        if len(start) < _HEADER.size:
            return _HEADER.size
        kind, _, _, _, body_bytes = _HEADER.unpack_from(start)
        if kind > FrameKind.MESSAGE or body_bytes > MAX_BODY_BYTES:
            raise damaged(f"a frame of kind {kind} claims {body_bytes} bytes")
        return frame_bytes(body_bytes, bool(self._verify))

    def _verified(self, frame: memoryview) -> Frame:
        kind, encoding, number, item_count, body_bytes = _HEADER.unpack_from(frame)
        later_kind = number >> _LATER_KIND_SHIFT
        # A kind from a still later release stays a part of the manifest, and so is skipped.
        if kind == FrameKind.MANIFEST and later_kind >= _FIRST_LATER_KIND and later_kind in _KINDS:
            kind, number = later_kind, number - (later_kind << _LATER_KIND_SHIFT)
        what, end = f"{FrameKind(kind).name.lower()} {number}", _HEAD_BYTES + body_bytes
        body, digest = frame[_HEAD_BYTES:end], bytes(frame[_HEADER.size : _HEAD_BYTES])
        hasher = blake3(body)
        body_digest = hasher.digest()
        if hasher.update(frame[: _HEADER.size]).digest() != digest:
            raise damaged(f"{what} does not match its BLAKE3 digest")
        if self._verify and not self._verify(digest, bytes(frame[end:])):
            raise ContentError(f"refused {what}: the holder of sender.key did not sign it")
        return Frame(FrameKind(kind), number, item_count, body, encoding, body_digest)
