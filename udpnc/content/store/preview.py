"""A dry run: makes the plan that a transfer would, and writes nothing."""

import os
from pathlib import Path

import numpy as np
from bitarray.util import zeros

from udpnc.content.format.changes import Change, ChangeList
from udpnc.content.format.entries import EntryKind
from udpnc.content.format.frames import Buffer, Frame, FrameKind
from udpnc.content.format.manifest import Chunk, Manifest
from udpnc.content.format.wants import Wants
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.disk.writing import writing_to
from udpnc.content.store.install.listing import list_changes
from udpnc.content.store.install.plan import Plan
from udpnc.content.store.rules import Rules
from udpnc.content.store.staging.chunks import HeldChunks
from udpnc.content.store.staging.folder import Staging
from udpnc.content.store.terms import Terms


class EmptyPreview:
    """Of a destination that holds nothing: a pipe, or a folder that is still to be made."""

    stored_bytes = reused_bytes = 0

    def __init__(self, manifest: Manifest) -> None:
        nothing = zeros(manifest.chunk_count, "big")
        self.wants = Wants(nothing, nothing, FrameKind.PATCH)
        self.changes: ChangeList | None = None
        self._manifest = manifest

    @property
    def is_whole(self) -> bool:
        return not self.wants.doubtful.any()

    def answer(self) -> Wants:
        return self.wants

    def commit(self) -> None:
        manifest = self._manifest
        by_entry = (manifest.kinds != EntryKind.WITHHELD).astype(np.uint8) * np.uint8(Change.ADDED)
        self.changes = ChangeList(manifest, by_entry.tobytes(), manifest.size_bytes)

    def begin(self, terms: Terms) -> None: ...

    def check(self, first: int, digests: Buffer) -> None: ...

    def write(self, chunk: Chunk, data: Buffer, digest: bytes | None) -> None: ...

    def copy(self, chunk: Chunk, original: int) -> None: ...

    def take_for_sync(self, frame: Frame) -> None: ...

    def abandon(self) -> None: ...

    def close(self) -> None: ...


class FolderPreview(EmptyPreview):
    """It raises the refusals that a transfer would, but for those that take a trial of names."""

    def __init__(self, folder: Path, manifest: Manifest, rules: Rules) -> None:
        super().__init__(manifest)
        rules.check_size(manifest)
        self._rules, self._terms = rules, Terms()
        with writing_to(folder):
            self._tree = tree = Tree(folder, manifest, is_dry_run=True)
        try:
            self._staging = Staging(tree)
            self._held = HeldChunks(tree, self._staging)
            self._plan = Plan(tree, self._staging, self._held, rules, first=None)
        except BaseException:
            tree.close()
            raise
        self.wants = self.wants._replace(doubtful=self._held.wants.doubtful)

    def begin(self, terms: Terms) -> None:
        self._terms = terms
        self._held.remembered.is_believed = not terms.checksum

    def check(self, first: int, digests: Buffer) -> None:
        for _ in self._held.take_digests(first, digests):
            pass

    def commit(self) -> None:
        rules = self._terms.applied_to(self._rules)
        plan = Plan(self._tree, self._staging, self._held, rules, first=self._plan)
        new_bytes = self._manifest.size_bytes - self._held.reused_bytes
        self.changes = list_changes(self._tree, plan, rules, new_bytes)

    def close(self) -> None:
        self._held.remembered.close()
        self._tree.close()


def preview(destination: object, manifest: Manifest, rules: Rules) -> EmptyPreview:
    if isinstance(destination, Path) and os.path.lexists(destination):
        return FolderPreview(destination, manifest, rules)
    return EmptyPreview(manifest)
