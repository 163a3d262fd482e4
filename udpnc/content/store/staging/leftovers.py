"""Finds what an earlier run has left that this transfer can do without, to make room."""

import os
from collections.abc import Callable, Iterator
from typing import NamedTuple

from udpnc.content.files import status_of, stored_bytes_of
from udpnc.content.store.staging.chunks import HeldChunks
from udpnc.content.store.staging.folder import Staging


class _Excess(NamedTuple):
    entry: int
    kept_bytes: int


def unused_names(staging: Staging, held: HeldChunks) -> Iterator[bytes]:
    """Those of files that are not sent now."""
    if staging.has_leftovers:
        in_use = {hash(held.staged_name(entry)) for entry in held.staged_entries()}
        yield from (name for name in staging.staged_names() if hash(name) not in in_use)


class Surplus:
    def __init__(
        self, staging: Staging, held: HeldChunks, useful_bytes: Callable[[int], int] | None
    ) -> None:
        """`useful_bytes` is how much of an entry's leftover can count. It is None after data."""
        self._staging, self._held = staging, held
        self._names = list(unused_names(staging, held))
        self._excesses: list[_Excess] = []
        self.inodes, self.size_bytes = len(self._names), 0
        for name in self._names:
            if status := status_of(name, staging.descriptor):
                self.size_bytes += stored_bytes_of(status)
        if useful_bytes:
            for entry in held.left_over.search(1):
                self._note_excess(entry, useful_bytes(entry))

    def drop(self) -> None:
        for name in self._names:
            os.unlink(name, dir_fd=self._staging.descriptor)
        for entry, kept_bytes in self._excesses:
            self._held.shorten(entry, kept_bytes)

    def _note_excess(self, entry: int, kept_bytes: int) -> None:
        status = status_of(self._held.staged_name(entry), self._staging.descriptor)
        if status and status.st_size > kept_bytes:
            self._excesses.append(_Excess(entry, kept_bytes))
            self.size_bytes += min(stored_bytes_of(status), status.st_size - kept_bytes)
