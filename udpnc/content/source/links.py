"""Finds the symlinks that will not lead to the same thing on a receiver."""

import os
from typing import TYPE_CHECKING

import numpy as np

from udpnc.content.format.entries import NO_PARENT, EntryKind

if TYPE_CHECKING:
    from udpnc.content.source.scan import Scan

_TROUBLE = (
    "These symlinks lead out of what is sent, and may be dead on receivers; "
    "--copy-links sends what they lead to"
)
# Where a link can end, besides at an entry. One that is dead here too has lost nothing.
_OUTSIDE, _DEAD = -2, -3
# As in Linux.
_MAX_DEPTH = 40


def warn_of_links(found: "Scan") -> None:
    if not found.manifest.kind_counts[EntryKind.SYMLINK]:
        return
    links = _Links(found)
    # The destination itself stands only for a folder whose contents are sent.
    outside = (_OUTSIDE,) if found.is_contents else (_OUTSIDE, NO_PARENT)
    for number in np.flatnonzero(found.manifest.kinds == EntryKind.SYMLINK).data:
        if links.end_of(number) in outside:
            found.warnings.add(_TROUBLE, found.path(number))


class _Links:
    """Follows them through the manifest, as a receiver's kernel will through its copy."""

    def __init__(self, found: "Scan") -> None:
        self._found = found
        self._ends: dict[int, int] = {}
        """Of the links that others lead through."""

    def end_of(self, link: int, depth: int = 0) -> int:
        manifest = self._found.manifest
        at, target = manifest.parent(link), manifest.entries[link].target
        if target.startswith(b"/"):
            return _OUTSIDE
        for name in target.split(b"/"):
            if at in (_OUTSIDE, _DEAD) or name in (b"", b"."):
                continue
            if at != NO_PARENT and not manifest.is_folder(at):
                return _DEAD
            if name == b"..":
                at = _OUTSIDE if at == NO_PARENT else manifest.parent(at)
            elif (found := manifest.find(at, name)) is None:
                return _OUTSIDE if self._was_left_out(link, at, name) else _DEAD
            elif manifest.entries[found].kind is not EntryKind.SYMLINK:
                at = found
            else:
                if found not in self._ends and depth < _MAX_DEPTH:
                    self._ends[found] = _DEAD
                    self._ends[found] = self.end_of(found, depth + 1)
                at = self._ends.get(found, _DEAD)
        return at

    def _was_left_out(self, link: int, folder: int, name: bytes) -> bool:
        root, _ = self._found.locate(link)
        if folder == NO_PARENT and not root.is_contents:
            return True
        path = root.path if folder == NO_PARENT else self._found.path(folder)
        return os.path.lexists(os.path.join(path, name))
