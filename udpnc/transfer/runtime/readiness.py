"""Says when a descriptor that is not ours can be used without blocking.

Its mode is shared with other processes, and uvloop would make it non-blocking. So the loop
watches an epoll that watches the descriptor.
"""

import asyncio
import select
from collections.abc import Callable


class Readiness:
    def __init__(self, descriptor: int, to_write: bool) -> None:
        self._loop = asyncio.get_running_loop()
        self._epoll = select.epoll()
        self.is_file = False
        """Then it is always ready."""
        try:
            self._epoll.register(descriptor, select.EPOLLOUT if to_write else select.EPOLLIN)
        except PermissionError:
            self.is_file = True

    @property
    def is_ready(self) -> bool:
        return self.is_file or bool(self._epoll.poll(0, 1))

    def watch(self, on_ready: Callable[[], object] | None) -> None:
        """It is called for as long as the descriptor is ready. None stops that."""
        if on_ready:
            self._loop.add_reader(self._epoll.fileno(), on_ready)
        else:
            self._loop.remove_reader(self._epoll.fileno())

    async def wait(self) -> None:
        """The loop gets a turn even if it is ready now."""
        ready = asyncio.Event()
        if self.is_file:
            self._loop.call_soon(ready.set)
        self.watch(ready.set)
        try:
            await ready.wait()
        finally:
            self.watch(None)

    def close(self) -> None:
        self.watch(None)
        self._epoll.close()
