"""Has the kernel tell which files were written to on this host."""

import weakref
from typing import Any

from udpnc.content.files import LIBC

MODIFIED, CLOSED_BY_WRITER = 0x2, 0x8
# Watches come out of an allowance that all of a user's programs share.
_MAX_WATCHES = 4096
OVERFLOW = -1


def open_queue(owner: object) -> Any:
    """An `INotify`, which is closed with its owner at the latest."""
    # Most transfers need none, and it takes a while to load.
    import inotify_simple

    # It would start ldconfig to look for the C library, which a small host may not have.
    inotify_simple._libc = LIBC
    queue = inotify_simple.INotify()
    weakref.finalize(owner, queue.close)
    return queue


def add_watch(queue: Any, descriptor: int, events: int) -> int:
    """On what is open, since its path may lead elsewhere by now."""
    return int(queue.add_watch(f"/proc/self/fd/{descriptor}", events))


class Inotify:
    def __init__(self) -> None:
        self._queue: Any = None
        self._watch_count = 0
        self._fired: set[int] = set()

    def watch(self, file: int, events: int) -> int | None:
        """None if no watch is to be had."""
        if self._watch_count >= _MAX_WATCHES:
            return None
        self._watch_count += 1
        try:
            self._queue = self._queue or open_queue(self)
            return add_watch(self._queue, file, events)
        except OSError:
            return None

    def has_fired(self, watch: int) -> bool:
        self._fired.update(event.wd for event in self._queue.read(timeout=0))
        return watch in self._fired or OVERFLOW in self._fired
