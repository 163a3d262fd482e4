"""The plan's short cut for files that look right in every way, as most do in an update."""

import os
import stat
from collections.abc import Iterator, Sequence

from udpnc.content.files import stamp_of
from udpnc.content.format.entries import PERMISSION_BITS, Entry, EntryKind
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.rules import Rules
from udpnc.content.store.staging.chunks import HeldChunks

_KIND_AND_PERMISSIONS = 0o170000 | PERMISSION_BITS
_FILE = EntryKind.FILE.value


class UnchangedFiles:
    def __init__(self, tree: Tree, held: HeldChunks, rules: Rules, is_first: bool) -> None:
        self._tree, self._held, self._rules, self._is_first = tree, held, rules, is_first
        self._modes: dict[int, int] = {}
        self._first_chunks = tree.manifest.first_chunks.data

    def others(self, folder: int, numbers: Sequence[int]) -> Iterator[int]:
        """Of a folder's entries, those that need a closer look. So does any that gives an error."""
        entries, first_chunks, modes = self._tree.manifest.entries, self._first_chunks, self._modes
        remembered, in_old, wants = self._held.remembered, self._held.in_old, self._held.wants
        descriptor = None
        for number in numbers:
            kind, _, mode, modified_ns, size_bytes, _ = entries.fields(number)
            first, end = first_chunks[number], first_chunks[number + 1]
            old = None
            if kind == _FILE and (self._is_first or in_old.find(0, first, end) < 0):
                try:
                    descriptor = self._tree.folder(folder) if descriptor is None else descriptor
                    old = os.lstat(entries.name(number), dir_fd=descriptor)
                except OSError:
                    pass
            if (
                not old
                or old.st_mtime_ns != modified_ns
                or old.st_size != size_bytes
                or old.st_mode & _KIND_AND_PERMISSIONS != (modes.get(mode) or self._mode_for(mode))
                or not (self._is_first or stamp_of(old) == remembered.old_stamps[number])
            ):
                yield number
                # The closer look may have closed it.
                descriptor = None
            elif self._is_first:
                remembered.note_old(number, old)
                wants.lacking[first:end], wants.doubtful[first:end] = 0, 1

    def _mode_for(self, sent: int) -> int:
        entry = Entry(EntryKind.FILE, 0, b"", sent & PERMISSION_BITS)
        return self._modes.setdefault(sent, stat.S_IFREG | self._rules.mode_of(entry))
