"""Learns from inotify which names in a tree have changed, or that it cannot."""

import errno
import logging
import os
from contextlib import suppress
from typing import Any

from inotify_simple import flags

from udpnc.content import file_systems
from udpnc.content.source.inotify import OVERFLOW, add_watch, open_queue

_EVENTS = (
    (flags.MODIFY | flags.ATTRIB | flags.CLOSE_WRITE)
    | (flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO)
    | flags.EXCL_UNLINK
)
_SEEN_BY_THIS_KERNEL = file_systems.LOCAL_WITH_CTIME + file_systems.IN_MEMORY + file_systems.FAT
_REASONS = {
    errno.ENOSPC: "there are too few inotify watches; raise fs.inotify.max_user_watches",
    errno.EMFILE: "no inotify instance is free; raise fs.inotify.max_user_instances",
}


class Changes:
    """Paths are below the tree's root. Those of folders end in a slash, but the root's is empty."""

    def __init__(self, root: bytes) -> None:
        self.is_blind = False
        """Only listing everything will show what has changed."""
        self._shown = os.fsdecode(root)
        self._queue: Any = None
        self._folders: dict[int, tuple[bytes, ...]] = {}
        """By watch. A folder that is mounted twice, or was moved, has several paths."""
        self._doubtful: set[int] = set()
        self._told: set[str] = set()

    @property
    def descriptor(self) -> int | None:
        """It is readable when there is something to `take`."""
        return int(self._queue.fileno()) if self._queue else None

    def watch(self, descriptor: int, below: bytes) -> None:
        """Call it before the folder is listed."""
        if self.is_blind:
            return
        if file_systems.type_of(descriptor) not in _SEEN_BY_THIS_KERNEL:
            self.give_up("its file system may be changed without this host's knowing")
            return
        try:
            self._queue = self._queue or open_queue(self)
            watch = add_watch(self._queue, descriptor, _EVENTS)
        except OSError as error:
            self.give_up(_REASONS.get(error.errno or 0, f"inotify failed: {error.strerror}"))
            return
        if below not in (paths := self._folders.get(watch, ())):
            self._folders[watch] = (*paths, below)

    def start_over(self) -> None:
        """Every folder is about to be watched anew; `drop_unused` then ends the other watches."""
        self._doubtful.update(self._folders)
        self._folders = {}

    def drop_unused(self) -> None:
        for watch in self._doubtful - self._folders.keys():
            with suppress(OSError):
                self._queue.rm_watch(watch)
        self._doubtful = set()

    def take(self) -> set[bytes] | None:
        """What has changed since the last call, or None if anything may have."""
        if not self._queue:
            return None
        changed = set[bytes]()
        for watch, events, _, name in self._queue.read(timeout=0):
            if watch == OVERFLOW:
                self._tell(
                    f"Changes came faster than they could be noted, so listing {self._shown}"
                )
                return None
            paths = self._folders.get(watch, ())
            if name:
                changed.update(path + os.fsencode(name) for path in paths)
            elif paths and events & flags.IGNORED:
                # The folder is gone, and a new one may have its name and even its inode.
                changed.update(path[:-1] for path in self._folders.pop(watch))
            elif b"" in paths:
                changed.add(b"")
        return None if b"" in changed else changed

    def give_up(self, reason: str) -> None:
        self._tell(f"Listing {self._shown} again and again to find changes, since {reason}")
        self.is_blind = True
        self.close()

    def close(self) -> None:
        if self._queue:
            self._queue.close()
        self._queue, self._folders, self._doubtful = None, {}, set()

    def _tell(self, words: str) -> None:
        if words not in self._told:
            self._told.add(words)
            logging.getLogger("udpnc").warning("%s", words)
