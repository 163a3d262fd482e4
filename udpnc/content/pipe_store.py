"""Writes one file or pipe to a descriptor, in order."""

import errno
import fcntl
import os
import select
from contextlib import suppress

from udpnc.content.disk import writing_to
from udpnc.content.frames import CHUNK_BYTES
from udpnc.content.manifest import Chunk, EntryKind, Manifest
from udpnc.content.wants import Wants
from udpnc.errors import ContentError

_REMEDY = "redirect it to a file or device that can take it all"


class PipeStore:
    def __init__(self, descriptor: int, manifest: Manifest) -> None:
        if [entry.kind for entry in manifest.entries] not in ([EntryKind.FILE], [EntryKind.PIPE]):
            raise ContentError(
                "the sender has a folder or several files, and a pipe takes only one; "
                "receive into a folder, or send the output of tar"
            )
        self.wants = Wants.everything(manifest.chunk_count)
        self.stored_bytes = 0
        self.reused_bytes = 0
        self._descriptor = descriptor
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, CHUNK_BYTES)

    def write(self, chunk: Chunk, data: memoryview) -> None:
        """A chunk that comes before its turn stays lacking, and so comes again."""
        if chunk.offset != self.stored_bytes:
            return
        with writing_to("standard output", _REMEDY):
            while data:
                try:
                    data = data[os.write(self._descriptor, data) :]
                except BlockingIOError:
                    poller = select.poll()
                    poller.register(self._descriptor, select.POLLOUT)
                    poller.poll()
        self.stored_bytes += chunk.size_bytes
        self.wants.lacking[chunk.number : chunk.number + 1] = 0

    def check(self, chunk: Chunk, digest: bytes) -> None:
        raise AssertionError("nothing in a pipe is doubtful")

    def commit(self) -> None:
        with writing_to("standard output", _REMEDY):
            try:
                os.fsync(self._descriptor)
            except OSError as error:
                # Only files and disks can be synced.
                if error.errno not in (errno.EINVAL, errno.EROFS):
                    raise

    def close(self) -> None:
        """The descriptor is the caller's."""
