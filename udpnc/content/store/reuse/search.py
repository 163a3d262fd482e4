"""Chooses the bases. Only the trees that are sent are looked at, and the unfinished files.

Reading a file is cheaper than receiving it, but not free. So each kind of base has a budget, in
proportion to what is missing, and those most like a missing file are taken first.
"""

import os
import secrets
import stat
from array import array
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from udpnc.content.files import opened, status_of
from udpnc.content.format.encoding import BLOCK_BYTES, is_blank
from udpnc.content.format.entries import NO_PARENT
from udpnc.content.format.frames import CHUNK_BYTES
from udpnc.content.format.manifest import MAX_ENTRIES, RESERVED_NAME
from udpnc.content.format.positions import as_flags
from udpnc.content.format.ranges import Numbers, Ranges
from udpnc.content.store.disk.access import attributes_of
from udpnc.content.store.disk.writing import write_at
from udpnc.content.store.install.extras import Extras
from udpnc.content.store.install.plan import Action
from udpnc.content.store.reuse.bases import IN_STAGING, Bases
from udpnc.content.store.reuse.destination import Destination
from udpnc.content.store.staging.leftovers import unused_names
from udpnc.errors import ContentError

# Bytes that may be read for each that is missing: in the older copies of files that differ, and in
# files that the sender no longer has.
_OLD_BUDGET, _LEFT_BEHIND_BUDGET = 64, 32
# In files that stay as they are, which seldom have anything; and only in those of a like size.
_UNCHANGED_BUDGET, _LIKE_SIZE_OCTAVES = 2, 2
_SAME_NAME_OCTAVES, _MAX_COMPARED_NAMES, _MAX_NEIGHBOURS = 8, 10_000, 50_000
# Each level holds two descriptors.
_MAX_DEPTH = 40


def _octaves_apart(sizes: Numbers, wanted: Numbers) -> NDArray[np.float64]:
    """How far each size is from the nearest that is wanted."""
    if not len(wanted):
        return np.full(len(sizes), np.inf)
    ours, theirs = np.log2(np.maximum(sizes, 1)), np.log2(np.sort(wanted))
    above = np.searchsorted(theirs, ours)
    gaps = [np.abs(ours - theirs.take(each, mode="clip")) for each in (above - 1, above)]
    return np.asarray(np.minimum(*gaps), np.float64)


def _best_within(sizes: Numbers, ranks: NDArray[np.float64], budget_bytes: int) -> Numbers:
    order = np.argsort(ranks, kind="stable").astype(np.int64)
    order = order[np.isfinite(ranks[order]) & (sizes[order] <= budget_bytes)]
    return order[np.cumsum(sizes[order]) <= budget_bytes]


class Search:
    def __init__(self, destination: Destination, bases: Bases) -> None:
        self._place, self._bases = destination, bases
        self._tree, self._held, self._plan = destination.tree, destination.held, destination.plan
        self._manifest = self._tree.manifest
        self._spare_name: bytes | None = None

    def close(self) -> None:
        if self._spare_name:
            with suppress(OSError):
                os.unlink(self._spare_name, dir_fd=self._place.staging.descriptor)

    def likely(self, missing: Ranges) -> Ranges:
        """What will be replaced, what the sender no longer has, and what an earlier run left."""
        return Ranges.union(
            [self._replaced(missing), self._left_behind(missing), self._left_over(missing)]
        )

    def unchanged(self, missing: Ranges) -> Ranges:
        """Files that stay, of which a lacking one may be the next version."""
        lacking, column = (
            self._lacking_entries(missing, only_new=False),
            self._manifest.entries.column,
        )
        budget_bytes = _UNCHANGED_BUDGET * missing.size_bytes
        entries = self._neighbours(lacking)
        sizes = self._sizes(entries)
        octaves = _octaves_apart(sizes, self._sizes(lacking))
        octaves[(sizes == 0) | (sizes > budget_bytes) | (octaves > _LIKE_SIZE_OCTAVES)] = np.inf
        # Those nearest in size, and the latest of those whose names differ only in their numbers.
        nearest, ages = _best_within(sizes, octaves, budget_bytes), np.full(len(sizes), np.inf)
        fit = np.flatnonzero(np.isfinite(octaves))
        latest = fit[np.argsort(column("modified_ns", entries[fit]))][::-1][:_MAX_COMPARED_NAMES]
        stems = set(map(self._stem, lacking[:_MAX_COMPARED_NAMES].data))
        alike = [each for each in latest.data if self._stem(int(entries[each])) in stems]
        ages[alike] = range(len(alike))
        chosen = np.union1d(nearest, _best_within(sizes, ages, budget_bytes))
        starts = list(map(self._add_old, entries[chosen].data, sizes[chosen].data))
        return Ranges.of(starts, starts + sizes[chosen])

    def _neighbours(self, lacking: Numbers) -> Numbers:
        """The entries that stay. In a large tree, only those that are listed near a lacking one."""
        reach = max(_MAX_NEIGHBOURS // max(2 * len(lacking), 1), 1)
        near = Ranges.of(np.maximum(lacking - reach, 0), lacking + reach)
        if len(self._actions) <= _MAX_NEIGHBOURS:
            near = Ranges([0, len(self._actions)])
        staying = [
            start + np.flatnonzero(self._actions[start:end] < Action.CREATE) for start, end in near
        ]
        return np.concatenate(staying or [lacking], dtype=np.int64)

    def _sizes(self, entries: Numbers) -> Numbers:
        return self._manifest.entries.column("size_bytes", entries).astype(np.int64)

    def _stem(self, entry: int) -> bytes:
        return self._tree.name(entry).translate(None, b"0123456789")

    @property
    def _actions(self) -> NDArray[np.uint8]:
        return np.frombuffer(self._plan.actions, np.uint8)

    def _lacking_entries(self, missing: Ranges, only_new: bool) -> Numbers:
        positions = self._held.positions
        chunks = np.flatnonzero(as_flags(positions.chunks_meeting(missing))).astype(np.int64)
        entries = np.unique(positions.entries_of(chunks))
        return entries[self._actions[entries] != Action.REPLACE] if only_new else entries

    def _add_old(self, entry: int, size_bytes: int) -> int:
        return self._bases.add(self._manifest.parent(entry), self._tree.name(entry), size_bytes)

    def _replaced(self, missing: Ranges) -> Ranges:
        budget_bytes, edges = _OLD_BUDGET * missing.size_bytes, array("q")
        for entry in np.flatnonzero(self._actions == Action.REPLACE).data:
            with suppress(OSError):
                if (old := self._tree.status(entry)) and stat.S_ISREG(old.st_mode):
                    spans = self._unused_spans(entry, old.st_size)
                    if (size_bytes := sum(end - start for start, end in spans)) <= budget_bytes:
                        budget_bytes -= size_bytes
                        base = self._add_old(entry, old.st_size)
                        edges.extend(base + edge for span in spans for edge in span)
        return Ranges.of(edges[::2], edges[1::2])

    def _unused_spans(self, entry: int, old_bytes: int) -> list[tuple[int, int]]:
        """Of an old file, all but the chunks that are in their places."""
        numbers, size_bytes = (
            self._manifest.chunks_of(entry),
            self._manifest.entries[entry].size_bytes,
        )
        # One that has grown by much may repeat itself.
        if _UNCHANGED_BUDGET * (size_bytes - old_bytes) >= old_bytes:
            return [(0, old_bytes)]
        unused = (
            each - numbers.start
            for each in self._held.in_old.search(0, numbers.start, numbers.stop)
        )
        spans = [
            (each * CHUNK_BYTES, min((each + 1) * CHUNK_BYTES, size_bytes, old_bytes))
            for each in unused
        ]
        return [(start, end) for start, end in (*spans, (size_bytes, old_bytes)) if start < end]

    def _left_behind(self, missing: Ranges) -> Ranges:
        first, name_hashes = len(self._bases), array("q")
        for folder, path, size_bytes in self._unlisted_files():
            self._bases.add(folder, path, size_bytes)
            name_hashes.append(hash(os.path.basename(path)))
            if len(name_hashes) >= MAX_ENTRIES:
                break
        if not name_hashes:
            return Ranges()
        sizes = self._bases.sizes(range(first, len(self._bases)))
        new, lacking = (self._lacking_entries(missing, only_new) for only_new in (True, False))
        new_names = np.fromiter((hash(self._tree.name(each)) for each in new.data), np.int64)
        ranks = _octaves_apart(sizes, self._sizes(new))
        ranks -= _SAME_NAME_OCTAVES * np.isin(np.array(name_hashes), new_names)
        chosen = _best_within(sizes, ranks, _LEFT_BEHIND_BUDGET * int(self._sizes(new).sum()))
        # One may also have been moved over a file that differs, or added to it.
        ranks = _octaves_apart(sizes, np.append(self._sizes(lacking), missing.size_bytes))
        moved = _best_within(sizes, ranks, _UNCHANGED_BUDGET * missing.size_bytes)
        return self._bases.ranges_of(first + np.concatenate((chosen, moved)))

    def _unlisted_files(self) -> Iterator[tuple[int, bytes, int]]:
        """Each as a folder of the manifest, a path below that, and a size."""
        extras = Extras(self._tree, self._plan, is_installed=False)
        for folder in (*[NO_PARENT] * self._place.lists_top, *extras.folders):
            self._place.check_wanted()
            with suppress(OSError), opened(b".", os.O_PATH, self._tree.folder(folder)) as parent:
                for name in extras.names(folder):
                    yield from self._files_at(folder, name, parent)
        for entry in np.flatnonzero(self._actions == Action.REPLACE_FOLDER).data:
            with suppress(OSError), opened(b".", os.O_PATH, self._tree.folder_of(entry)) as parent:
                yield from self._files_at(
                    self._manifest.parent(entry), self._tree.name(entry), parent
                )

    def _files_at(self, folder: int, path: bytes, parent: int) -> Iterator[tuple[int, bytes, int]]:
        """Never through a symlink or a mount point, nor among what is protected."""
        name, prefix = os.path.basename(path), self._manifest.path(folder)
        with suppress(OSError):
            status = os.stat(name, dir_fd=parent, follow_symlinks=False)
            is_folder = stat.S_ISDIR(status.st_mode)
            if self._place.rules.protects(os.path.join(prefix, path), status.st_mode):
                return
            if stat.S_ISREG(status.st_mode) and status.st_size:
                yield folder, path, status.st_size
            if not is_folder or RESERVED_NAME.fullmatch(name) or path.count(b"/") > _MAX_DEPTH:
                return
            if status.st_dev != os.fstat(parent).st_dev or attributes_of(name, parent).is_mount:
                return
            self._place.check_wanted()
            with (
                opened(name, os.O_RDONLY | os.O_DIRECTORY, parent) as inner,
                os.scandir(inner) as listing,
            ):
                for each in listing:
                    yield from self._files_at(folder, path + b"/" + os.fsencode(each.name), inner)

    def _left_over(self, missing: Ranges) -> Ranges:
        staging, first = self._place.staging, len(self._bases)
        if not staging.has_leftovers:
            return Ranges()
        with suppress(OSError, ContentError):
            for name in unused_names(staging, self._held):
                if status := status_of(name, staging.descriptor):
                    self._bases.add(IN_STAGING, name, status.st_size)
            room_bytes = self._place.rules.room_bytes(os.statvfs(staging.descriptor))
            self._save_from_overwriting(room_bytes - self._room_to_finish(missing))
        return self._bases.ranges_of(np.arange(first, len(self._bases)))

    def _room_to_finish(self, missing: Ranges) -> int:
        """At most. Each file also takes up the rest of its last block."""
        return missing.size_bytes + BLOCK_BYTES * len(
            self._lacking_entries(missing, only_new=False)
        )

    def _save_from_overwriting(self, most_bytes: float) -> None:
        """Copy out what is in the wrong place in a staged file, as the right data goes there."""
        staging, saved_bytes = self._place.staging.descriptor, 0
        entries = self._held.left_over.search(1)
        for entry, data in ((each, data) for each in entries for data in self._misplaced(each)):
            if saved_bytes + len(data) > most_bytes:
                break
            self._spare_name = self._spare_name or secrets.token_hex(16).encode()
            flags = os.O_WRONLY | (0 if saved_bytes else os.O_CREAT | os.O_EXCL)
            with (
                self._place.writing(entry, len(data)),
                opened(self._spare_name, flags, staging) as spare,
            ):
                write_at(spare, data, saved_bytes, sparse=True)
            saved_bytes += len(data)
        if self._spare_name:
            self._bases.add(IN_STAGING, self._spare_name, saved_bytes)

    def _misplaced(self, entry: int) -> Iterator[bytes]:
        numbers, lacking = self._manifest.chunks_of(entry), self._held.wants.lacking
        if lacking.find(1, numbers.start, numbers.stop) < 0:
            return
        with opened(
            self._held.staged_name(entry), os.O_RDONLY, self._place.staging.descriptor
        ) as file:
            for index, offset in enumerate(range(0, os.fstat(file).st_size, CHUNK_BYTES)):
                is_placed = index < len(numbers) and not lacking[numbers[index]]
                if not is_placed and not is_blank(data := os.pread(file, CHUNK_BYTES, offset)):
                    yield data
