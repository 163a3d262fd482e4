"""Carries a receiver's requests to the sender: whole, in order, and one part at a time.

A request is whatever the application wants to say, such as which chunks it lacks. Most have
one part.
"""

import math
from collections import deque

from udpnc.protocol.retry import Retry
from udpnc.protocol.wire.from_receiver import Request
from udpnc.protocol.wire.limits import MAX_REQUEST_PART_BYTES


class RequestWriter:
    def __init__(self, token: int) -> None:
        self.retry = Retry(math.inf)
        self._token = token
        self._next_part = 0
        self._parts: deque[Request] = deque()
        self._waiting: bytes | None = None

    @property
    def is_idle(self) -> bool:
        return not self._parts

    def write(self, data: bytes, now_s: float) -> None:
        """It replaces an earlier request that has not begun to leave."""
        self._waiting = data
        if not self._parts:
            self._advance(now_s)

    def next_part(self, now_s: float) -> Request | None:
        return self._parts[0] if self.retry.fire(now_s) else None

    def confirm(self, part_count: int, now_s: float) -> None:
        if self._parts and self._parts[0].part < part_count:
            self._parts.popleft()
            self._advance(now_s)

    def _advance(self, now_s: float) -> None:
        if not self._parts and self._waiting is not None:
            data, self._waiting = self._waiting, None
            for start in range(0, max(len(data), 1), MAX_REQUEST_PART_BYTES):
                end = start + MAX_REQUEST_PART_BYTES
                part = Request(self._token, self._next_part, end >= len(data), data[start:end])
                self._parts.append(part)
                self._next_part += 1
        self.retry = Retry(now_s if self._parts else math.inf)
