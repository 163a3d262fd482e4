"""Cuts a live source into packets, at the boundaries of its records where it can."""

from typing import Literal

from udpnc.content.format.live_packets import (
    END_OF_STREAM,
    ENDS_RECORD,
    OPEN_LINE,
    STARTS_RECORD,
    Packet,
)

# The most that is fed at a time. Unless lines were asked for, a longer one is not taken for text.
MAX_WRITE_BYTES = 1 << 16


class RecordCutter:
    """Records are lines, or have a size. Unless told, they are lines in text and else writes."""

    def __init__(self, record: Literal["lines"] | int | None) -> None:
        self.position = 0
        """That of the next byte to be cut."""
        self._size_bytes = 0 if record is None or isinstance(record, str) else int(record)
        self._guesses = record is None
        self._has_lines = record == "lines"
        self._is_binary = self._has_ended = False
        self._line_bytes = MAX_WRITE_BYTES
        self._data, self._start = b"", 0
        self._is_at_boundary = True

    def feed(self, data: bytes) -> None:
        """Once `cut` has given None. No data is the end."""
        self._data, self._start, self._has_ended = self._data[self._start :] + data, 0, not data
        if self._guesses and not self._is_binary:
            self._is_binary = b"\0" in data
            tail_bytes = len(data) - 1 - data.rfind(b"\n")
            self._line_bytes = tail_bytes + self._line_bytes * (tail_bytes == len(data))
            self._has_lines = not self._is_binary and self._line_bytes < MAX_WRITE_BYTES

    def cut(self, room_bytes: int) -> Packet | None:
        start, left_bytes = self._start, len(self._data) - self._start
        count = min(left_bytes, room_bytes)
        if not count:
            return None
        whole_bytes = self._bytes_to_boundary(count)
        flags = STARTS_RECORD * self._is_at_boundary
        if whole_bytes > 0:
            count, flags = whole_bytes, flags | ENDS_RECORD
        elif self._has_lines:
            flags |= OPEN_LINE * (count == left_bytes)
        elif count < room_bytes and not self._has_ended:
            # Receivers pass on only whole records, so this may as well wait here for its rest.
            return None
        packet = Packet(flags, self.position, self._data[start : start + count])
        self._start, self.position = start + count, self.position + count
        self._is_at_boundary = whole_bytes > 0
        return packet

    def _bytes_to_boundary(self, count: int) -> int:
        """To the last one within so many, and at most 0 if there is none.

        The rest of a record goes alone, since a latecomer passes over all of that packet.
        """
        start, size_bytes = self._start, self._size_bytes
        if size_bytes:
            if not self._is_at_boundary:
                count = min(count, size_bytes)
            return count - (self.position + count) % size_bytes
        if self._has_lines:
            find = self._data.rfind if self._is_at_boundary else self._data.find
            return find(b"\n", start, start + count) + 1 - start
        return count * (start + count == len(self._data))

    def last_packet(self) -> Packet:
        return Packet(END_OF_STREAM, self.position)


def message_packet(number: int, data: bytes, start: int, part: int, room_bytes: int) -> Packet:
    """The one that begins at this byte of the message."""
    flags = STARTS_RECORD * (not part) | ENDS_RECORD * (start + room_bytes >= len(data))
    return Packet(flags, number, data[start : start + room_bytes], part)
