"""Lists what is in the paths to be sent, without reading any of it."""

import os
from array import array
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from udpnc.content.format.entries import NO_PARENT
from udpnc.content.format.manifest import Manifest
from udpnc.content.selection import Selection
from udpnc.content.source.links import warn_of_links
from udpnc.content.source.opening import Root, opened_below, opened_root
from udpnc.content.source.opening import disturbed as disturbed
from udpnc.content.source.opening import unreadable as unreadable
from udpnc.content.source.walk import IsReady, Walk
from udpnc.content.warnings import Warnings
from udpnc.errors import ContentError

_EVERYTHING = Selection()


class Scan(NamedTuple):
    manifest: Manifest
    roots: list[Root]
    """In the order of their first entries."""
    skipped: list[str]
    """Sockets, FIFOs and devices inside folders."""
    readable_from_s: float
    """Until then, by `time.monotonic`, a file could change and keep its stamp."""
    warnings: Warnings
    stamps: "array[int]"
    """By entry; 0 for all but regular files. A block device's changes cannot be seen."""
    file_ids: "array[int]"
    follows_links: bool
    exclusions: bytes
    """Packed, for receivers that delete."""

    @classmethod
    def of(cls, walk: Walk, manifest: Manifest) -> "Scan":
        listing = walk.listing
        return cls(
            *(manifest, walk.roots, walk.skipped, listing.readable_from_s, walk.warnings),
            *(listing.stamps, listing.file_ids, walk.selection.copy_links),
            walk.filter.exclusions(_folders_of(walk.roots, manifest), walk.warnings)
            if walk.filter
            else b"",
        )

    @property
    def is_contents(self) -> bool:
        """What is in a folder arrives without the folder."""
        return any(root.is_contents for root in self.roots)

    def path(self, entry: int) -> bytes:
        root, names = self.locate(entry)
        return b"/".join([root.path.rstrip(b"/"), *names]) if names else root.path

    @contextmanager
    def opened_folder(self, number: int) -> Iterator[int | None]:
        """None for `NO_PARENT`, whose entries can come from several places."""
        if number == NO_PARENT:
            yield None
            return
        root, names = self.locate(number)
        with opened_root(root) as top, opened_below(top, names, self.follows_links) as folder:
            yield folder

    def open_file(self, entry: int, folder: int | None) -> int:
        """`folder` is what `opened_folder` gave for its parent."""
        # Without O_NONBLOCK, a FIFO that has taken the file's place would hang this.
        flags = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY
        if folder is not None:
            flags |= 0 if self.follows_links else os.O_NOFOLLOW
            return os.open(self.manifest.entries.name(entry), flags, dir_fd=folder)
        root, _ = self.locate(entry)
        if not root.is_contents:
            return os.open(root.path, flags)
        with opened_root(root) as top:
            return self.open_file(entry, top)

    def status(self, entry: int, folder: int | None) -> os.stat_result:
        """Of what `open_file` would open."""
        if folder is None:
            return os.stat(self.path(entry))
        name = self.manifest.entries.name(entry)
        return os.stat(name, dir_fd=folder, follow_symlinks=self.follows_links)

    def locate(self, number: int) -> tuple[Root, list[bytes]]:
        """Its root, and the names that lead from there to it."""
        names, top = [], 0
        while number != NO_PARENT:
            names.append(self.manifest.entries.name(number))
            top, number = number, self.manifest.parent(number)
        root = self.roots[bisect_right(self.roots, top, key=attrgetter("first_entry")) - 1]
        return root, names[::-1][0 if root.is_contents else 1 :]


def scan(
    paths: Sequence[Path],
    selection: Selection = _EVERYTHING,
    stopped: Callable[[], bool] = lambda: False,
    is_ready: IsReady | None = None,
) -> Scan:
    """A symlink is followed only if it is one of `paths`, or `selection` says so.

    `is_ready` is for folders in use. What it does not pass is withheld, and files may vanish.
    """
    walk = Walk(list(map(os.fsencode, paths)), selection, stopped, is_ready)
    walk.run()
    if walk.has_excluded and not walk.listing:
        raise ContentError("--exclude leaves nothing to send; check its patterns")
    if not walk.listing:
        raise ContentError(f"there is nothing to send in {', '.join(map(str, paths))}")
    found = Scan.of(walk, Manifest(walk.listing.finish()))
    if walk.filter:
        walk.filter.warn(found.warnings)
    warn_of_links(found)
    return found


def _folders_of(roots: list[Root], manifest: Manifest) -> list[tuple[bytes, bytes]]:
    """The path of each that was named, and the name under which it arrives."""
    return [
        (root.path, b"" if root.is_contents else manifest.entries.name(root.first_entry))
        for root in roots
        if root.is_contents or manifest.is_folder(root.first_entry)
    ]
