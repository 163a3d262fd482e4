"""The plan's short cut for files that look right in every way, as most do in an update."""

import os
import stat
from collections.abc import Sequence

import numpy as np

from udpnc.content.files import stamp_of
from udpnc.content.format.entries import PERMISSION_BITS, EntryKind
from udpnc.content.format.positions import as_bits, as_flags
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.rules import Rules
from udpnc.content.store.staging.chunks import HeldChunks

_KIND_AND_PERMISSIONS = 0o170000 | PERMISSION_BITS


class UnchangedFiles:
    def __init__(
        self, tree: Tree, held: HeldChunks, rules: Rules, is_first: bool, has_leftovers: bool
    ) -> None:
        manifest = tree.manifest
        self._tree, self._held, self._is_first = tree, held, is_first
        may_be = manifest.kinds == EntryKind.FILE
        if is_first:
            may_be &= not has_leftovers
        else:
            may_be[held.positions.entries_of(np.flatnonzero(as_flags(~held.in_old)))] = False
        self._found = bytearray(len(manifest.entries))
        modes = (rules.file_modes(manifest.modes) | stat.S_IFREG) * may_be
        self._columns = modes.data, manifest.sizes.data, manifest.modified_ns.data

    def others(self, folder: int, numbers: Sequence[int]) -> list[int]:
        """Of a folder's entries, those that need a closer look. So does any that gives an error."""
        (modes, sizes, times_ns), others = self._columns, []
        name_of, remembered = self._tree.manifest.entries.name, self._held.remembered
        descriptor = self._tree.folder(folder)
        for number in numbers:
            try:
                old = modes[number] and os.lstat(name_of(number), dir_fd=descriptor)
            except OSError:
                old = 0
            if (
                not old
                or old.st_mtime_ns != times_ns[number]
                or old.st_size != sizes[number]
                or old.st_mode & _KIND_AND_PERMISSIONS != modes[number]
            ):
                others.append(number)
            elif self._is_first:
                remembered.note_old(number, old)
                self._found[number] = 1
            elif stamp_of(old) != remembered.old_stamps[number]:
                others.append(number)
        return others

    def finish(self) -> None:
        chunk_counts = np.diff(self._tree.manifest.first_chunks)
        self._held.doubt(as_bits(np.repeat(np.frombuffer(self._found, np.bool_), chunk_counts)))
        del self._columns, self._found
