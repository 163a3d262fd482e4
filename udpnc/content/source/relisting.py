"""Lists a folder again, taking from the last listing all that is known not to have changed."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from udpnc.content.format.entries import NO_PARENT, EntryKind
from udpnc.content.format.manifest import Manifest
from udpnc.content.selection import Selection
from udpnc.content.source.changes import Changes
from udpnc.content.source.scan import Scan
from udpnc.content.source.walk import Folder, IsReady, Walk

NEW = -2


class Relisting(Walk):
    def __init__(
        self,
        path: bytes,
        selection: Selection,
        stopped: Callable[[], bool],
        is_ready: IsReady,
        changes: Changes,
    ) -> None:
        super().__init__([path], selection, stopped, is_ready)
        self._changes = changes
        self._earlier: Scan | None = None
        self._doubts = defaultdict[bytes, dict[bytes, bool]](dict)
        """By folder, the names to look at, and whether all that is below them is in doubt too."""
        self._kept: dict[int, int] = {}
        """The earlier numbers of the folders that need not be listed."""
        self._runs: list[tuple[int, range, int]] = []
        """What was taken over: its first number, its earlier numbers, and its parent."""

    def reuse(self, earlier: Scan, changed: Iterable[bytes]) -> None:
        """Call it before `run`. The paths are below the root."""
        self._earlier = earlier
        self.listing.readable_from_s = earlier.readable_from_s
        parents = earlier.manifest.parents
        firsts = np.flatnonzero(np.diff(parents, prepend=NEW)).tolist()
        spans = map(range, firsts, [*firsts[1:], len(parents)])
        self._children = dict(zip(parents[firsts].tolist(), spans, strict=True))
        self._earlier_folders = np.flatnonzero(earlier.manifest.kinds == EntryKind.FOLDER).tolist()
        for path in changed:
            # The folders on the way are looked at for their times, but not listed.
            is_deep = True
            while path:
                path, slash, name = path.rpartition(b"/")
                doubts = self._doubts[path + slash]
                doubts[name], is_deep = is_deep or doubts.get(name, False), False

    def result(self, earlier: Scan | None) -> tuple[Scan, NDArray[np.int32]]:
        """With each entry's number in `earlier`, or `NEW`."""
        entries = self.listing.finish()
        numbers = np.full(len(entries), NEW, np.int32)
        if self._runs:
            firsts, spans, parents = zip(*self._runs, strict=True)
            is_taken = np.zeros(len(entries), np.bool_)
            for first, span in zip(firsts, spans, strict=True):
                taken = slice(first, first + len(span))
                is_taken[taken], numbers[taken] = True, np.arange(span.start, span.stop)
            lengths = list(map(len, spans))
            entries.replace(is_taken, parent=np.array(parents, np.int32).repeat(lengths))
        if earlier and entries == earlier.manifest.entries:
            return Scan.of(self, earlier.manifest), np.arange(len(entries), dtype=np.int32)
        manifest = Manifest(entries)
        if earlier:
            _match(manifest, earlier, numbers)
        return Scan.of(self, manifest), numbers

    def _list(self, top: int, folder: Folder) -> None:
        if (earlier_number := self._earlier_number(folder)) is None:
            super()._list(top, folder)
            return
        assert self._earlier
        entries = self._earlier.manifest.entries
        rest = self._children.get(earlier_number, range(0))
        if doubts := self._doubts.get(folder.below):
            with self._opened(top, folder) as descriptor:
                for name in sorted(doubts):
                    at = bisect_left(rest, name, key=entries.name)
                    self._take_over(folder, rest[:at])
                    was_there = at < len(rest) and entries.name(rest[at]) == name
                    number, count = len(self.listing), len(self._folders)
                    self._examine(descriptor, folder, [name])
                    if was_there and not doubts[name] and len(self._folders) > count:
                        self._keep_if_same(number, rest[at])
                    rest = rest[at + was_there :]
        self._take_over(folder, rest)

    def _names_in(self, descriptor: int, folder: Folder) -> Iterator[list[bytes]]:
        self._changes.watch(descriptor, folder.below)
        return super()._names_in(descriptor, folder)

    def _earlier_number(self, folder: Folder) -> int | None:
        if folder.below or not self._earlier:
            return self._kept.pop(folder.number, None)
        return folder.number if self.roots == self._earlier.roots else None

    def _keep_if_same(self, number: int, earlier_number: int) -> None:
        assert self._earlier
        is_same = self.listing.file_ids[number] == self._earlier.file_ids[earlier_number]
        if is_same and self._earlier.manifest.is_folder(earlier_number):
            self._kept[number] = earlier_number

    def _take_over(self, folder: Folder, span: range) -> None:
        if not span:
            return
        assert self._earlier
        entries, first = self._earlier.manifest.entries, len(self.listing)
        part, file_ids = slice(span.start, span.stop), self._earlier.file_ids
        self.listing.extend(entries.packed_run(span), self._earlier.stamps[part], file_ids[part])
        self._runs.append((first, span, folder.number))
        folders = self._earlier_folders
        for each in folders[bisect_left(folders, span.start) : bisect_left(folders, span.stop)]:
            self._kept[number := first + each - span.start] = each
            self._found_folder(folder, entries.name(each), number, file_ids[each])


def _match(manifest: Manifest, earlier: Scan, numbers: NDArray[np.int32]) -> None:
    """Looks up by name the entries that have no earlier number yet."""
    known, find, name_of = numbers.data, earlier.manifest.find, manifest.entries.name
    for number in np.flatnonzero(numbers == NEW).data:
        if (parent := manifest.parent(number)) != NO_PARENT:
            parent = known[parent]
        if parent != NEW and (found := find(parent, name_of(number))) is not None:
            known[number] = found
