"""Carries a plan out.

First everything new is made whole and synced, out of sight and on the volume where it is to end.
What remains to do in the destination is to make folders and to rename, which seldom fails. If it
does, or the power goes, each file is wholly old or wholly new.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress

import numpy as np

from udpnc.content.files import opened, status_of
from udpnc.content.format.entries import NO_PARENT, EntryKind
from udpnc.content.store.disk import access, names
from udpnc.content.store.disk.removal import Remover
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.disk.writing import sync_file_system, sync_if_possible, writing_to
from udpnc.content.store.install.deletion import Deleter
from udpnc.content.store.install.metadata import ANY_OWNER, Metadata, Owner
from udpnc.content.store.install.plan import Action, Plan
from udpnc.content.store.rules import Rules
from udpnc.content.store.staging.chunks import HeldChunks
from udpnc.content.store.staging.folder import Staging
from udpnc.content.warnings import Warnings
from udpnc.errors import ContentError

# For more entries than this, syncing a whole file system at once is quicker than each alone.
_MAX_SEPARATE_SYNCS = 16


class Installer:
    def __init__(
        self, plan: Plan, tree: Tree, staging: Staging, held: HeldChunks, rules: Rules
    ) -> None:
        self._plan, self._tree, self._staging, self._held = plan, tree, staging, held
        self._manifest, self._rules = tree.manifest, rules
        self._warnings = Warnings()
        self._metadata = Metadata(tree, rules, self._warnings)
        self._deleter = Deleter(tree, plan, rules, self._warnings) if rules.delete else None
        self._syncs_each = len(self._manifest.entries) <= _MAX_SEPARATE_SYNCS
        self._scratch_folders = ExitStack()
        self._waiting_in = {NO_PARENT: staging.descriptor}
        """By the top of each volume: the folder in which its new files wait."""
        self._latest_group: tuple[int, int] | None = None
        self._number = NO_PARENT

    def install(self, before_changing: Callable[[], None]) -> None:
        explained = writing_to(lambda: self._tree.shown(self._number))
        with explained, self._scratch_folders:
            self._prepare()
            before_changing()
            self._staging.check_lock()
            self._tree.check_root()
            try:
                with explained:
                    self._make_folders()
                    self._place_the_rest()
                    self._scratch_folders.close()
                    self._finish_folders()
            except ContentError as error:
                raise ContentError(f"{error} (it is partly installed until sent again)") from error
            finally:
                self._warnings.log()

    def _each(self, folders: bool, backwards: bool = False) -> Iterator[tuple[int, int]]:
        """The number and action of each folder, or of all else that needs something done."""
        actions, is_folder = self._plan.actions, self._manifest.is_folder
        for number in np.flatnonzero(np.frombuffer(actions, np.uint8))[
            :: -1 if backwards else 1
        ].data:
            if is_folder(number) == folders:
                self._number = number
                yield number, actions[number]

    def _prepare(self) -> None:
        for number, action in self._each(folders=False):
            if action >= Action.CREATE:
                self._make(number, self._waiting_place(number), self._syncs_each)
        if not self._syncs_each:
            for folder in self._waiting_in.values():
                sync_file_system(folder)

    def _waiting_place(self, number: int) -> int:
        parent = self._manifest.parent(number)
        if (top := self._plan.volume(parent).top) not in self._waiting_in:
            scratch = self._plan.scratch.folder(self._plan.scratch_place(parent))
            self._waiting_in[top] = self._scratch_folders.enter_context(scratch)
        return self._waiting_in[top]

    def _make(self, number: int, place: int, syncs: bool) -> None:
        owner, entry = self._owner(number), self._manifest.entries[number]
        if entry.kind is EntryKind.SYMLINK:
            name = self._held.staged_name(number)
            with suppress(FileNotFoundError):
                os.unlink(name, dir_fd=place)
            if obstacle := names.make_symlink(entry.target, name, place):
                raise self._tree.refusal(number, "make", obstacle)
            self._metadata.apply_to_symlink(number, name, place, owner)
            return
        is_staging = place == self._staging.descriptor
        with self._held.completed(number) if is_staging else self._held.copy(number, place) as file:
            self._metadata.apply(number, file, owner)
            if syncs:
                os.fsync(file)

    def _owner(self, number: int) -> Owner:
        """That of what it replaces, or the group that its folder gives to what is made there."""
        if self._plan.actions[number] == Action.REPLACE and (old := self._tree.status(number)):
            is_symlink = self._manifest.entries[number].kind is EntryKind.SYMLINK
            if stat.S_ISLNK(old.st_mode) == is_symlink:
                return old.st_uid, old.st_gid
        parent = self._manifest.parent(number)
        if not self._latest_group or self._latest_group[0] != parent:
            status = os.fstat(self._tree.folder(self._plan.nearest_there(parent)))
            self._latest_group = parent, status.st_gid if status.st_mode & stat.S_ISGID else -1
        return ANY_OWNER[0], self._latest_group[1]

    def _make_folders(self) -> None:
        for number, old_name in sorted(self._plan.spellings.items()):
            self._number, folder = number, self._tree.folder_of(number)
            names.respell(old_name, self._tree.name(number), folder)
            self._warnings.add("Took the sender's spelling of", self._tree.shown(number))
        for number, action in self._each(folders=True):
            if action >= Action.CREATE:
                folder, name = self._tree.folder_of(number), self._tree.name(number)
                if action == Action.REPLACE:
                    self._warn_of_link_to_folder(number)
                    os.unlink(name, dir_fd=folder)
                # Open to its owner until the end. A later chmod could cost it an inherited setgid.
                mode = self._rules.mode_of(self._manifest.entries[number])
                os.mkdir(name, mode & 0o755 | 0o700, dir_fd=folder)
                access.unlock_folder(name, folder, os.R_OK | os.W_OK | os.X_OK)

    def _warn_of_link_to_folder(self, number: int) -> None:
        """Somebody may have moved that folder to a larger disk, and left the link."""
        with suppress(OSError):
            folder = self._tree.folder_of(number)
            if stat.S_ISDIR(os.stat(self._tree.name(number), dir_fd=folder).st_mode):
                trouble = "Replaced a symlink to a folder, and left that folder as it was"
                self._warnings.add(trouble, self._tree.shown(number))

    def _place_the_rest(self) -> None:
        for number, action in self._each(folders=False):
            if action == Action.KEEP:
                self._update(number)
            elif action == Action.LEAVE:
                self._review(number)
            else:
                self._place(number, action)
                self._held.remembered.note_installed(number)
        self._held.remembered.note_unchanged(self._plan.actions, (Action.SKIP, Action.LEAVE))

    def _place(self, number: int, action: int) -> None:
        place, entry = self._waiting_place(number), self._manifest.entries[number]
        if not self._is_as_made(number, place):
            self._make_again(number, place)
        if action == Action.REPLACE_FOLDER:
            # If some of it stays after all, the rename fails and says so.
            Remover(raises_shortages=True).remove(entry.name, self._tree.folder_of(number))
        elif action == Action.REPLACE and entry.kind is not EntryKind.SYMLINK:
            self._warn_of_link_to_folder(number)
        try:
            self._rename(number, place)
        except OSError as error:
            # Project quotas, encryption and union mounts divide what looks like one volume.
            if error.errno != errno.EXDEV:
                raise
            with self._plan.scratch.folder(entry.parent) as scratch:
                self._make_again(number, scratch)
                self._rename(number, scratch)

    def _is_as_made(self, number: int, place: int) -> bool:
        entry = self._manifest.entries[number]
        if entry.kind is EntryKind.SYMLINK:
            return os.readlink(self._held.staged_name(number), dir_fd=place) == entry.target
        return self._held.is_untouched(number, place)

    def _make_again(self, number: int, place: int) -> None:
        """It verifies the content anew, so the staged file must be open to us again."""
        name, staging = self._held.staged_name(number), self._staging.descriptor
        status = status_of(name, staging)
        if status and stat.S_ISREG(status.st_mode) and status.st_mode & 0o600 != 0o600:
            os.chmod(name, 0o600, dir_fd=staging)
        self._make(number, place, syncs=True)

    def _rename(self, number: int, place: int) -> None:
        # This replaces a symlink of that name, and does not follow it.
        folder, name = self._tree.folder_of(number), self._tree.name(number)
        os.replace(self._held.staged_name(number), name, src_dir_fd=place, dst_dir_fd=folder)

    def _review(self, number: int) -> None:
        if status := self._tree.status(number):
            self._metadata.review(number, status)

    def _update(self, number: int, syncs_volume: bool = False) -> None:
        folder, entry = self._tree.folder_of(number), self._manifest.entries[number]
        if entry.kind is EntryKind.SYMLINK:
            self._metadata.apply_to_symlink(number, entry.name, folder)
            return
        if not access.may(os.R_OK, entry.name, folder):
            self._review(number)
            if syncs_volume:
                os.sync()
            return
        with opened(entry.name, os.O_RDONLY, folder) as descriptor:
            is_new = self._plan.actions[number] >= Action.CREATE
            with self._held.remembered.while_updating(number, descriptor):
                self._metadata.apply(number, descriptor, is_new=is_new)
            if self._syncs_each:
                sync_if_possible(descriptor)
            elif syncs_volume:
                sync_file_system(descriptor)

    def _finish_folders(self) -> None:
        """Last and from the leaves, as filling a folder changes its time and needs its mode."""
        for number, action in self._each(folders=True, backwards=True):
            if self._deleter and action == Action.KEEP:
                self._deleter.delete_extras(number)
            self._update(number, syncs_volume=number in self._plan.volumes)
            self._tree.locked_modes.pop(number, None)
        self._number = NO_PARENT
        if self._deleter and self._rules.deletes_at_top:
            self._deleter.delete_extras(NO_PARENT)
        # A drop box can be written to but not opened.
        if self._syncs_each and access.may(os.R_OK, b".", self._tree.root):
            with opened(b".", os.O_RDONLY, self._tree.root) as descriptor:
                sync_if_possible(descriptor)
        else:
            sync_file_system(self._staging.descriptor)
