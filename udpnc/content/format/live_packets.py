"""The packets of a live stream. Each can be verified and placed, whatever else is missing.

A packet holds whole records, or a part of one. Its digest covers its number and its position in
the stream, so none can be moved, repeated or left out unnoticed. With a key, the signature of the
digest takes the digest's place.
"""

import struct
from typing import NamedTuple

from blake3 import blake3

from udpnc.content.format.frames import CHUNK_BYTES, Signer, Verifier, damaged
from udpnc.errors import ContentError

MAX_RECORD_BYTES = CHUNK_BYTES
# Flags. An open line is passed on at once, and is ended with a newline if the rest is missed.
STARTS_RECORD, ENDS_RECORD, OPEN_LINE, END_OF_STREAM = 1, 2, 4, 8

_HEADER = struct.Struct("!HBQH")
_MAX_POSITION = 1 << 62
_CHECK_BYTES, _SIGNATURE_BYTES = 8, 64
# It keeps these digests apart from those of frames, which the same key signs.
_DOMAIN = b"udpnc 1 live packet".ljust(32, b"\0")


class Packet(NamedTuple):
    flags: int
    position: int
    """That of its first byte in the stream, or the number of its message."""
    data: bytes = b""
    part: int = 0
    """Its number within a message."""

    def pack(self, number: int, sign: Signer | None) -> bytes:
        body = _HEADER.pack(len(self.data), self.flags, self.position, self.part) + self.data
        digest = _digest(number, body)
        return body + (sign(digest) if sign else digest[:_CHECK_BYTES])


def overhead_bytes(is_signed: bool) -> int:
    return _HEADER.size + (_SIGNATURE_BYTES if is_signed else _CHECK_BYTES)


def unpack(number: int, payload: bytes, verify: Verifier | None) -> Packet:
    length, flags, position, part = _HEADER.unpack_from(payload.ljust(_HEADER.size, b"\0"))
    end = _HEADER.size + length
    digest = _digest(number, payload[:end])
    if verify and not verify(digest, payload[end : end + _SIGNATURE_BYTES]):
        raise ContentError(f"refused packet {number}: the holder of sender.key did not sign it")
    if not verify and payload[end : end + _CHECK_BYTES] != digest[:_CHECK_BYTES]:
        raise damaged(f"packet {number} does not match its BLAKE3 digest")
    if position >= _MAX_POSITION or not (length or flags & (ENDS_RECORD | END_OF_STREAM)):
        raise damaged(f"packet {number} has no place in a stream")
    return Packet(flags, position, payload[_HEADER.size : end], part)


def _digest(number: int, body: bytes) -> bytes:
    return blake3(number.to_bytes(8) + body, key=_DOMAIN).digest()


class Missed(NamedTuple):
    """Messages that expired, or that this receiver was too far behind to get."""

    numbers: range
