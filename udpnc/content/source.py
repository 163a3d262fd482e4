"""Reads a file as a stream of frames."""

import errno
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from udpnc.content.frames import CHUNK_BYTES, FrameKind, FrameWriter
from udpnc.content.manifest import Manifest
from udpnc.errors import ContentError

_REMEDIES = {
    errno.ENOENT: "check the path",
    errno.ENOTDIR: "check the path",
    errno.EACCES: "run as a user who may read it",
}
# The manifest's time has 64 bits.
_MAX_TIME_NS = (1 << 63) - 1


class FileSource:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            # Without O_NONBLOCK, opening a FIFO would wait for a writer.
            self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise self._unreadable(error) from error
        self._status = status = os.fstat(self._descriptor)
        if not stat.S_ISREG(status.st_mode):
            self.close()
            raise ContentError(f"{path} is not a regular file; pack it with tar, and send that")
        modified_ns = max(-_MAX_TIME_NS, min(status.st_mtime_ns, _MAX_TIME_NS))
        self.manifest = Manifest(path.name, status.st_size, modified_ns, status.st_mode)

    def close(self) -> None:
        os.close(self._descriptor)

    def frames(self) -> Iterator[list[bytes]]:
        """Each frame in parts, which saves joining them."""
        writer = FrameWriter()
        size_bytes = self.manifest.size_bytes
        yield writer.frame(FrameKind.MANIFEST, self.manifest.pack())
        for number, offset in enumerate(range(0, size_bytes, CHUNK_BYTES)):
            wanted_bytes = min(CHUNK_BYTES, size_bytes - offset)
            chunk = self._read(wanted_bytes, offset)
            if len(chunk) < wanted_bytes:
                raise self._changed()
            yield writer.frame(FrameKind.CHUNK, chunk, number)
        rewritten = os.fstat(self._descriptor).st_mtime_ns != self._status.st_mtime_ns
        if rewritten or self._read(1, size_bytes):
            raise self._changed()
        yield writer.end()

    def _read(self, byte_count: int, offset: int) -> bytes:
        try:
            return os.pread(self._descriptor, byte_count, offset)
        except OSError as error:
            raise self._unreadable(error) from error

    def _unreadable(self, error: OSError) -> ContentError:
        remedy = _REMEDIES.get(error.errno or 0, "check the file and its disk")
        return ContentError(f"cannot read {self._path}: {error.strerror}; {remedy}")

    def _changed(self) -> ContentError:
        return ContentError(f"{self._path} changed while it was read; send it once it is complete")
