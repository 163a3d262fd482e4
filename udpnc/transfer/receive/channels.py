"""Carries data from a transfer to the caller's coroutines."""

import asyncio
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

from udpnc.errors import ContentError

_Item = TypeVar("_Item")

# Pieces of up to 1 MiB that may wait for the caller, before the transfer does.
_MAX_WAITING_PIECES = 4


class Channel(Generic[_Item]):
    """What a transfer has for `async for`. The end is raised again for every later call."""

    def __init__(self) -> None:
        self._items: asyncio.Queue[_Item | BaseException] = asyncio.Queue()
        self.on_emptied: Callable[[], object] | None = None

    @property
    def waiting_count(self) -> int:
        return self._items.qsize()

    def put(self, item: _Item) -> None:
        self._items.put_nowait(item)

    def end(self, error: BaseException | None = None) -> None:
        self._items.put_nowait(error or StopAsyncIteration())

    def abandon(self) -> None:
        """The caller has left."""

    def __aiter__(self) -> "Channel[_Item]":
        return self

    async def __anext__(self) -> _Item:
        item = await self._items.get()
        if isinstance(item, BaseException):
            self._items.put_nowait(item)
            raise item
        if self.on_emptied and self._items.empty():
            self.on_emptied()
        return item


class ChannelOutlet(Channel[bytes]):
    """The disk thread writes to it, and waits while the caller is behind."""

    def __init__(self) -> None:
        super().__init__()
        self._loop = asyncio.get_running_loop()
        self._room = threading.Semaphore(_MAX_WAITING_PIECES)
        self._abandoned = False

    def check_room(self, size_bytes: int) -> None:
        """That is the caller's affair."""

    def write(self, data: memoryview) -> None:
        self._room.acquire()
        if self._abandoned:
            raise ContentError("the program has stopped reading")
        self._loop.call_soon_threadsafe(self.put, bytes(data))

    def sync(self) -> None:
        """Keeping the data is the caller's affair."""

    def abandon(self) -> None:
        self._abandoned = True
        self._room.release()

    async def __anext__(self) -> bytes:
        piece = await super().__anext__()
        self._room.release()
        return piece
