"""Keeps a walk that follows symlinks out of loops, and out of links that multiply."""

import errno
import os
import stat
from contextlib import suppress

from udpnc.content.files import file_id_of
from udpnc.content.format.manifest import MAX_ENTRIES, check_entry_count

# A pattern can leave out more under a folder's other name, so the forecast may be too high.
_ALLOWANCE_FOR_PATTERNS = 100
_DEAD_LINKS = {
    errno.ENOENT: "is a symlink that leads nowhere",
    errno.ENOTDIR: "is a symlink that leads nowhere",
    errno.ELOOP: "is a symlink in a loop",
    errno.EACCES: "is a symlink to where this user may not look",
}


class Following:
    """A folder that is met again is put off, so that its size counts before it is listed again."""

    def __init__(self, root: bytes, has_patterns: bool) -> None:
        self.is_putting_off = True
        self._limit = MAX_ENTRIES * (_ALLOWANCE_FOR_PATTERNS if has_patterns else 1)
        self._above_root: set[int] = set()
        path = os.path.realpath(root)
        while path != b"/":
            with suppress(OSError):
                self._above_root.add(file_id_of(os.stat(path := os.path.dirname(path))))
        self._entered: list[tuple[int, int]] = []
        """The folders that are being listed, and the count of entries before each."""
        self._sizes: dict[int, int] = {}
        self._put_off_count = 0

    def follow(
        self, folder: int, name: bytes, status: os.stat_result, lineage: tuple[int, ...]
    ) -> tuple[os.stat_result, str | None]:
        """The status of what it leads to, and why that cannot be sent."""
        if stat.S_ISLNK(status.st_mode):
            try:
                status = os.stat(name, dir_fd=folder)
            except OSError as error:
                if error.errno not in _DEAD_LINKS:
                    raise
                return status, _DEAD_LINKS[error.errno]
        loops = (file_id := file_id_of(status)) in lineage or file_id in self._above_root
        return status, "leads to a folder that holds it, in a loop" if loops else None

    def puts_off(self, lineage: tuple[int, ...], listed_count: int) -> bool:
        """Call it for each folder, depth first. `lineage` has the IDs from the root down to it."""
        if not self.is_putting_off:
            return False
        count = listed_count + self._put_off_count
        while len(self._entered) >= len(lineage):
            file_id, count_before = self._entered.pop()
            self._sizes[file_id] = count - count_before
        if (size := self._sizes.get(lineage[-1])) is None:
            self._entered.append((lineage[-1], count))
            return False
        self._put_off_count += size
        if count + size > self._limit:
            check_entry_count(count + size)
        return True
