"""The entries of a manifest. They stay packed as on the wire, since there can be millions."""

import io
import struct
from array import array
from collections.abc import Iterator
from enum import IntEnum
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from udpnc.content.format.frames import Buffer, damaged

NO_PARENT = -1
# Never setuid, setgid or sticky.
PERMISSION_BITS = 0o777
# The years 1678 to 2262.
MAX_TIME_NS = (1 << 63) - 1

COUNT = struct.Struct("!I")
# What comes before an entry's name and its target, for `struct` and for numpy.
FIXED_PART = struct.Struct("!BiHqQQBH")
_FIELDS = np.dtype(
    [
        ("kind", "u1"),
        ("parent", ">i4"),
        ("mode", ">u2"),
        ("modified_ns", ">i8"),
        ("size_bytes", ">u8"),
        ("stored_bytes", ">u8"),
        ("name_bytes", "u1"),
        ("target_bytes", ">u2"),
    ]
)
_FIXED_BYTES = FIXED_PART.size
_ALL = slice(None)


class EntryKind(IntEnum):
    FILE = 1
    FOLDER = 2
    SYMLINK = 3
    PIPE = 4
    """Data of unknown length, which is then the only entry."""
    WITHHELD = 5
    """The sender has something of this name that it does not send now. An older copy stays."""


_KINDS = {kind.value: kind for kind in EntryKind}


class Entry(NamedTuple):
    kind: EntryKind
    parent: int
    name: bytes
    mode: int = 0o644
    modified_ns: int = 0
    size_bytes: int = 0
    stored_bytes: int = 0
    """The least room that a copy needs: less than the size, if the file is sparse."""
    target: bytes = b""

    def pack(self) -> bytes:
        modified_ns = max(-MAX_TIME_NS, min(self.modified_ns, MAX_TIME_NS))
        fixed = (self.kind, self.parent, self.mode & PERMISSION_BITS, modified_ns)
        sizes = (self.size_bytes, self.stored_bytes, len(self.name), len(self.target))
        return FIXED_PART.pack(*fixed, *sizes) + self.name + self.target


def declared_entry_count(start: Buffer) -> int:
    return int.from_bytes(start[: COUNT.size])


class Entries:
    """Reads like a list of `Entry`."""

    def __init__(self, packed: bytes, starts: "array[int] | None" = None) -> None:
        self.packed = packed
        self._starts = _starts_in(packed) if starts is None else starts
        self._latest: tuple[int, Entry] | None = None

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[Entry]:
        return map(self._read, self._starts)

    def __getitem__(self, number: int) -> Entry:
        # Each step on a file asks for its entry again.
        latest = self._latest
        if latest is None or latest[0] != number:
            self._latest = latest = number, self._read(self._starts[number])
        return latest[1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Entries) and self.packed == other.packed

    def name(self, number: int) -> bytes:
        start = self._starts[number] + _FIXED_BYTES
        return self.packed[start : start + self.packed[start - 3]]

    def fields(self, number: int) -> tuple[int, ...]:
        """Those of an `Entry` up to `stored_bytes`, without the name."""
        return FIXED_PART.unpack_from(self.packed, self._starts[number])[:6]

    def names(self, numbers: slice) -> list[bytes]:
        packed, starts = self.packed, np.frombuffer(self._starts, np.uint32)[numbers] + _FIXED_BYTES
        ends = starts + self.column("name_bytes", numbers)
        return [packed[start:end] for start, end in zip(starts.data, ends.data, strict=True)]

    def column(self, field: str, numbers: slice | NDArray[np.int64] = _ALL) -> NDArray[Any]:
        """One field of many entries, in a new array."""
        values = _at_each_byte(self.packed)[field][np.frombuffer(self._starts, np.uint32)[numbers]]
        if not values.dtype.isnative:
            values = values.byteswap(inplace=True).view(values.dtype.newbyteorder())
        return values.view(values.dtype.name)

    def packed_run(self, numbers: range) -> memoryview:
        end = self._starts[numbers.stop] if numbers.stop < len(self) else len(self.packed)
        return memoryview(self.packed)[self._starts[numbers.start] : end]

    def part(self, numbers: range) -> "Entries":
        """A copy of those, whose bytes have no count before them."""
        starts = np.frombuffer(self._starts, np.uint32)[numbers.start : numbers.stop]
        return Entries(bytes(self.packed_run(numbers)), array("I", (starts - starts[0]).tobytes()))

    def replaced(self, chosen: NDArray[np.bool_], **fields: ArrayLike) -> "Entries":
        """A copy, in which the chosen entries have other values."""
        copy = Entries(self.packed, self._starts)
        copy.replace(chosen, **fields)
        return copy

    def replace(self, chosen: NDArray[np.bool_], **fields: ArrayLike) -> None:
        """`BytesIO` copies the bytes only if something else holds them too."""
        buffer, self.packed, self._latest = io.BytesIO(self.packed), b"", None
        starts = np.frombuffer(self._starts, np.uint32)[chosen]
        for field, values in fields.items():
            _at_each_byte(buffer.getbuffer())[field][starts] = values
        self.packed = buffer.getvalue()

    def _read(self, start: int) -> Entry:
        kind, parent, mode, modified_ns, size_bytes, stored_bytes, name_bytes, target_bytes = (
            FIXED_PART.unpack_from(self.packed, start)
        )
        start += _FIXED_BYTES
        name = self.packed[start : (start := start + name_bytes)]
        target = self.packed[start : start + target_bytes]
        mode &= PERMISSION_BITS
        return Entry(
            _KINDS[kind], parent, name, mode, modified_ns, size_bytes, stored_bytes, target
        )


def _at_each_byte(packed: Buffer) -> NDArray[np.void]:
    """The fields of the entry that would start there. Nothing is copied."""
    return np.ndarray(max(0, len(packed) - _FIXED_BYTES + 1), _FIELDS, packed, strides=(1,))


def _starts_in(packed: bytes) -> "array[int]":
    starts, end = array("I"), COUNT.size
    add = starts.append
    try:
        for _ in repeat(None, declared_entry_count(packed)):
            if packed[end] not in _KINDS:
                raise IndexError
            add(end)
            end += _FIXED_BYTES
            end += packed[end - 3] + packed[end - 2] * 256 + packed[end - 1]
    except IndexError:
        raise damaged("the manifest cannot be read") from None
    if end != len(packed):
        raise damaged("the manifest has the wrong length")
    return starts
