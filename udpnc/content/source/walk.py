"""Goes through the named paths folder by folder, and lists what is to be sent."""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

from udpnc.content.files import file_id_of
from udpnc.content.format.entries import MAX_TIME_NS, NO_PARENT, Entry, EntryKind
from udpnc.content.format.refusals import MAX_PATH_BYTES, RESERVED_NAME
from udpnc.content.selection import Selection
from udpnc.content.source.following import Following
from udpnc.content.source.listing import Listing
from udpnc.content.source.opening import (
    Root,
    disturbed,
    has_true_size,
    opened_below,
    opened_root,
    sorted_names,
    unreadable,
)
from udpnc.content.warnings import Warnings
from udpnc.errors import ContentError, UsageError

if TYPE_CHECKING:
    from udpnc.content.source.filtering.rules import Rule

IsReady = Callable[[bytes, os.stat_result], bool]

_TIME_TROUBLE = "Cannot send a modification time outside the years 1678 to 2262, as that of"


class Folder(NamedTuple):
    number: int
    below: bytes
    """Its path below the root, with a final slash; empty for the root."""
    lineage: tuple[int, ...]
    """The file IDs from the root down to it."""


class Walk:
    def __init__(
        self,
        paths: Sequence[bytes],
        selection: Selection,
        stopped: Callable[[], bool],
        is_ready: IsReady | None,
    ) -> None:
        if selection.as_name is not None and len(paths) > 1:
            raise UsageError(f"{len(paths)} paths cannot all arrive as {selection.as_name!r}")
        self.listing, self.warnings = Listing(), Warnings()
        self.roots: list[Root] = []
        self.skipped: list[str] = []
        self.dead_links: dict[bytes, str] = {}
        """Those that were withheld, and why."""
        self.remarked: list[bytes] = []
        """The paths below their roots of all that is withheld, skipped or warned of."""
        self.has_followed = self.has_excluded = False
        self.selection = selection
        self.filter = None
        if selection.exclude or selection.include:
            from udpnc.content.source.filtering.rules import Filter

            self.filter = Filter(selection, paths)
        self._paths, self._stopped, self._is_ready = paths, stopped, is_ready
        self._root = Root(b"", 0, False, 0)
        self._folders: list[Folder] = []
        """Those of `_root` that are still to list."""
        self._following: Following | None = None

    def run(self) -> None:
        path = b""
        try:
            trees = []
            for path in self._paths:
                trees += self._add_root(path)
            for root in reversed(trees):
                path = root.path
                self._list_tree(root)
        except OSError as error:
            raise unreadable(path, error) from error

    def _add_root(self, path: bytes) -> list[Root]:
        """Returns it if it is a folder."""
        status, shown = os.stat(path), os.fsdecode(path)
        is_folder = stat.S_ISDIR(status.st_mode)
        if self.filter and self.filter.excludes_top(path, is_folder):
            self.has_excluded = True
            return []
        is_contents = is_folder and self.selection.contents
        root = Root(path, file_id_of(status), is_contents, len(self.listing))
        if is_contents:
            return [root]
        name = os.fsencode(self.selection.as_name or os.path.basename(os.path.abspath(path)))
        if not name:
            raise ContentError("/ has no name to arrive under; name the folders in it")
        entry = Entry(EntryKind.FOLDER, NO_PARENT, name, status.st_mode, status.st_mtime_ns)
        if is_folder:
            self.listing.add(entry, status)
        elif stat.S_ISBLK(status.st_mode):
            with open(path, "rb", buffering=0) as device:
                size = device.seek(0, os.SEEK_END)
            self.listing.add(
                entry._replace(kind=EntryKind.FILE, mode=0o600, size_bytes=size), status
            )
        elif stat.S_ISREG(status.st_mode) and has_true_size(path, status):
            self.listing.add_file(NO_PARENT, name, status)
        else:
            raise ContentError(
                f"{shown} has no fixed size; send it as a pipe: udpnc send - < {shown}"
            )
        if abs(status.st_mtime_ns) > MAX_TIME_NS:
            self.warnings.add(_TIME_TROUBLE, path)
        self.roots.append(root)
        return [root] * is_folder

    def _list_tree(self, root: Root) -> None:
        """Its root stays open, so that a symlink to it that is swapped cannot mix two trees."""
        if root.is_contents:
            self.roots.append(root := root._replace(first_entry=len(self.listing)))
        self._root, put_off = root, []
        self._folders = [
            Folder(NO_PARENT if root.is_contents else root.first_entry, b"", (root.file_id,))
        ]
        if self.selection.copy_links:
            self._following = Following(root.path, bool(self.filter))
        with opened_root(root) as top:
            while self._folders and not self._stopped():
                folder = self._folders.pop()
                if self._following and self._following.puts_off(folder.lineage, len(self.listing)):
                    put_off.append(folder)
                # The manifest refuses a longer one.
                elif len(folder.below) <= MAX_PATH_BYTES + 1:
                    self._list(top, folder)
                if self._following and not self._folders:
                    self._following.is_putting_off, self._folders, put_off = False, put_off, []

    def _list(self, top: int, folder: Folder) -> None:
        with self._opened(top, folder) as descriptor:
            for names in self._names_in(descriptor, folder):
                self._examine(descriptor, folder, names)
                if self._stopped():
                    return

    def _names_in(self, descriptor: int, folder: Folder) -> Iterator[list[bytes]]:
        return sorted_names(descriptor)

    @contextmanager
    def _opened(self, top: int, folder: Folder) -> Iterator[int]:
        try:
            with opened_below(top, folder.below.split(b"/")[:-1], bool(self._following)) as opened:
                yield opened
        except OSError as error:
            path = self._path(folder, b"").rstrip(b"/") or b"/"
            if error.errno == errno.ENOTDIR:
                raise disturbed(path, "was replaced") from None
            raise unreadable(path, error) from error

    def _path(self, folder: Folder, name: bytes) -> bytes:
        return self._root.path.rstrip(b"/") + b"/" + folder.below + name

    def _examine(self, descriptor: int, folder: Folder, names: Iterable[bytes]) -> None:
        patterns, is_ready, add_file = self.filter, self._is_ready, self.listing.add_file
        scope = patterns.scope(self._root.path, folder.below) if patterns else None
        prefix = self._path(folder, b"")
        for name in names:
            if name[:1] == b"." and RESERVED_NAME.fullmatch(name):
                continue
            rules = patterns.matching(scope, name) if patterns and scope else []
            # If possible it is not even looked at, since it may be a dead mount.
            if rules and not min(rules).folders_only and self._excludes(rules, False):
                continue
            try:
                status, problem = os.stat(name, dir_fd=descriptor, follow_symlinks=False), None
                if self._following:
                    self.has_followed |= stat.S_ISLNK(status.st_mode)
                    status, problem = self._following.follow(
                        descriptor, name, status, folder.lineage
                    )
                if rules and self._excludes(rules, stat.S_ISDIR(status.st_mode)):
                    continue
                if problem or (is_ready and not is_ready(prefix + name, status)):
                    self._withhold(folder, name, status, problem)
                    continue
                if not stat.S_ISREG(status.st_mode):
                    self._add_other(descriptor, folder, name, status)
                elif is_ready or os.access(name, os.R_OK, dir_fd=descriptor):
                    add_file(folder.number, name, status)
                else:
                    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
                if abs(status.st_mtime_ns) > MAX_TIME_NS:
                    self.warnings.add(_TIME_TROUBLE, prefix + name)
                    self.remarked.append(folder.below + name)
            except OSError as error:
                if not is_ready or error.errno != errno.ENOENT:
                    raise unreadable(prefix + name, error) from error
        self.listing.check_limits()

    def _excludes(self, rules: "list[Rule]", is_folder: bool) -> bool:
        excludes = self.filter is not None and self.filter.excludes(rules, is_folder)
        self.has_excluded |= excludes
        return excludes

    def _withhold(
        self, folder: Folder, name: bytes, status: os.stat_result, problem: str | None
    ) -> None:
        if problem:
            path = self._path(folder, name)
            if not self._is_ready:
                raise ContentError(f"{os.fsdecode(path)} {problem}; mend it, or --exclude it")
            self.dead_links[path] = problem
        self.listing.add(Entry(EntryKind.WITHHELD, folder.number, name), status)
        self.remarked.append(folder.below + name)

    def _add_other(
        self, descriptor: int, folder: Folder, name: bytes, status: os.stat_result
    ) -> None:
        common = folder.number, name, status.st_mode, status.st_mtime_ns
        if stat.S_ISDIR(status.st_mode):
            self._found_folder(folder, name, len(self.listing), file_id_of(status))
            self.listing.add(Entry(EntryKind.FOLDER, *common), status)
        elif stat.S_ISLNK(status.st_mode):
            target = os.readlink(name, dir_fd=descriptor)
            self.listing.add(Entry(EntryKind.SYMLINK, *common, target=target), status)
        else:
            self.skipped.append(os.fsdecode(self._path(folder, name)))
            self.remarked.append(folder.below + name)

    def _found_folder(self, parent: Folder, name: bytes, number: int, file_id: int) -> None:
        lineage = (*parent.lineage, file_id) if self._following else ()
        self._folders.append(Folder(number, parent.below + name + b"/", lineage))
