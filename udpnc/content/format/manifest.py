"""The list of what a transfer holds, and the numbering of its chunks.

An entry names its parent by number, and its own name is one path component. A parent must be an
earlier folder of the same manifest. So no path can be absolute, climb out, or pass through a
symlink that was sent.
"""

import io
import os
from array import array
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from bitarray import bitarray
from numpy.typing import NDArray

from udpnc.content.format.entries import (
    COUNT,
    NO_PARENT,
    PERMISSION_BITS,
    Entries,
    Entry,
    EntryKind,
    declared_entry_count,
)
from udpnc.content.format.frames import CHUNK_BYTES, damaged
from udpnc.content.format.refusals import MAX_NAME_BYTES as MAX_NAME_BYTES
from udpnc.content.format.refusals import MAX_PATH_BYTES as MAX_PATH_BYTES
from udpnc.content.format.refusals import RESERVED_NAME as RESERVED_NAME
from udpnc.content.format.refusals import check_batch, refusal
from udpnc.errors import ContentError

MAX_ENTRIES = 2_000_000
MAX_MANIFEST_BYTES = 256 << 20
# Every file that is not empty has at least one chunk; at 1 MiB each, this is 16 TiB.
MAX_CHUNKS = 1 << 24
# Entries are checked so many at a time, which keeps the arrays in between small.
_BATCH_ENTRIES = 1 << 13
# The index holds a 32-bit hash of each entry's folder and name, above the entry's number.
_LOW_BITS, _PARENT_FACTOR = (1 << 32) - 1, 0x9E3779B1
_WITHHELD_FIELDS = ("kind", "mode", "modified_ns", "size_bytes", "stored_bytes")


class Chunk(NamedTuple):
    number: int
    entry: int
    offset: int
    size_bytes: int


def too_large(what: str, count: int, limit: int) -> ContentError:
    return ContentError(f"refused {count:,} {what}: the limit is {limit:,}; send less at a time")


def check_entry_count(count: int) -> None:
    if count > MAX_ENTRIES:
        raise too_large("files and folders", count, MAX_ENTRIES)


class Manifest:
    def __init__(self, entries: Iterable[Entry] | Entries) -> None:
        """Raises `ContentError` unless the entries are safe to store and within the limits."""
        self.entries = entries if isinstance(entries, Entries) else _packed(entries)
        self._parents, self._index = array("i"), array("Q")
        self._latest_folder = NO_PARENT, b""
        self._take_names()
        self._add_up()
        self._sort_index()

    @classmethod
    def unpack(cls, data: bytes) -> "Manifest":
        check_entry_count(declared_entry_count(data))
        return cls(Entries(data))

    def pack(self) -> bytes:
        return self.entries.packed

    def withholding(self, files: NDArray[np.bool_]) -> "Manifest":
        """With the same names, so it shares what is known of those."""
        bare = Entry(EntryKind.WITHHELD, NO_PARENT, b"")
        other = copy(self)
        other.entries = self.entries.replaced(
            files, **{field: getattr(bare, field) for field in _WITHHELD_FIELDS}
        )
        other._add_up()
        return other

    @cached_property
    def is_pipe(self) -> bool:
        return self.entries[0].kind is EntryKind.PIPE

    @cached_property
    def top_names(self) -> list[str]:
        tops = np.flatnonzero(self.parents == NO_PARENT)
        return [os.fsdecode(self.entries.name(number)) for number in tops.data]

    @property
    def kinds(self) -> NDArray[np.uint8]:
        """By entry. This and the next three are made anew on each call."""
        return self.entries.column("kind")

    @property
    def sizes(self) -> NDArray[np.int64]:
        return self.entries.column("size_bytes").view(np.int64)

    @property
    def modes(self) -> NDArray[np.uint16]:
        modes: NDArray[np.uint16] = self.entries.column("mode")
        modes &= PERMISSION_BITS
        return modes

    @property
    def modified_ns(self) -> NDArray[np.int64]:
        return self.entries.column("modified_ns")

    @property
    def parents(self) -> NDArray[np.int32]:
        return np.frombuffer(memoryview(self._parents).toreadonly(), np.int32)

    @property
    def first_chunks(self) -> NDArray[np.int64]:
        """By entry, and then the number of chunks."""
        return np.frombuffer(memoryview(self._first_chunks).toreadonly(), np.int64)

    @property
    def file_count(self) -> int:
        counts = self.kind_counts
        return len(self.entries) - counts[EntryKind.FOLDER] - counts[EntryKind.WITHHELD]

    def parent(self, number: int) -> int:
        return self._parents[number]

    def is_folder(self, number: int) -> bool:
        return bool(self._are_folders[number])

    def path(self, number: int) -> bytes:
        if number == NO_PARENT:
            return b""
        # Entries come folder by folder.
        (folder, prefix), parent = self._latest_folder, self._parents[number]
        if folder != parent:
            folder, prefix = parent, b""
            while folder != NO_PARENT:
                folder, prefix = self._parents[folder], self.entries.name(folder) + b"/" + prefix
            self._latest_folder = parent, prefix
        return prefix + self.entries.name(number)

    def find(self, parent: int, name: bytes) -> int | None:
        key, index = (hash(name) + parent * _PARENT_FACTOR) & _LOW_BITS, self._index
        at = bisect_left(index, key << 32)
        while at < len(index) and index[at] >> 32 == key:
            number = index[at] & _LOW_BITS
            if self._parents[number] == parent and self.entries.name(number) == name:
                return number
            at += 1
        return None

    def by_folder(self) -> Iterator[tuple[int, Sequence[int]]]:
        """Each folder that has entries, with their numbers. A folder comes after its parent."""
        parents = self.parents
        order = np.argsort(parents, kind="stable").astype(np.int32)
        starts = np.flatnonzero(np.diff(parents[order], prepend=NO_PARENT - 1, append=len(order)))
        for start, end in pairwise(starts.data):
            yield self._parents[order.data[start]], order.data[start:end]

    def chunks_of(self, entry: int) -> range:
        return range(self._first_chunks[entry], self._first_chunks[entry + 1])

    def chunks(self, numbers: Iterable[int]) -> Iterator[Chunk]:
        for number in numbers:
            entry = bisect_right(self._first_chunks, number) - 1
            offset = (number - self._first_chunks[entry]) * CHUNK_BYTES
            is_last = number + 1 == self._first_chunks[entry + 1]
            yield Chunk(number, entry, offset, CHUNK_BYTES - is_last * self._shortfalls[entry])

    def _take_names(self) -> None:
        if not self.entries:
            raise damaged("the manifest is empty")
        # For a folder the length of its path with the final slash, and 0 for anything else.
        prefix_lengths = np.zeros(len(self.entries), np.uint16)
        for first in range(0, len(self.entries), _BATCH_ENTRIES):
            batch = slice(first, first + _BATCH_ENTRIES)
            names, parents = self.entries.names(batch), self.entries.column("parent", batch)
            check_batch(self.entries, batch, names, prefix_lengths)
            self._parents.frombytes(parents.tobytes())
            keys = np.fromiter(map(hash, names), np.int64, len(names))
            keys += parents.astype(np.int64) * _PARENT_FACTOR
            self._index.frombytes((keys << 32 | np.arange(first, first + len(names))).tobytes())

    def _add_up(self) -> None:
        self.size_bytes = self.chunk_count = 0
        self.dataless_count = 0
        """Folders, symlinks and empty files, which take room that no size shows."""
        self.kind_counts: Counter[EntryKind] = Counter()
        self._first_chunks, self._shortfalls = array("q", [0]), array("i")
        self._are_folders = bitarray()
        for first in range(0, len(self.entries), _BATCH_ENTRIES):
            batch = slice(first, first + _BATCH_ENTRIES)
            self._count(
                self.entries.column("kind", batch), self.entries.column("size_bytes", batch)
            )
        if self.chunk_count > MAX_CHUNKS:
            raise too_large("chunks of up to 1 MiB", self.chunk_count, MAX_CHUNKS)

    def _count(self, kinds: NDArray[np.uint8], sizes: NDArray[np.uint64]) -> None:
        counts = enumerate(np.bincount(kinds).tolist())
        self.kind_counts.update({EntryKind(kind): count for kind, count in counts if count})
        self.dataless_count += int(np.count_nonzero((sizes == 0) & (kinds <= EntryKind.SYMLINK)))
        self._are_folders.pack((kinds == EntryKind.FOLDER).tobytes())
        shortfalls = (-sizes % CHUNK_BYTES).astype(np.int32)
        self._shortfalls.frombytes(shortfalls.tobytes())
        ends = np.cumsum((sizes // CHUNK_BYTES).astype(np.int64) + (shortfalls > 0))
        self._first_chunks.frombytes((ends + min(self.chunk_count, MAX_CHUNKS)).tobytes())
        self.chunk_count += int(ends[-1])
        self.size_bytes += int(ends[-1]) * CHUNK_BYTES - int(shortfalls.sum(dtype=np.int64))

    def _sort_index(self) -> None:
        index = np.frombuffer(self._index, np.uint64)
        index.sort()
        for first in range(0, len(index), _BATCH_ENTRIES):
            batch = index[first : first + _BATCH_ENTRIES + 1]
            for number in (batch[1:][batch[1:] ^ batch[:-1] <= _LOW_BITS] & _LOW_BITS).tolist():
                entry = self.entries[number]
                if self.find(entry.parent, entry.name) != number:
                    raise refusal(entry, "it comes twice; send paths that end in different names")


def _packed(entries: Iterable[Entry]) -> Entries:
    data, count = io.BytesIO(), 0
    data.seek(COUNT.size)
    for entry in entries:
        if len(entry.name) > MAX_NAME_BYTES:
            raise refusal(entry, f"it is longer than {MAX_NAME_BYTES} bytes")
        data.write(entry.pack())
        check_entry_count(count := count + 1)
    if data.tell() > MAX_MANIFEST_BYTES:
        raise too_large("bytes of names", data.tell(), MAX_MANIFEST_BYTES)
    data.seek(0)
    data.write(COUNT.pack(count))
    return Entries(data.getvalue())
