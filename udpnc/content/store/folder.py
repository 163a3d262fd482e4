"""Stores a transfer in a folder, reusing what is already there."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from bitarray.util import zeros

from udpnc.content.format.changes import ChangeList
from udpnc.content.format.encoding import digest_of
from udpnc.content.format.entries import NO_PARENT
from udpnc.content.format.frames import Buffer, Frame, FrameKind
from udpnc.content.format.manifest import Chunk, Manifest
from udpnc.content.format.sync_frames import Offer
from udpnc.content.format.wants import Wants
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.disk.writing import NOT_ALLOWED, is_out_of_inodes, writing_to
from udpnc.content.store.install.installer import Installer
from udpnc.content.store.install.listing import list_changes
from udpnc.content.store.install.plan import Plan
from udpnc.content.store.rules import Rules
from udpnc.content.store.staging.chunks import HeldChunks
from udpnc.content.store.staging.folder import Staging
from udpnc.content.store.terms import Terms
from udpnc.errors import ContentError

if TYPE_CHECKING:
    from udpnc.content.store.reuse.sync import Sync

_NO_RULES = Rules()


def prepare_folder(folder: Path) -> bool:
    """Make it, prove that it can be written to, and say whether it is known to be empty."""
    with writing_to(folder):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except FileNotFoundError as error:
            # That is how /proc and its like refuse.
            raise ContentError(
                f"cannot write to {folder}: {error.strerror}; {NOT_ALLOWED}"
            ) from None
    with suppress(OSError), os.scandir(folder) as names:
        return next(names, None) is None
    return False


class Record(Protocol):
    """Keeps the changes through a crash. It is called on the store's thread."""

    def before_changing(self, manifest: Manifest, changes: ChangeList) -> None: ...

    def after_changing(self) -> None: ...


class FolderStore:
    def __init__(
        self,
        folder: Path,
        manifest: Manifest,
        rules: Rules = _NO_RULES,
        record: Record | None = None,
    ) -> None:
        rules.check_size(manifest)
        self._manifest = manifest
        self._rules, self._record = rules, record
        self.changes: ChangeList | None = None
        self._committed = self._is_abandoned = False
        self._terms = Terms()
        self._sync: Sync | None = None
        with ExitStack() as stack:
            with writing_to(folder):
                # It may have gone during a long wait.
                folder.mkdir(parents=True, exist_ok=True)
                self._tree = Tree(folder, manifest)
            stack.callback(self._tree.close)
            self._staging = Staging(self._tree)
            self._had_inodes = not is_out_of_inodes(self._tree.root)
            stack.callback(self._close_staging)
            self._held = HeldChunks(self._tree, self._staging)
            stack.callback(self._held.remembered.close)
            self._plan = Plan(self._tree, self._staging, self._held, rules, first=None)
            self._closing = stack.pop_all()
        self.wants = self._held.wants

    @property
    def stored_bytes(self) -> int:
        return self._held.stored_bytes

    @property
    def reused_bytes(self) -> int:
        return self._held.reused_bytes

    @property
    def is_whole(self) -> bool:
        return self.stored_bytes == self._manifest.size_bytes

    def close(self) -> None:
        with self._closing:
            self._end_sync()

    def abandon(self) -> None:
        self._is_abandoned = True

    def begin(self, terms: Terms) -> None:
        self._terms = terms
        self._held.remembered.is_believed = not terms.checksum
        if self._rules.delete and self._rules.is_like_rsync and terms.has(Offer.CONTENTS):
            self._held.remembered.keep_out_of_destination()

    def write(self, chunk: Chunk, data: Buffer, digest: bytes | None) -> None:
        digest = digest or digest_of(data)
        if self._manifest.is_pipe:
            self._rules.check_size(self._manifest, self.stored_bytes + chunk.size_bytes)
        # It may have been sent for another receiver's sake.
        elif self.wants.doubtful[chunk.number] and self._held.check(chunk, digest):
            return
        with self._writing(chunk.entry, chunk.size_bytes):
            self._held.write(chunk, data, digest)

    def copy(self, chunk: Chunk, original: int) -> None:
        if not self._held.is_held(original):
            return
        source = next(self._manifest.chunks([original]))
        try:
            data = self._held.read(source)
        except (OSError, ContentError):
            self._held.recheck(source)
            return
        if len(data) == chunk.size_bytes:
            self.write(chunk, data, self._held.digests[original])

    def check(self, first: int, digests: Buffer) -> None:
        for chunk in self._held.take_digests(first, digests):
            with writing_to(lambda: self._tree.shown(chunk.entry)):  # noqa: B023
                self._plan.note_difference(chunk.entry)

    def take_for_sync(self, frame: Frame) -> None:
        if self._sync:
            self._sync.take(frame)

    def answer(self) -> Wants:
        if self._terms.offer is None or self._manifest.is_pipe:
            return self.wants
        if self.wants.doubtful.any():
            # What it lacks may turn out to be among the parts that do not match.
            return Wants(
                zeros(len(self.wants.lacking), "big"), self.wants.doubtful, FrameKind.PATCH
            )
        if not self._sync:
            from udpnc.content.store.reuse.destination import Destination
            from udpnc.content.store.reuse.sync import Sync

            parts = self._tree, self._staging, self._held, self._plan, self._rules
            lists_top = self._terms.has(Offer.CONTENTS)
            self._sync = Sync(Destination(*parts, lists_top, self._writing, self._check_wanted))
        return self._sync.answer()

    def commit(self) -> None:
        self._end_sync()
        rules = self._terms.applied_to(self._rules)
        parts = self._tree, self._staging, self._held, rules
        with writing_to(self._tree.shown(NO_PARENT)):
            self._staging.check_lock()
            self._tree.check_root()
            # The folder that is open may have been moved since.
            self._tree.forget_open_folder()
        self._plan = Plan(*parts, first=self._plan)
        Installer(self._plan, *parts).install(partial(self._list_changes, rules))
        if self._record:
            self._record.after_changing()
        self._committed = True
        self.close()

    def _list_changes(self, rules: Rules) -> None:
        if self._terms.lists_changes or self._record:
            new_bytes = self.stored_bytes - self.reused_bytes
            self.changes = list_changes(self._tree, self._plan, rules, new_bytes)
        if self._record and self.changes:
            self._record.before_changing(self._manifest, self.changes)

    def _end_sync(self) -> None:
        sync, self._sync = self._sync, None
        if sync:
            sync.close()

    def _check_wanted(self) -> None:
        if self._is_abandoned:
            raise ContentError("it was interrupted")

    @contextmanager
    def _writing(self, entry: int, size_bytes: int) -> Iterator[None]:
        self._check_wanted()
        with writing_to(lambda: self._tree.shown(entry)):
            self._staging.check_lock(afresh=False)
            self._plan.note_difference(entry)
            self._keep_reserve(size_bytes)
            yield

    def _keep_reserve(self, size_bytes: int) -> None:
        """Others may be filling the disk too."""
        if self._rules.reserve_bytes:
            name, folder = self._manifest.top_names[0], self._tree.shown(NO_PARENT)
            self._rules.check_room(name, folder, os.statvfs(self._tree.root), size_bytes)

    def _close_staging(self) -> None:
        # With the last inodes in it, nobody else could make a file there.
        took_last_inodes = self._had_inodes and is_out_of_inodes(self._tree.root)
        self._staging.close(
            keep=not (self._committed or self._manifest.is_pipe or took_last_inodes)
        )
