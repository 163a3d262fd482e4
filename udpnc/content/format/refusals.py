"""The entries that no manifest may hold, since they would not be safe to store."""

import os
import re

import numpy as np
from numpy.typing import NDArray

from udpnc.content.format.entries import NO_PARENT, Entries, Entry, EntryKind
from udpnc.errors import ContentError

MAX_NAME_BYTES = 255
MAX_PATH_BYTES = 4095
# Receivers keep unfinished files in folders named like this.
RESERVED_NAME = re.compile(rb"\.udpnc-[0-9a-f]+\.partial", re.IGNORECASE)
_NOT_NAMES = frozenset((b"", b".", b".."))


def check_batch(
    entries: Entries, batch: slice, names: list[bytes], prefix_lengths: NDArray[np.uint16]
) -> None:
    """Picks out the entries that could be wrong, for `_problem` to judge."""
    kinds, parents = entries.column("kind", batch), entries.column("parent", batch)
    name_lengths = entries.column("name_bytes", batch)
    is_folder, lengths = kinds == EntryKind.FOLDER, prefix_lengths.data
    numbers = np.arange(batch.start, batch.start + len(names))
    has_parent = (parents >= 0) & (parents < numbers)
    folders = (each[is_folder].tolist() for each in (numbers, parents, name_lengths))
    for number, parent, name_bytes in zip(*folders, strict=True):
        prefix_bytes = lengths[parent] if 0 <= parent < number else 0
        lengths[number] = min(prefix_bytes + name_bytes, MAX_PATH_BYTES) + 1
    prefixes = prefix_lengths[parents * has_parent] * has_parent
    is_astray = (prefixes == 0) & (parents != NO_PARENT)
    is_suspect = is_astray | (prefixes + name_lengths > MAX_PATH_BYTES)
    is_suspect |= (kinds == EntryKind.SYMLINK) | (kinds == EntryKind.PIPE)
    is_suspect |= (kinds != EntryKind.FILE) & (entries.column("size_bytes", batch) > 0)
    text = b"".join(names).lower()
    is_suspect |= b"/" in text or b"\0" in text or b".udpnc-" in text
    is_suspect |= not _NOT_NAMES.isdisjoint(names)
    for at in np.flatnonzero(is_suspect).tolist():
        entry = entries[batch.start + at]
        if is_astray[at]:
            raise refusal(entry, "it is not in a folder of this transfer")
        if problem := _problem(entry, int(prefixes[at]), len(entries)):
            raise refusal(entry, problem)


def refusal(entry: Entry, problem: str) -> ContentError:
    return ContentError(f"refused the name {os.fsdecode(entry.name)!r}: {problem}")


def _problem(entry: Entry, prefix_bytes: int, count: int) -> str | None:
    name = entry.name
    if name in _NOT_NAMES or b"/" in name or b"\0" in name:
        return "it is not a plain file name"
    if prefix_bytes + len(name) > MAX_PATH_BYTES:
        return f"its path is longer than {MAX_PATH_BYTES} bytes"
    if RESERVED_NAME.fullmatch(name):
        return "it is reserved for unfinished transfers"
    if entry.kind is EntryKind.SYMLINK and (
        not 0 < len(entry.target) <= MAX_PATH_BYTES or b"\0" in entry.target
    ):
        return "it is a symlink without a usable target"
    if entry.kind is not EntryKind.FILE and entry.size_bytes:
        return "it has a size but is not a file"
    if entry.kind is EntryKind.PIPE and count > 1:
        return "a pipe must be sent alone"
    return None
