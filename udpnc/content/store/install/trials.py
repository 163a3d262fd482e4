"""Refuses the entries that a volume cannot hold, by trying them in a scratch folder.

`place` is always where that folder may be made.
"""

import os
from collections.abc import Iterable, Iterator

from udpnc.content.files import opened
from udpnc.content.format.entries import EntryKind
from udpnc.content.store.disk import access, names
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.install.volumes import Scratch, Volume


class Trials:
    def __init__(self, tree: Tree, scratch: Scratch) -> None:
        self._tree = tree
        self._scratch = scratch

    def try_awkward_names(self, volume: Volume, place: int) -> None:
        """A volume that takes these needs no further trial of names."""
        if self._tree.is_dry_run:
            volume.takes_any_name = True
            return
        with self._scratch.folder(place) as scratch:
            volume.takes_any_name = names.takes_any_name(scratch)

    def check_symlink(self, number: int, volume: Volume, place: int) -> None:
        if not volume.takes_symlinks and not self._tree.is_dry_run:
            with self._scratch.folder(place) as scratch:
                if obstacle := names.make_symlink(b"target", b"link", scratch):
                    raise self._tree.refusal(number, "make", obstacle)
            volume.takes_symlinks = True

    def check_names(self, folder: int, numbers: Iterable[int], volume: Volume, place: int) -> None:
        """Of all the entries of one folder."""
        if volume.takes_any_name is None:
            self.try_awkward_names(volume, place)
        if volume.takes_any_name:
            return
        with self._scratch.folder(place) as scratch:
            bad = names.first_bad_name((name for _, name in self._sent(numbers)), scratch)
        if bad and (number := self._tree.manifest.find(folder, bad[0])) is not None:
            raise self._tree.refusal(number, "make", bad[1])

    def other_spellings(self, folder: int, found: list[int]) -> dict[int, bytes]:
        """Of entries that were found in the folder, those that it lists under another name."""
        # A drop box can be written to but not listed.
        if not found or not access.may(os.R_OK, b".", self._tree.folder(folder)):
            return {}
        with opened(b".", os.O_RDONLY, self._tree.folder(folder)) as descriptor:
            listed = set(map(os.fsencode, os.listdir(descriptor)))
        unlisted = [(number, name) for number, name in self._sent(found) if name not in listed]
        alike: dict[str, list[bytes]] = {names.folded(name): [] for _, name in unlisted}
        for name in listed if unlisted else ():
            alike.get(names.folded(name), []).append(name)
        spellings = {}
        for number, name in unlisted:
            twins = alike[names.folded(name)]
            if len(twins) != 1 or self._tree.manifest.find(folder, twins[0]) is not None:
                raise self._tree.refusal(number, "make", names.same_as(twins))
            spellings[number] = twins[0]
        return spellings

    def _sent(self, numbers: Iterable[int]) -> Iterator[tuple[int, bytes]]:
        for number in numbers:
            if (entry := self._tree.manifest.entries[number]).kind is not EntryKind.WITHHELD:
                yield number, entry.name
