"""Tells when a folder in use has something new to send, leaving out what is still being written."""

import math
import os
import stat
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from udpnc.content.files import stamp_of
from udpnc.content.format.entries import EntryKind
from udpnc.content.selection import Selection
from udpnc.content.source.scan import Scan, scan
from udpnc.content.source.writers import Writers
from udpnc.errors import ContentError

# A file that has not settled in so many times the settling time is said to keep changing.
_RESTLESS_SETTLES = 3


class _Sighting(NamedTuple):
    stamp: int
    since_s: float
    unready_since_s: float
    is_ready: bool = False


class Watcher:
    """A file is ready once it has looked the same for `settle_s`. No clock of a file is trusted."""

    def __init__(
        self,
        folder: Path,
        exclude: Sequence[str],
        settle_s: float,
        clock_s: Callable[[], float] = time.monotonic,
    ) -> None:
        self.stuck: dict[bytes, str] = {}
        """What is withheld for longer than it takes to settle, and why."""
        self.withhold_from_s = math.inf
        """Files that changed at this time or later are withheld, settled or not."""
        self._folder = folder
        self._exclude = exclude
        self._settle_s = settle_s
        self._clock_s = clock_s
        self._seen: dict[bytes, _Sighting] = {}
        self._listed: dict[bytes, object] = {}
        self._writers = Writers()
        self._root_inode: int | None = None
        self._has_news = False
        self._pause_until_s: float | None = None

    def look(self, stopped: Callable[[], bool] = lambda: False) -> tuple[Scan | None, bool]:
        """The folder as it is now, and whether hosts that have the last revision need this one.

        After the folder was swapped, or something went from it, there is nothing to offer until
        what came in its place has had time to settle. Receivers would otherwise delete first.
        """
        before, self._seen, self.stuck = self._seen, {}, {}
        self._writers.forget_processes()
        now_s = self._clock_s()
        try:
            found = scan(
                [self._folder],
                Selection(self._exclude),
                stopped,
                partial(self._is_ready, before, now_s),
            )
        except BaseException:
            self._seen = before | self._seen
            raise
        has_lost, root_inode = self._compare(found), found.top_inodes[0]
        if root_inode != self._root_inode or (has_lost and self._pause_until_s is None):
            self._pause_until_s = now_s + self._settle_s
        self._root_inode = root_inode
        # An unmounted disk looks like this, and receivers that delete would follow it.
        if not self._seen and not found.manifest.file_count:
            self._root_inode = None
            raise ContentError(f"{self._folder} has no files")
        if now_s < (self._pause_until_s or now_s):
            return None, False
        is_news, self._has_news, self._pause_until_s = self._has_news, False, None
        return found, is_news

    def _is_ready(
        self, before: dict[bytes, _Sighting], now_s: float, path: bytes, status: os.stat_result
    ) -> bool:
        is_file, is_folder = stat.S_ISREG(status.st_mode), stat.S_ISDIR(status.st_mode)
        if (is_file or is_folder) and not os.access(path, os.R_OK | os.X_OK * is_folder):
            self.stuck[path] = "this user may not read"
            return False
        if not is_file:
            return True
        stamp, seen = stamp_of(status), before.get(path)
        if not seen or seen.stamp != stamp:
            self._writers.learn_from(path, status.st_dev)
            unready_since_s = seen.unready_since_s if seen and not seen.is_ready else now_s
            seen = _Sighting(stamp, now_s, unready_since_s)
        if not seen.is_ready and now_s - seen.since_s >= self._settle_s:
            seen = seen._replace(is_ready=not self._writers.has_writer(path, status.st_dev))
            if not seen.is_ready:
                self.stuck[path] = "a program has open for writing"
        elif not seen.is_ready and (
            seen.since_s - seen.unready_since_s >= _RESTLESS_SETTLES * self._settle_s
        ):
            self.stuck[path] = "keeps changing"
        self._seen[path] = seen
        return seen.is_ready and seen.since_s < self.withhold_from_s

    def _compare(self, found: Scan) -> bool:
        """Note any news, and say whether something that was sent has gone."""
        before, self._listed = self._listed, {}
        for entry, (path, _) in zip(found.manifest.entries, found.origins, strict=True):
            if entry.kind is not EntryKind.WITHHELD:
                # A folder's time moves with every temporary file in it, which is no news.
                self._listed[path] = entry.kind, entry.mode, entry.target, self._seen.get(path)
                self._has_news |= self._listed[path] != before.get(path)
            elif path in before:
                # Hosts keep their older copy, and one that comes now gets none.
                self._listed[path] = None
        has_lost = bool(before.keys() - self._listed.keys())
        self._has_news |= has_lost
        return has_lost
