"""Passes on one file or pipe, in order."""

import errno
import fcntl
import math
import os
import select
import stat
from contextlib import suppress
from typing import Protocol

from udpnc.content.format.changes import Change, ChangeList
from udpnc.content.format.entries import EntryKind
from udpnc.content.format.frames import CHUNK_BYTES, Buffer, Frame
from udpnc.content.format.manifest import Chunk, Manifest
from udpnc.content.format.wants import Wants
from udpnc.content.store.disk.writing import writing_to
from udpnc.content.store.terms import Terms
from udpnc.errors import ContentError

_REMEDY = "redirect it to a file or device that can take it all"


class Outlet(Protocol):
    def check_room(self, size_bytes: int) -> None:
        """Raises `ContentError` if it is known to take less."""

    def write(self, data: memoryview) -> None:
        """Blocks until it has taken it all."""

    def sync(self) -> None: ...


class DescriptorOutlet:
    """The descriptor stays the caller's."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._name = "standard output" if descriptor == 1 else f"descriptor {descriptor}"
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, CHUNK_BYTES)

    def check_room(self, size_bytes: int) -> None:
        with writing_to(self._name, _REMEDY):
            room_bytes = _room_bytes(self._descriptor)
        if size_bytes > room_bytes:
            raise ContentError(
                f"cannot write {size_bytes:,} bytes to {self._name}, which has room for "
                f"{room_bytes:,}: {os.strerror(errno.ENOSPC)}; {_REMEDY}"
            )

    def write(self, data: memoryview) -> None:
        with writing_to(self._name, _REMEDY):
            while data:
                try:
                    data = data[os.write(self._descriptor, data) :]
                except BlockingIOError:
                    poller = select.poll()
                    poller.register(self._descriptor, select.POLLOUT)
                    poller.poll()

    def sync(self) -> None:
        with writing_to(self._name, _REMEDY):
            try:
                os.fsync(self._descriptor)
            except OSError as error:
                # Only files and disks can be synced.
                if error.errno not in (errno.EINVAL, errno.EROFS):
                    raise


def _room_bytes(descriptor: int) -> float:
    status = os.fstat(descriptor)
    if not stat.S_ISBLK(status.st_mode):
        # Even a file's room is not known: its file system may compress, and nothing is lost.
        return math.inf
    position = os.lseek(descriptor, 0, os.SEEK_CUR)
    size_bytes = os.lseek(descriptor, 0, os.SEEK_END)
    os.lseek(descriptor, position, os.SEEK_SET)
    return size_bytes - position


class PipeStore:
    def __init__(self, outlet: Outlet, manifest: Manifest) -> None:
        if len(manifest.entries) > 1 or manifest.entries[0].kind not in (
            EntryKind.FILE,
            EntryKind.PIPE,
        ):
            raise ContentError(
                "the sender has a folder or several files, and a pipe takes only one; "
                "receive into a folder, or send the output of tar"
            )
        outlet.check_room(manifest.size_bytes)
        self.wants = Wants.everything(manifest.chunk_count)
        self.stored_bytes = 0
        self.reused_bytes = 0
        self.changes: ChangeList | None = None
        self._outlet, self._manifest = outlet, manifest

    @property
    def is_whole(self) -> bool:
        return self.stored_bytes == self._manifest.size_bytes

    def begin(self, terms: Terms) -> None:
        """A pipe holds nothing to reuse, so this and the next four have nothing to do."""

    def abandon(self) -> None: ...

    def copy(self, chunk: Chunk, original: int) -> None: ...

    def check(self, first: int, digests: Buffer) -> None: ...

    def take_for_sync(self, frame: Frame) -> None: ...

    def answer(self) -> Wants:
        return self.wants

    def write(self, chunk: Chunk, data: Buffer, digest: bytes | None) -> None:
        """A chunk that comes before its turn stays lacking, and so comes again."""
        if chunk.offset == self.stored_bytes:
            self._outlet.write(memoryview(data))
            self.stored_bytes += chunk.size_bytes
            self.wants.lacking[chunk.number : chunk.number + 1] = 0

    def commit(self) -> None:
        self._outlet.sync()
        self.changes = ChangeList(self._manifest, bytes([Change.ADDED]), self.stored_bytes)

    def close(self) -> None:
        """What was passed on cannot be taken back."""
