"""What the cache knows of a destination's old files, and what it is to learn of the new."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from bitarray.util import zeros

from udpnc.content.cache.database import DigestCache, cache_folder
from udpnc.content.cache.table import DigestTable
from udpnc.content.cache.trust import Trust
from udpnc.content.files import file_id_of, stamp_of
from udpnc.content.format.entries import NO_PARENT
from udpnc.content.store.disk.access import may
from udpnc.content.store.disk.tree import Tree

_ENTRIES_PER_RECALL = 1 << 13


def _cache_for(tree: Tree, deletes_at_top: bool = False) -> DigestCache:
    """None is kept within what arrives, as that must end as the sender has it."""
    if not (folder := cache_folder()) or tree.manifest.is_pipe:
        return DigestCache(None)
    below = os.path.relpath(os.path.realpath(folder), os.path.realpath(tree.shown(NO_PARENT)))
    top = os.fsencode(below.partition("/")[0])
    is_inside = below == "." or tree.manifest.find(NO_PARENT, top) is not None
    is_inside |= deletes_at_top and top != b".."
    return DigestCache(None if is_inside else folder)


def _is_ours_to_read(status: os.stat_result) -> bool:
    return bool(status.st_mode & stat.S_IRUSR) and status.st_uid == os.geteuid()


class Remembered:
    """Files are given by the number of their entry."""

    def __init__(self, tree: Tree, digests: DigestTable) -> None:
        count = len(tree.manifest.entries)
        self.is_believed = True
        # Unlike an `array`, these take no memory until they are written.
        self.old_stamps = np.zeros(count, np.int64).data
        """0 says that there is no such file."""
        self._file_ids = np.zeros(count, np.int64).data
        self._tree, self._manifest, self._digests = tree, tree.manifest, digests
        self._cache, self._trust = _cache_for(tree), Trust()
        self._recalled = zeros(count // _ENTRIES_PER_RECALL + 1)
        self._was_read, self._may_hide_writes = zeros(count), zeros(count)

    def close(self) -> None:
        self._cache.close()

    def keep_out_of_destination(self) -> None:
        """All that the sender does not have is going to be deleted from it."""
        self._cache.close()
        self._cache = _cache_for(self._tree, deletes_at_top=True)

    def note_old(self, entry: int, status: os.stat_result) -> None:
        self.old_stamps[entry], self._file_ids[entry] = stamp_of(status), file_id_of(status)

    def recall(self, first_entry: int, last_entry: int) -> None:
        """Put the old files' digests in the table, before the sender's take their place."""
        for block in range(
            first_entry // _ENTRIES_PER_RECALL, last_entry // _ENTRIES_PER_RECALL + 1
        ):
            if self.is_believed and not self._recalled[block]:
                self._recalled[block], start = 1, block * _ENTRIES_PER_RECALL
                ids, stamps = (
                    np.frombuffer(x, np.int64) for x in (self._file_ids, self.old_stamps)
                )
                entries = np.flatnonzero(stamps[start : start + _ENTRIES_PER_RECALL]) + start
                self._digests.recall(
                    self._cache, self._manifest, entries.astype(np.int64), ids, stamps
                )

    def before_reading(self, entry: int, descriptor: int) -> None:
        if not self._was_read[entry]:
            self._was_read[entry] = self._may_hide_writes[entry] = 1
            self._may_hide_writes[entry] = not self._trust.before_reading(descriptor)

    def distrust(self, entry: int) -> None:
        """The old file is not what it was taken for."""
        self._may_hide_writes[entry] = 1
        self._cache.forget(self._file_ids[entry])

    def note_difference(self, entry: int) -> None:
        """If the cache was not asked, it may say otherwise, and this transfer may not end."""
        if not self.is_believed and self.old_stamps[entry]:
            self.distrust(entry)

    def note_unchanged(self, actions: bytearray, unchanged: tuple[int, ...]) -> None:
        """At the end, of the files whose action is one of those."""
        for entry in (self._was_read & ~self._may_hide_writes).search(1):
            if actions[entry] in unchanged:
                self._remember(entry, self._file_ids[entry], self.old_stamps[entry])

    def note_installed(self, entry: int) -> None:
        sent = self._manifest.entries[entry]
        with suppress(OSError):
            if (
                sent.size_bytes
                and (status := self._tree.status(entry))
                and (status.st_size, status.st_mtime_ns) == (sent.size_bytes, sent.modified_ns)
                and self._trust.after_installing(folder := self._tree.folder_of(entry), status)
                # The next version could not be built from a copy that we may not read.
                and (_is_ours_to_read(status) or may(os.R_OK, sent.name, folder))
            ):
                self._remember(entry, file_id_of(status), stamp_of(status))

    @contextmanager
    def while_updating(self, entry: int, descriptor: int) -> Iterator[None]:
        """A new mode or time gives a file that stays another stamp."""
        stamp = self.old_stamps[entry] * (not self._may_hide_writes[entry])
        is_as_checked = stamp and stamp_of(os.fstat(descriptor)) == stamp
        yield
        if is_as_checked:
            self.note_installed(entry)

    def _remember(self, entry: int, file_id: int, stamp: int) -> None:
        self._cache.remember(file_id, stamp, self._digests.joined(self._manifest.chunks_of(entry)))
