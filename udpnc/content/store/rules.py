"""What the owner of a destination folder allows, and how it wants files kept."""

import math
import os
import stat
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from udpnc.content.format.encoding import BLOCK_BYTES
from udpnc.content.format.entries import Entry, EntryKind
from udpnc.content.format.manifest import Manifest
from udpnc.content.patterns import matches
from udpnc.content.store.disk.writing import FREE_INODES, FREE_SPACE
from udpnc.errors import ContentError

_READ_BITS = 0o444


@dataclass(frozen=True)
class Rules:
    max_bytes: float = math.inf
    """Of one transfer."""
    reserve_bytes: int = 0
    """Free space that a transfer must leave."""
    file_mode: int | None = None
    """In place of the sender's."""
    delete: bool = False
    """Remove from the folders that arrive what the sender does not have."""
    protect: Sequence[str] = ()
    """Patterns for what `delete` must leave."""
    is_like_rsync: bool = False
    """The sender then decides the next two."""
    deletes_at_top: bool = False
    """From the destination itself, as it is the contents of a folder that arrive."""
    is_excluded: Callable[[bytes, bool], bool] = field(
        default=lambda path, is_folder: False, compare=False
    )

    def check_size(self, manifest: Manifest, piped_bytes: int = 0) -> None:
        size_bytes = manifest.size_bytes + piped_bytes
        if size_bytes + BLOCK_BYTES * manifest.dataless_count > self.max_bytes:
            counting = f", at {BLOCK_BYTES:,} bytes for each folder, symlink and empty file"
            raise ContentError(
                f"refused {manifest.top_names[0]}: it is over this receiver's max_size of "
                f"{self.max_bytes:,} bytes{counting * (size_bytes <= self.max_bytes)}"
            )

    def room_bytes(self, space: os.statvfs_result) -> float:
        # Some file systems give zeros for what they do not count.
        return max(0, _free_bytes(space) - self.reserve_bytes) if space.f_blocks else math.inf

    def check_room(
        self, name: str, folder: Path, space: os.statvfs_result, size_bytes: int, inodes: int = 0
    ) -> None:
        if size_bytes > self.room_bytes(space):
            kept = f", of which {self.reserve_bytes:,} are its reserve" * bool(self.reserve_bytes)
            raise ContentError(
                f"{name} needs {size_bytes:,} bytes, and {folder} has {_free_bytes(space):,} free"
                f"{kept}; {FREE_SPACE}"
            )
        if space.f_files and 0 < space.f_favail < inodes:
            raise ContentError(
                f"{name} needs {inodes:,} inodes, one for each file, folder and symlink, and "
                f"{folder} has {space.f_favail:,} free; {FREE_INODES}"
            )

    def mode_of(self, entry: Entry) -> int:
        """Folders, and files that their owner could run, can be run by all who can read them."""
        if (mode := self.file_mode) is None:
            return entry.mode
        runs = entry.kind is EntryKind.FOLDER or entry.mode & 0o100
        return mode | (mode & _READ_BITS) >> 2 if runs else mode

    def protects(self, path: bytes, mode: int) -> bool:
        """The path, below the destination, matches a pattern or is in a folder that does.

        In any letter case, since some file systems take them for the same.
        """
        patterns = [pattern.casefold() for pattern in self.protect]
        if self.is_excluded(path, stat.S_ISDIR(mode)):
            return True
        # A symlink may stand in for a folder that was moved to a larger disk.
        is_folder = stat.S_ISDIR(mode) or stat.S_ISLNK(mode)
        while path and patterns:
            if matches(os.fsdecode(path).casefold(), is_folder, patterns):
                return True
            path, is_folder = path.rpartition(b"/")[0], True
        return False


def _free_bytes(space: os.statvfs_result) -> int:
    return (space.f_bfree if os.geteuid() == 0 else space.f_bavail) * space.f_frsize
