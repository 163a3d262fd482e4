"""Lists what a folder holds beside the manifest's entries."""

import os
from collections.abc import Iterator

import numpy as np

from udpnc.content.files import opened, status_of
from udpnc.content.format.entries import EntryKind
from udpnc.content.store.disk.names import folded
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.install.plan import Action, Plan


class Extras:
    def __init__(self, tree: Tree, plan: Plan, is_installed: bool) -> None:
        self._tree, manifest = tree, tree.manifest
        kinds, actions = manifest.kinds, np.frombuffer(plan.actions, np.uint8)
        self.folders = np.flatnonzero((kinds == EntryKind.FOLDER) & (actions == Action.KEEP)).data
        """Those that were there before."""
        is_there = (kinds != EntryKind.WITHHELD) & ((actions != Action.CREATE) | is_installed)
        self._counts = np.zeros(len(kinds) + 1, np.int32)
        """By folder. The last is that of `NO_PARENT`."""
        np.add.at(self._counts, manifest.parents[is_there], np.int32(1))
        withheld = map(
            manifest.entries.__getitem__, np.flatnonzero(kinds == EntryKind.WITHHELD).data
        )
        self._withheld = {(each.parent, folded(each.name)): each.name for each in withheld}
        spellings = () if is_installed else plan.spellings.items()
        self._respelt = {(manifest.parent(number), name) for number, name in spellings}

    def names(self, number: int) -> Iterator[bytes]:
        with opened(b".", os.O_RDONLY, self._tree.folder(number)) as folder:
            # Counting is far quicker than looking each name up, and most often there are none.
            with os.scandir(folder) as listing:
                if sum(1 for _ in listing) == self._counts[number]:
                    return
            with os.scandir(folder) as listing:
                for name in (os.fsencode(each.name) for each in listing):
                    if self._tree.manifest.find(number, name) is None:
                        # It may be the older copy of what is withheld, spelt another way.
                        twin = self._withheld and self._withheld.get((number, folded(name)))
                        if (
                            not (twin and status_of(twin, folder))
                            and (number, name) not in self._respelt
                        ):
                            yield name
