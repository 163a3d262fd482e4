"""Turns the packets of a live stream into what is passed on, and counts all that is not.

What the reader has not taken waits in a backlog, which is bounded in time and in bytes.
"""

from abc import ABC, abstractmethod
from collections import deque
from heapq import heappop, heappush
from typing import Generic, TypeVar

from udpnc.content.format.frames import damaged
from udpnc.content.format.live_packets import (
    END_OF_STREAM,
    ENDS_RECORD,
    MAX_RECORD_BYTES,
    OPEN_LINE,
    STARTS_RECORD,
    Missed,
    Packet,
)
from udpnc.content.format.message_set import Message

MAX_BACKLOG_BYTES = 32 << 20
# What keeping an item costs, beside its data.
_ITEM_BYTES = 200
_MAX_PIECE_BYTES = 1 << 16

_Waiting = TypeVar("_Waiting")
_Item = TypeVar("_Item")


class Playout(ABC, Generic[_Waiting, _Item]):
    def __init__(self, start_position: int, max_lag_s: float) -> None:
        self.start_position = start_position
        """The first byte or message that is due to this receiver."""
        self.max_lag_s = max_lag_s
        self.missed = 0
        self.passed_bytes = self.passed_items = 0
        self.has_ended = False
        """The end of the stream has come, and all before it that ever will."""
        self._now_s = 0.0
        self._early: list[tuple[int, Packet]] = []
        self._backlog: deque[tuple[float, int, _Waiting]] = deque()
        self._backlog_bytes = 0

    @property
    def is_empty(self) -> bool:
        return not self._backlog

    def take(self, packets: list[tuple[int, Packet]], final_packet: float, now_s: float) -> None:
        """Verified packets, by number. No more will come below `final_packet`."""
        self._now_s = now_s
        for number, packet in packets:
            self._take_at_once(number, packet)
        while self._early and self._early[0][0] < final_packet:
            _, packet = heappop(self._early)
            if not self.has_ended:
                self._take_in_order(packet)
                self.has_ended = bool(packet.flags & END_OF_STREAM)

    def drop_the_late(self, now_s: float) -> None:
        """Call it when the reader has had its chance."""
        while self._backlog and (
            self._backlog[0][0] < now_s - self.max_lag_s or self._backlog_bytes > MAX_BACKLOG_BYTES
        ):
            self._drop(self._pop())

    @abstractmethod
    def next_item(self) -> _Item | None: ...

    def _take_at_once(self, number: int, packet: Packet) -> None:
        heappush(self._early, (number, packet))

    @abstractmethod
    def _take_in_order(self, packet: Packet) -> None: ...

    @abstractmethod
    def _drop(self, waiting: _Waiting) -> None: ...

    def _push(self, waiting: _Waiting, size_bytes: int) -> None:
        self._backlog.append((self._now_s, size_bytes + _ITEM_BYTES, waiting))
        self._backlog_bytes += size_bytes + _ITEM_BYTES

    def _pop(self) -> _Waiting:
        _, size_bytes, waiting = self._backlog.popleft()
        self._backlog_bytes -= size_bytes
        return waiting


class BytePlayout(Playout[Packet, bytes]):
    """A record is passed on whole, unless it is a line that was written in parts."""

    def __init__(self, start_position: int, max_lag_s: float) -> None:
        super().__init__(start_position, max_lag_s)
        self._parts: list[Packet] = []
        self._arrived_position = self._passed_position = start_position
        self._seeks_boundary = True
        self._is_line_open = False

    def next_item(self) -> bytes | None:
        pieces, size_bytes = [], 0
        while self._backlog and size_bytes < _MAX_PIECE_BYTES:
            piece = self._pop()
            self._skip_to(piece.position)
            if self._seeks_boundary and self._is_line_open:
                pieces.append(b"\n")
                self._is_line_open = False
            if self._seeks_boundary and not piece.flags & STARTS_RECORD:
                self._pass_over(piece)
                continue
            self._seeks_boundary, self._is_line_open = False, bool(piece.flags & OPEN_LINE)
            pieces.append(piece.data)
            size_bytes += len(piece.data)
            self._passed_position += len(piece.data)
        self.passed_bytes += size_bytes
        return b"".join(pieces) or None

    def _take_in_order(self, packet: Packet) -> None:
        if packet.position < self._arrived_position:
            return
        if packet.position > self._arrived_position:
            self._parts.clear()
        self._arrived_position = packet.position + len(packet.data)
        self._parts.append(packet)
        first = self._parts[0]
        if self._arrived_position - first.position > MAX_RECORD_BYTES:
            raise damaged(f"the record at byte {first.position} is too long")
        if packet.flags & (ENDS_RECORD | OPEN_LINE | END_OF_STREAM):
            flags = first.flags & STARTS_RECORD | packet.flags & OPEN_LINE
            data = b"".join(each.data for each in self._parts)
            self._push(Packet(flags, first.position, data), len(data))
            self._parts.clear()

    def _drop(self, waiting: Packet) -> None:
        self._skip_to(waiting.position + len(waiting.data))

    def _pass_over(self, piece: Packet) -> None:
        if self._passed_position == self.start_position:
            # The rest of the record during which it joined was never due to it.
            self.start_position = self._passed_position = piece.position + len(piece.data)
        else:
            self._drop(piece)

    def _skip_to(self, position: int) -> None:
        if position > self._passed_position:
            self.missed += position - self._passed_position
            self._passed_position, self._seeks_boundary = position, True


class MessagePlayout(Playout[Message | Missed, Message | Missed]):
    def __init__(self, start_position: int, max_lag_s: float, in_order: bool) -> None:
        super().__init__(start_position, max_lag_s)
        self._in_order = in_order
        self._next_number = start_position
        self._parts: dict[int, dict[int, bytes]] = {}
        self._part_counts: dict[int, int] = {}
        # What fell out of the backlog, as ranges that are joined when they touch.
        self._stop_of: dict[int, int] = {}
        self._start_of: dict[int, int] = {}

    def next_item(self) -> Message | Missed | None:
        if self._stop_of:
            start = min(self._stop_of)
            del self._start_of[stop := self._stop_of.pop(start)]
            return Missed(range(start, stop))
        item = self._pop() if self._backlog else None
        if isinstance(item, Message):
            self.passed_bytes += len(item.data)
            self.passed_items += 1
        return item

    def _take_at_once(self, number: int, packet: Packet) -> None:
        """A whole message waits for its turn as one packet, numbered as its last."""
        position = packet.position
        if packet.flags & END_OF_STREAM:
            super()._take_at_once(number, packet)
            return
        if position < self._next_number:
            return
        parts = self._parts.setdefault(position, {})
        parts[packet.part] = packet.data
        if packet.flags & ENDS_RECORD:
            self._part_counts[position] = packet.part + 1
        if len(parts) != self._part_counts.get(position):
            # So that a message of which no more comes is forgotten in its turn.
            super()._take_at_once(number, Packet(0, position))
            return
        del self._parts[position], self._part_counts[position]
        data = b"".join(parts[each] for each in sorted(parts))
        if not self._in_order:
            self._push(Message(position, data), len(data))
        whole = Packet(ENDS_RECORD, position, data if self._in_order else b"")
        super()._take_at_once(number - packet.part + len(parts) - 1, whole)

    def _take_in_order(self, packet: Packet) -> None:
        if packet.position > self._next_number:
            self._push(Missed(range(self._next_number, packet.position)), 0)
            self.missed += packet.position - self._next_number
            self._next_number = packet.position
            for number in [each for each in self._parts if each < packet.position]:
                del self._parts[number]
                self._part_counts.pop(number, None)
        if packet.flags & ENDS_RECORD and packet.position == self._next_number:
            self._next_number += 1
            if self._in_order:
                self._push(Message(packet.position, packet.data), len(packet.data))

    def _drop(self, waiting: Message | Missed) -> None:
        if isinstance(waiting, Message):
            self.missed += 1
            waiting = Missed(range(waiting.number, waiting.number + 1))
        start = self._start_of.pop(waiting.numbers.start, waiting.numbers.start)
        stop = self._stop_of.pop(waiting.numbers.stop, waiting.numbers.stop)
        self._stop_of[start], self._start_of[stop] = stop, start
