"""Decides what will happen to every entry, and refuses whatever can be seen to fail.

A plan is made twice. The first, before any data, takes each old file of the right size for
identical, and saves a transfer that could not be stored. The second is exact, and is made just
before the first change, since hours may have passed.
"""

import os
import stat
from array import array
from collections.abc import Sequence
from enum import IntEnum

from udpnc.content import file_systems
from udpnc.content.format.encoding import BLOCK_BYTES
from udpnc.content.format.entries import NO_PARENT, PERMISSION_BITS, Entry, EntryKind
from udpnc.content.format.frames import CHUNK_BYTES
from udpnc.content.store.disk import access, names
from udpnc.content.store.disk.access import Obstacle
from udpnc.content.store.disk.removal import Remover
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.disk.writing import writing_to
from udpnc.content.store.install.trials import Trials
from udpnc.content.store.install.unchanged import UnchangedFiles
from udpnc.content.store.install.volumes import Scratch, Volume
from udpnc.content.store.rules import Rules
from udpnc.content.store.staging.chunks import HeldChunks
from udpnc.content.store.staging.folder import Staging
from udpnc.content.store.staging.leftovers import Surplus
from udpnc.errors import ContentError

# Every entry there takes a whole cluster, which may be far larger than a block.
_WITH_CLUSTERS = (*file_systems.FAT, file_systems.FUSE)
_MOVE = "move it, or choose another destination"


class Action(IntEnum):
    SKIP = 0
    """It is withheld, or right in every way."""
    KEEP = 1
    """Its content stays, and it gets the sender's mode and time."""
    LEAVE = 2
    """Its content is right. Its mode or time is not, and cannot be changed without harm."""
    CREATE = 3
    REPLACE = 4
    """A file or a symlink is in its place."""
    REPLACE_FOLDER = 5


class Plan:
    """Making one raises `ContentError` if it could not be carried out."""

    def __init__(
        self, tree: Tree, staging: Staging, held: HeldChunks, rules: Rules, first: "Plan | None"
    ) -> None:
        self._manifest = manifest = tree.manifest
        self.actions = bytearray(len(manifest.entries))
        self.spellings: dict[int, bytes] = {}
        """Entries that are there under a name which the file system takes for theirs."""
        self.scratch = Scratch(tree, staging)
        self.volumes: dict[int, Volume] = {}
        """By their top."""
        self._tree, self._staging, self._held, self._rules = tree, staging, held, rules
        self._trials = Trials(tree, self.scratch)
        self._earlier_volumes = first.volumes if first else {}
        self._is_first = first is None
        self._volume_tops = array("i", [NO_PARENT]) * len(manifest.entries)
        self._writable_folder: int | None = None
        self._number = NO_PARENT
        self._unchanged = UnchangedFiles(tree, held, rules, self._is_first)
        with writing_to(lambda: tree.shown(self._number)):
            has_flag = names.has_casefold_flag(b".", tree.root)
            self._add_volume(Volume(NO_PARENT, os.fstat(tree.root).st_dev, has_flag, False))
            for folder, numbers in manifest.by_folder():
                self._plan_folder(folder, numbers)
            for volume in self.volumes.values():
                self._number = volume.top
                self._make_room(volume)

    def volume(self, folder: int) -> Volume:
        return self.volumes[NO_PARENT if folder == NO_PARENT else self._volume_tops[folder]]

    def is_there(self, folder: int) -> bool:
        return folder == NO_PARENT or self.actions[folder] == Action.KEEP

    def nearest_there(self, folder: int) -> int:
        while not self.is_there(folder):
            folder = self._manifest.parent(folder)
        return folder

    def scratch_place(self, folder: int) -> int:
        """Where to make things that are to be renamed into that folder."""
        return NO_PARENT if self.volume(folder).top == NO_PARENT else self.nearest_there(folder)

    def note_difference(self, number: int) -> None:
        """The old file has turned out to differ. Refuse now, rather than after all the data."""
        if self.actions[number] < Action.CREATE and (old := self._tree.status(number)):
            self.actions[number] = self._replace(number, self._manifest.entries[number], old)
            self._check_spelling(number)

    def _add_volume(self, volume: Volume) -> None:
        earlier = self._earlier_volumes.get(volume.top)
        if earlier and earlier.device == volume.device:
            volume.takes_any_name = earlier.takes_any_name
            volume.takes_symlinks = earlier.takes_symlinks
        elif volume.top == NO_PARENT:
            self._trials.try_awkward_names(volume, NO_PARENT)
        self.volumes[volume.top] = volume

    def _plan_folder(self, folder: int, numbers: Sequence[int]) -> None:
        volume, is_there = self.volume(folder), self.is_there(folder)
        has_new_names = False
        # What an earlier run has left is looked for file by file.
        is_quick = is_there and not (self._is_first and self._staging.has_leftovers)
        for number in self._unchanged.others(folder, numbers) if is_quick else numbers:
            self._number, self._volume_tops[number] = number, volume.top
            entry = self._manifest.entries[number]
            if entry.kind is EntryKind.WITHHELD:
                continue
            old = self._status(number, volume) if is_there else None
            staged_bytes = 0
            if self._is_first and entry.kind in (EntryKind.FILE, EntryKind.PIPE):
                staged_bytes = self._held.look_for(number, old)
            if is_there and not old:
                self._check(number, "make", self._obstacle_to_adding(folder))
            self.actions[number] = action = self._decide(number, entry, old, volume)
            if action >= Action.CREATE:
                has_new_names |= not old
                self._count_room(number, entry, volume, staged_bytes)
                if entry.kind is EntryKind.SYMLINK:
                    self._trials.check_symlink(number, volume, self.scratch_place(folder))
        self._check_names(folder, numbers, has_new_names)

    def _status(self, number: int, volume: Volume) -> os.stat_result | None:
        try:
            return self._tree.status(number)
        except PermissionError:
            cause = "this user may not enter its folder"
            obstacle = Obstacle(cause, "change that folder's owner or mode")
            raise self._tree.refusal(number, "reach", obstacle) from None
        except OSError as error:
            # Some will not even look for a name that they forbid. Trying the names then says so.
            if volume.takes_any_name or not names.is_about_name(error):
                raise
            return None

    def _decide(
        self, number: int, entry: Entry, old: os.stat_result | None, volume: Volume
    ) -> Action:
        if not old:
            return Action.CREATE
        if entry.kind is EntryKind.FOLDER and stat.S_ISDIR(old.st_mode):
            self._enter(number, old, volume)
            return Action.KEEP
        if not self._has_right_content(number, entry, old):
            return self._replace(number, entry, old)
        has_right_mode = old.st_mode & PERMISSION_BITS == self._rules.mode_of(entry)
        has_right_mode |= entry.kind is EntryKind.SYMLINK
        if has_right_mode and old.st_mtime_ns == entry.modified_ns:
            return Action.SKIP
        folder = self._tree.folder_of(number)
        if access.attributes_of(entry.name, folder).is_mount:
            return Action.LEAVE
        is_ours = access.acts_as_owner(old) or old.st_uid == self._staging.owner
        can_open = entry.kind is EntryKind.SYMLINK or access.may(os.R_OK, entry.name, folder)
        if old.st_nlink == 1 and is_ours and can_open:
            return Action.KEEP
        # Its mode and time are shared with another name, or are not ours to change.
        return Action.LEAVE if self._obstacle_to_replacing(number, old) else Action.REPLACE

    def _has_right_content(self, number: int, entry: Entry, old: os.stat_result) -> bool:
        if entry.kind is EntryKind.SYMLINK and stat.S_ISLNK(old.st_mode):
            return os.readlink(entry.name, dir_fd=self._tree.folder_of(number)) == entry.target
        if entry.kind is not EntryKind.FILE or not stat.S_ISREG(old.st_mode):
            return False
        if old.st_size != entry.size_bytes:
            return False
        return self._is_first or self._held.old_is_whole(number, old)

    def _enter(self, number: int, old: os.stat_result, outer: Volume) -> None:
        self._tree.unlock(number, os.R_OK | os.X_OK)
        name, parent = self._tree.name(number), self._tree.folder_of(number)
        is_mount = access.attributes_of(name, parent).is_mount
        has_flag = names.has_casefold_flag(name, parent)
        if is_mount or (old.st_dev, has_flag) != (outer.device, outer.has_casefold_flag):
            self._add_volume(Volume(number, old.st_dev, has_flag, outer.is_behind_mount))
            self.volumes[number].is_behind_mount |= is_mount is not False
            self._volume_tops[number] = number
        elif is_mount is None:
            outer.is_behind_mount = True
        if self._is_first and not self._tree.is_dry_run:
            self.scratch.remove(number)

    def _replace(self, number: int, entry: Entry, old: os.stat_result) -> Action:
        is_folder, wants_folder = stat.S_ISDIR(old.st_mode), entry.kind is EntryKind.FOLDER
        if is_folder or (wants_folder and stat.S_ISREG(old.st_mode)):
            self._check_may_delete(number, is_folder)
        self._check(number, "replace", self._obstacle_to_replacing(number, old))
        if not is_folder:
            return Action.REPLACE

        def refuse(path: bytes, cause: str) -> None:
            raise ContentError(
                f"cannot replace the folder {self._tree.shown(number)} with a file: "
                f"{self._tree.shown(path)} cannot be deleted, as {cause}; {_MOVE}"
            )

        def refuse_protected(path: bytes, mode: int) -> bool:
            if self._rules.protects(path, mode):
                refuse(path, "it is protected")
            return False

        path, folder = self._manifest.path(number), self._tree.folder_of(number)
        remover = Remover(
            refuse,
            refuse_protected,
            dry_run=True,
            unlocks=not self._tree.is_dry_run,
            raises_shortages=True,
        )
        remover.remove(entry.name, folder, path)
        return Action.REPLACE_FOLDER

    def _check_may_delete(self, number: int, is_folder: bool) -> None:
        there, coming = ("a folder", "a file") if is_folder else ("a file", "a folder")
        if self.volume(self._manifest.parent(number)).is_behind_mount and self._rules.delete:
            there += " behind a mount point"
        elif self._rules.protects(self._manifest.path(number), stat.S_IFDIR * is_folder):
            there += " that is protected"
        elif self._rules.delete:
            return
        shown = self._tree.shown(number)
        raise ContentError(f"{shown} is {there}, and the sender has {coming} of that name; {_MOVE}")

    def _obstacle_to_adding(self, folder: int) -> Obstacle | None:
        if folder == self._writable_folder:
            return None
        self._tree.unlock(folder, os.W_OK | os.X_OK)
        obstacle = self._lasting(access.obstacle_to_adding(self._tree.folder(folder)), folder)
        self._writable_folder = None if obstacle else folder
        return obstacle

    def _obstacle_to_replacing(self, number: int, old: os.stat_result) -> Obstacle | None:
        folder = self._manifest.parent(number)
        return self._obstacle_to_adding(folder) or self._lasting(
            access.obstacle_to_removing(self._tree.name(number), self._tree.folder(folder), old),
            folder,
        )

    def _lasting(self, obstacle: Obstacle | None, folder: int) -> Obstacle | None:
        """In a dry run, a folder stays locked that the transfer would unlock."""
        is_foreseen = obstacle and self._tree.is_dry_run and folder != NO_PARENT
        if (
            obstacle
            and is_foreseen
            and access.yields_to_unlocking(obstacle, self._tree.folder(folder))
        ):
            return None
        return obstacle

    def _check(self, number: int, verb: str, obstacle: Obstacle | None) -> None:
        if obstacle:
            raise self._tree.refusal(number, verb, obstacle)

    def _count_room(self, number: int, entry: Entry, volume: Volume, staged_bytes: int) -> None:
        """A file is staged on the destination's own volume, and then copied to any other."""
        room_bytes, home = BLOCK_BYTES, self.volumes[NO_PARENT]
        if entry.kind in (EntryKind.FILE, EntryKind.PIPE):
            room_bytes = _in_blocks(entry.stored_bytes)
            if self._is_first:
                home.needed_bytes += max(0, room_bytes - _in_blocks(staged_bytes))
            elif volume is home:
                home.needed_bytes += min(room_bytes, self._held.bytes_in_old(number))
            if self._is_first or volume is home:
                home.needed_inodes += not self._held.is_staged(number)
            if volume is home:
                return
        volume.needed_bytes += room_bytes
        volume.needed_inodes += 1

    def _make_room(self, volume: Volume) -> None:
        if volume.top != NO_PARENT:
            self._check_room(volume)
            return
        try:
            self._check_room(volume, self._staging.unopened_bytes() if self._tree.is_dry_run else 0)
        except ContentError as error:
            if self._drop_surplus(volume):
                return
            if other := self._staging.another_path():
                raise ContentError(f"{error} ({other} holds an unfinished transfer)") from None
            raise

    def _drop_surplus(self, home: Volume) -> bool:
        """Only if that makes enough room."""

        def useful_bytes(number: int) -> int:
            is_made = self.actions[number] >= Action.CREATE
            return self._manifest.entries[number].size_bytes * is_made

        surplus = Surplus(self._staging, self._held, useful_bytes if self._is_first else None)
        try:
            self._check_room(home, surplus.size_bytes, surplus.inodes)
        except ContentError:
            return False
        surplus.drop()
        return True

    def _check_room(self, volume: Volume, spare_bytes: int = 0, spare_inodes: int = 0) -> None:
        space = os.statvfs(top := self._tree.folder(volume.top))
        size_bytes, inodes = volume.needed_bytes - spare_bytes, volume.needed_inodes - spare_inodes
        if inodes and volume.top != NO_PARENT:
            # For the scratch folder.
            size_bytes, inodes = size_bytes + BLOCK_BYTES, inodes + 1
        if not volume.takes_any_name and file_systems.type_of(top) in _WITH_CLUSTERS:
            size_bytes += inodes * max(0, space.f_frsize - BLOCK_BYTES)
        name, shown = self._manifest.top_names[0], self._tree.shown(volume.top)
        self._rules.check_room(name, shown, space, size_bytes, inodes)

    def _check_names(self, folder: int, numbers: Sequence[int], has_new_names: bool) -> None:
        volume = self.volume(folder)
        # Trying them again would take as long as it did the first time.
        if has_new_names and (self._is_first or volume.top not in self._earlier_volumes):
            self._trials.check_names(folder, numbers, volume, self.scratch_place(folder))
        if self.is_there(folder) and not volume.takes_any_name:
            found = [number for number in numbers if self.actions[number] != Action.CREATE]
            for number, spelling in self._trials.other_spellings(folder, found).items():
                self.spellings[number] = spelling
                self._check(number, "rename", self._obstacle_to_adding(folder))
            for number in found:
                self._check_spelling(number)

    def _old_path(self, number: int) -> bytes:
        steps = []
        while number != NO_PARENT:
            steps.append(self.spellings.get(number) or self._tree.name(number))
            number = self._manifest.parent(number)
        return b"/".join(reversed(steps))

    def _check_spelling(self, number: int) -> None:
        """On other file systems the two would lie side by side, unless the old one were deleted."""
        if not self.spellings or self.actions[number] < Action.CREATE:
            return
        if (path := self._old_path(number)) == self._manifest.path(number):
            return
        folder = self._manifest.parent(number)
        may_delete = self._rules.delete and not self.volume(folder).is_behind_mount
        if not may_delete or self._rules.protects(path, stat.S_IFREG):
            cause = f"its file system takes it for {self._tree.shown(path)}, which differs"
            raise self._tree.refusal(number, "make", Obstacle(cause, "move or rename that"))


def _in_blocks(size_bytes: int) -> int:
    """NFS and ZFS state blocks far larger than a small file takes, so theirs cannot be used."""
    if size_bytes >= CHUNK_BYTES:
        # The rest of a block hardly counts here, and a message should give the file's own size.
        return size_bytes
    return -(-size_bytes // BLOCK_BYTES) * BLOCK_BYTES
