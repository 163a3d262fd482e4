"""The building blocks of control messages. Reading past the end raises `ProtocolError`."""

import struct
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np
from bitarray import bitarray

from udpnc.coding.arrays import Bits
from udpnc.errors import ProtocolError
from udpnc.protocol.wire.limits import MAX_SEQUENCE

_Code = TypeVar("_Code", bound=IntEnum)

_MAX_OPTION_BYTES = 255
_AS_BITMAP, _AS_GAPS = 0, 1
# In a list of gaps, this byte skips as many ones and stands for no zero.
_LONG_GAP = 255
_FLAGS_OF_GAP = [b"\1" * gap + b"\0" * (gap < _LONG_GAP) for gap in range(_LONG_GAP + 1)]


def require(condition: bool, problem: str) -> None:
    if not condition:
        raise ProtocolError(problem)


def pack_text(text: str, max_bytes: int) -> bytes:
    """Text that is too long is cut, between characters."""
    data = text.encode(errors="backslashreplace")[:max_bytes].decode(errors="ignore").encode()
    return struct.pack("!H", len(data)) + data


def pack_option(tag: int, layout: str, value: int) -> bytes:
    """A field for the end of a message. Zero, which stands for unknown, takes no room."""
    return pack_bytes_option(tag, struct.pack(layout, value)) if value else b""


def pack_bytes_option(tag: int, data: bytes) -> bytes:
    """What is too long is left out, and so unknown."""
    return bytes([tag, len(data)]) + data if 0 < len(data) <= _MAX_OPTION_BYTES else b""


def pack_bits(bits: Bits) -> bytes:
    """A bitmap, or the gaps between the zeros, whichever is shorter."""
    flags = bits.tobytes()
    if flags.count(0) < len(flags) // 8:
        *runs, _ = map(len, flags.split(b"\0"))
        gaps = b"".join([b"\xff" * (run // _LONG_GAP) + bytes([run % _LONG_GAP]) for run in runs])
        if len(gaps) <= len(flags) // 8:
            return struct.pack("!HBH", len(flags), _AS_GAPS, len(gaps)) + gaps
    bitmap = to_bitmap(bits)
    return struct.pack("!HBH", len(flags), _AS_BITMAP, len(bitmap)) + bitmap


def to_bitmap(bits: Bits) -> bytes:
    bitmap = bitarray(endian="big")
    bitmap.pack(bits.tobytes())
    return bitmap.tobytes()


def from_bitmap(data: bytes) -> Bits:
    return np.frombuffer(bitarray(buffer=data, endian="big").unpack(), np.bool_)


class Reader:
    def __init__(self, data: bytes, offset: int = 0) -> None:
        self._data = data
        self._offset = offset

    def take(self, byte_count: int) -> bytes:
        start, self._offset = self._offset, self._offset + byte_count
        require(self._offset <= len(self._data), "the message is cut short")
        return self._data[start : self._offset]

    def unpack(self, layout: str) -> tuple[Any, ...]:
        try:
            fields = struct.unpack_from(layout, self._data, self._offset)
        except struct.error:
            raise ProtocolError("the message is cut short") from None
        self._offset += struct.calcsize(layout)
        return fields

    def code(self, codes: type[_Code]) -> _Code:
        try:
            return codes(self.take(1)[0])
        except ValueError as error:
            raise ProtocolError(str(error)) from None

    def text(self, max_bytes: int) -> str:
        (length,) = self.unpack("!H")
        require(length <= max_bytes, f"a text is longer than {max_bytes} bytes")
        return self.take(length).decode(errors="backslashreplace")

    def option(self, tag: int, layout: str) -> int:
        """One of the fields that follow, or 0. Whatever else is there is a later release's."""
        data = self.bytes_option(tag)
        return int(*struct.unpack(layout, data)) if len(data) == struct.calcsize(layout) else 0

    def bytes_option(self, tag: int) -> bytes:
        rest = self._data[self._offset :]
        while len(rest) >= 2:
            end = 2 + rest[1]
            if rest[0] == tag and end <= len(rest):
                return rest[2:end]
            rest = rest[end:]
        return b""

    def sequence_numbers(self, count: int) -> tuple[int, ...]:
        numbers = self.unpack(f"!{count}Q")
        require(max(numbers) < MAX_SEQUENCE, "a slot or packet number is too large")
        return numbers

    def bits(self, max_count: int) -> Bits:
        count, form, length = self.unpack("!HBH")
        require(count <= max_count, f"a bit list is longer than {max_count}")
        data = self.take(length)
        if form == _AS_BITMAP:
            require(length == (count + 7) // 8, "a bitmap has the wrong length")
            return from_bitmap(data)[:count]
        require(form == _AS_GAPS, "a bit list has an unknown form")
        flags = b"".join([_FLAGS_OF_GAP[gap] for gap in data])
        require(len(flags) <= count, "a bit list runs past its end")
        return np.frombuffer(flags.ljust(count, b"\1"), np.bool_)
