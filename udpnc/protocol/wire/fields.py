"""The building blocks of control messages. Reading past the end raises `ProtocolError`."""

import struct
from enum import IntEnum
from typing import Any, TypeVar

from udpnc.errors import ProtocolError
from udpnc.protocol.wire.limits import MAX_SEQUENCE

_Code = TypeVar("_Code", bound=IntEnum)

_MAX_OPTION_BYTES = 255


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


class Reader:
    def __init__(self, data: bytes, offset: int = 0) -> None:
        self._data = data
        self._offset = offset

    def take(self, byte_count: int) -> bytes:
        start, self._offset = self._offset, self._offset + byte_count
        if self._offset > len(self._data):
            raise ProtocolError("the message is cut short")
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
        if self._offset == len(self._data):
            return 0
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
