"""What a transfer changes at one receiver, and its form on the wire."""

import os
import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from udpnc.content.format.manifest import Manifest
from udpnc.errors import ContentError

# Where an answer has its question and a 0 or 1, a list of changes has these.
_MARK = bytes(8) + b"\2"
_COUNTS = struct.Struct("!QQ")
# Of the paths that are deleted, the sender is told so much. All are counted.
_MAX_TOLD_BYTES = 1 << 20


class Change(IntEnum):
    ADDED = 1
    CHANGED = 2
    """Its content, kind or mode, or the time of anything but a folder."""
    DELETED = 3


class ChangeList:
    def __init__(self, manifest: Manifest, by_entry: bytes, new_bytes: int) -> None:
        self.new_bytes = new_bytes
        """Of the data, those that the receiver does not hold."""
        self.deleted_count = 0
        self._manifest, self._by_entry = manifest, by_entry
        self._deleted = bytearray()

    def note_deletion(self, path: bytes, is_folder: bool) -> None:
        self._deleted += path + b"/" * is_folder + b"\0"
        self.deleted_count += 1

    def count(self, change: Change) -> int:
        return self.deleted_count if change is Change.DELETED else self._by_entry.count(change)

    def paths(self, change: Change) -> Iterator[str]:
        """Below the destination. That of a folder ends in a slash."""
        if change is Change.DELETED:
            start = 0
            while (end := self._deleted.find(0, start)) >= 0:
                yield os.fsdecode(bytes(self._deleted[start:end]))
                start = end + 1
            return
        manifest = self._manifest
        for number in np.flatnonzero(np.frombuffer(self._by_entry, np.uint8) == change).data:
            yield os.fsdecode(manifest.path(number)) + "/" * manifest.is_folder(number)

    def pack(self) -> bytes:
        told = self._deleted[: self._deleted.rfind(0, 0, _MAX_TOLD_BYTES) + 1]
        counts = _COUNTS.pack(self.new_bytes, self.deleted_count)
        return _MARK + counts + zlib.compress(self._by_entry + told)

    @classmethod
    def unpack(cls, data: bytes, manifest: Manifest) -> "ChangeList":
        entry_count = len(manifest.entries)
        try:
            new_bytes, deleted_count = _COUNTS.unpack_from(data, len(_MARK))
            packed = data[len(_MARK) + _COUNTS.size :]
            body = zlib.decompressobj().decompress(packed, entry_count + _MAX_TOLD_BYTES)
        except (struct.error, zlib.error) as error:
            raise ContentError(f"its list of changes cannot be read: {error}") from error
        if len(body) < entry_count:
            raise ContentError("its list of changes does not fit the manifest")
        changes = cls(manifest, body[:entry_count], new_bytes)
        changes._deleted += body[entry_count:]
        changes.deleted_count = max(deleted_count, changes._deleted.count(0))
        return changes


def is_change_list(request: bytes) -> bool:
    return request.startswith(_MARK)


def max_change_list_bytes(manifest: Manifest) -> int:
    """An entry takes under two bits, and zlib adds a little to paths that it cannot shorten."""
    return 8192 + len(manifest.entries) // 3 + _MAX_TOLD_BYTES
