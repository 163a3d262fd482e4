"""Tells when a folder in use has something new to send, leaving out what is still being written."""

import errno
import fcntl
import os
import signal
import stat
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from udpnc.content.disk import opened
from udpnc.content.manifest import EntryKind
from udpnc.content.scan import Scan, scan

# What changes whenever a file does.
_Stamp = tuple[int, int, int, int]


def is_open_for_writing(path: bytes) -> bool:
    """Only the file's owner, or a holder of CAP_LEASE, can tell. To others it seems not to be."""
    try:
        with opened(path, os.O_RDONLY, None) as descriptor:
            # A writer that comes during the lease would end this process with SIGIO.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False


class Watcher:
    """A file is ready once it has looked the same for `settle_s`. No clock of a file is trusted."""

    def __init__(
        self,
        folder: Path,
        exclude: Sequence[str],
        settle_s: float,
        clock_s: Callable[[], float] = time.monotonic,
    ) -> None:
        self.unreadable: set[bytes] = set()
        self._folder = folder
        self._exclude = exclude
        self._settle_s = settle_s
        self._clock_s = clock_s
        # For each file, how it looked and since when; None once it was found ready.
        self._seen: dict[bytes, tuple[_Stamp, float | None]] = {}
        self._sent: dict[bytes, object] | None = None

    def look(self, stopped: Callable[[], bool] = lambda: False) -> tuple[Scan, bool]:
        """The folder as it is now, and whether hosts that have the last edition need this one."""
        before, self._seen, self.unreadable = self._seen, {}, set()
        now_s = self._clock_s()

        def is_ready(path: bytes, status: os.stat_result) -> bool:
            is_file, is_folder = stat.S_ISREG(status.st_mode), stat.S_ISDIR(status.st_mode)
            if (is_file or is_folder) and not os.access(path, os.R_OK | os.X_OK * is_folder):
                self.unreadable.add(path)
                return False
            if not is_file:
                return True
            stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            since_s = before[path][1] if path in before and before[path][0] == stamp else now_s
            settled = since_s is not None and now_s - since_s >= self._settle_s
            if settled and not is_open_for_writing(path):
                since_s = None
            self._seen[path] = stamp, since_s
            return since_s is None

        try:
            found = scan([self._folder], self._exclude, stopped, is_ready)
        except BaseException:
            self._seen = before | self._seen
            raise
        return found, self._note_news(found)

    def _note_news(self, found: Scan) -> bool:
        sent, listed = self._sent or {}, {}
        for entry, (path, _) in zip(found.manifest.entries, found.origins, strict=True):
            if entry.kind is EntryKind.WITHHELD:
                with suppress(KeyError):
                    listed[path] = sent[path]
            else:
                # A folder's time moves with every temporary file in it, which is no news.
                listed[path] = entry.kind, entry.mode, entry.target, self._seen.get(path)
        is_news, self._sent = listed != self._sent, listed
        return is_news
