"""Walks the paths to be sent, and lists what is in them without reading any of it."""

import errno
import os
import stat
import time
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from udpnc.content.files import file_id_of, hash64, stamp_of
from udpnc.content.format.entries import MAX_TIME_NS, NO_PARENT, Entry, EntryKind
from udpnc.content.format.manifest import RESERVED_NAME, Manifest, check_entry_count
from udpnc.content.patterns import matches
from udpnc.content.selection import Selection
from udpnc.content.warnings import Warnings
from udpnc.errors import ContentError
from udpnc.shortages import remedy_for

_REMEDIES = {
    errno.ENOENT: "check the path",
    errno.ENOTDIR: "check the path",
    errno.EACCES: "run as a user who may read it, or --exclude it",
}
_CHECK_DISK = "check the file and its disk"
_STAT_BLOCK_BYTES = 512
# File times move in steps: of the kernel's tick, or of up to 2 s where they have no fractions.
_FINE_STEP_S, _COARSE_STEP_S = 0.02, 2.0

_EVERYTHING = Selection()

IsReady = Callable[[bytes, os.stat_result], bool]


class Origin(NamedTuple):
    path: bytes
    stamp: int = 0
    """Of a file, or the identity of a top folder. A block device's changes cannot be seen."""


class Scan(NamedTuple):
    manifest: Manifest
    origins: list[Origin]
    skipped: list[str]
    """Sockets, FIFOs and devices inside folders."""
    top_inodes: list[int]
    readable_from_s: float
    """Until then, by `time.monotonic`, a file could change and keep its stamp."""
    warnings: Warnings
    stamps: "array[int]"
    """By entry; 0 for all but regular files."""
    file_ids: "array[int]"

    def path(self, entry: int) -> bytes:
        return self.origins[entry].path

    @contextmanager
    def opened_folder(self, number: int) -> Iterator[int | None]:
        """None for the paths that were named, which alone may be symlinks."""
        if number == NO_PARENT:
            yield None
            return
        names: list[bytes] = []
        while (entry := self.manifest.entries[number]).parent != NO_PARENT:
            names.append(entry.name)
            number = entry.parent
        with opened_top(self.origins[number]) as top, opened_below(top, names[::-1]) as folder:
            yield folder

    def open_file(self, entry: int, folder: int | None) -> int:
        """`folder` is what `opened_folder` gave for its parent."""
        # Without O_NONBLOCK, a FIFO that has taken the file's place would hang this.
        flags = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY
        if folder is None:
            return os.open(self.path(entry), flags)
        return os.open(self.manifest.entries[entry].name, flags | os.O_NOFOLLOW, dir_fd=folder)


def unreadable(path: bytes, error: OSError) -> ContentError:
    remedy = remedy_for(error.errno) or _REMEDIES.get(error.errno or 0, _CHECK_DISK)
    return ContentError(f"cannot read {os.fsdecode(path)}: {error.strerror}; {remedy}")


def disturbed(path: bytes, how: str) -> ContentError:
    return ContentError(
        f"{os.fsdecode(path)} {how} while it was sent; send again once it is stable"
    )


def _entry(
    path: bytes, folder: int | None, name: bytes, parent: int, status: os.stat_result
) -> Entry | None:
    common = (parent, name, stat.S_IMODE(status.st_mode), status.st_mtime_ns)
    if stat.S_ISDIR(status.st_mode):
        return Entry(EntryKind.FOLDER, *common)
    if stat.S_ISLNK(status.st_mode):
        return Entry(EntryKind.SYMLINK, *common, target=os.readlink(path, dir_fd=folder))
    if stat.S_ISREG(status.st_mode):
        if not os.access(path, os.R_OK, dir_fd=folder):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        stored_bytes = min(status.st_size, status.st_blocks * _STAT_BLOCK_BYTES)
        return Entry(EntryKind.FILE, *common, status.st_size, stored_bytes)
    return None


def _top_entry(path: bytes, status: os.stat_result) -> Entry:
    name = os.path.basename(os.path.abspath(path))
    shown = os.fsdecode(path)
    if stat.S_ISBLK(status.st_mode):
        with open(path, "rb", buffering=0) as device:
            size_bytes = device.seek(0, os.SEEK_END)
        return Entry(EntryKind.FILE, NO_PARENT, name, 0o600, status.st_mtime_ns, size_bytes)
    entry = _entry(path, None, name, NO_PARENT, status)
    if entry and entry.kind is EntryKind.FILE and not entry.size_bytes:
        # Files such as those in /proc claim to be empty, and are not.
        with open(path, "rb", buffering=0) as file:
            entry = None if file.read(1) else entry
    if entry is None:
        raise ContentError(f"{shown} has no fixed size; send it as a pipe: udpnc send - < {shown}")
    if not name:
        raise ContentError("/ has no name to arrive under; name the folders in it")
    return entry


def scan(
    paths: Sequence[Path],
    selection: Selection = _EVERYTHING,
    stopped: Callable[[], bool] = lambda: False,
    is_ready: IsReady | None = None,
) -> Scan:
    """A symlink is followed only if it is one of `paths`.

    `is_ready` is for folders in use. What it does not pass is withheld, and files may vanish.
    """
    walk = _Walk(selection.exclude, stopped, is_ready)
    try:
        for path in map(os.fsencode, paths):
            walk.add_top(path)
        while walk.folders and not stopped():
            walk.list_next_tree()
    except OSError as error:
        raise unreadable(walk.path, error) from error
    if not walk.entries:
        raise ContentError("--exclude leaves nothing to send; check its patterns")
    return walk.result()


def _identity_of(status: os.stat_result) -> int:
    return hash64((status.st_dev, status.st_ino))


@contextmanager
def opened_top(origin: Origin) -> Iterator[int]:
    """Its path may lead through symlinks, but only to the folder that it led to at first."""
    descriptor = os.open(origin.path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        if _identity_of(os.fstat(descriptor)) != origin.stamp:
            raise disturbed(origin.path, "was replaced")
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def opened_below(top: int, names: Sequence[str | bytes]) -> Iterator[int]:
    """One step at a time, so that no folder on the way can have become a symlink."""
    descriptor = os.dup(top)
    try:
        for name in names:
            inner = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=descriptor)
            os.close(descriptor)
            descriptor = inner
        yield descriptor
    finally:
        os.close(descriptor)


class _Walk:
    def __init__(
        self, exclude: Sequence[str], stopped: Callable[[], bool], is_ready: IsReady | None
    ) -> None:
        self.entries: list[Entry] = []
        self.folders: list[tuple[int, str]] = []
        """Those still to list: their numbers, and their paths as they will arrive."""
        self.path = b""
        """What is being looked at."""
        self._exclude, self._stopped, self._is_ready = exclude, stopped, is_ready
        self._origins: list[Origin] = []
        self._stamps, self._file_ids = array("q"), array("q")
        self._skipped: list[str] = []
        self._top_inodes: list[int] = []
        self._warnings = Warnings()
        self._readable_from_s = 0.0

    def result(self) -> Scan:
        lists = self._origins, self._skipped, self._top_inodes
        return Scan(
            Manifest(self.entries),
            *lists,
            self._readable_from_s,
            self._warnings,
            self._stamps,
            self._file_ids,
        )

    def add_top(self, path: bytes) -> None:
        self.path = path
        top = _top_entry(path, status := os.stat(path))
        if not matches(os.fsdecode(top.name), top.kind is EntryKind.FOLDER, self._exclude):
            self._top_inodes.append(status.st_ino)
            self._add(top, status, os.fsdecode(top.name))

    def list_next_tree(self) -> None:
        """Its top stays open, so that a symlink to it that is swapped cannot mix two trees."""
        others = len(self.folders) - 1
        origin = self._origins[self.folders[-1][0]]
        self.path = origin.path
        with opened_top(origin) as top:
            while len(self.folders) > others and not self._stopped():
                parent, folder_path = self.folders.pop()
                self.path = self._origins[parent].path
                try:
                    with opened_below(top, folder_path.split("/")[1:]) as folder:
                        self._list(folder, parent, folder_path)
                except NotADirectoryError:
                    raise disturbed(self.path, "was replaced") from None
                check_entry_count(len(self.entries))

    def _list(self, folder: int, parent: int, folder_path: str) -> None:
        for name in sorted(map(os.fsencode, os.listdir(folder))):
            self.path = os.path.join(self._origins[parent].path, name)
            relative_path = f"{folder_path}/{os.fsdecode(name)}"
            if RESERVED_NAME.fullmatch(name) or matches(relative_path, False, self._exclude):
                continue
            try:
                status = os.stat(name, dir_fd=folder, follow_symlinks=False)
            except FileNotFoundError:
                if self._is_ready:
                    continue
                raise
            if stat.S_ISDIR(status.st_mode) and matches(relative_path, True, self._exclude):
                continue
            if self._is_ready and not self._is_ready(self.path, status):
                self._add(Entry(EntryKind.WITHHELD, parent, name), status, relative_path)
            elif entry := _entry(name, folder, name, parent, status):
                self._add(entry, status, relative_path)
            else:
                self._skipped.append(os.fsdecode(self.path))

    def _add(self, entry: Entry, status: os.stat_result, relative_path: str) -> None:
        stamp = 0
        if entry.kind is EntryKind.FOLDER:
            self.folders.append((len(self.entries), relative_path))
            stamp = _identity_of(status) if entry.parent == NO_PARENT else 0
        elif entry.kind is EntryKind.FILE and stat.S_ISREG(status.st_mode):
            stamp = stamp_of(status)
            step_s = _FINE_STEP_S if status.st_ctime_ns % 10**9 else _COARSE_STEP_S
            if (age_s := time.time() - status.st_ctime) < step_s:
                until_s = time.monotonic() + step_s - max(age_s, 0)
                self._readable_from_s = max(self._readable_from_s, until_s)
        if abs(entry.modified_ns) > MAX_TIME_NS:
            trouble = "Cannot send a modification time outside the years 1678 to 2262, as that of"
            self._warnings.add(trouble, self.path)
        self.entries.append(entry)
        self._origins.append(Origin(self.path, stamp))
        self._stamps.append(stamp if entry.kind is EntryKind.FILE else 0)
        self._file_ids.append(file_id_of(status))
