"""Makes frames from what is to be sent: files, which can be read again, or a pipe, which cannot."""

import errno
import fcntl
import os
import select
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby

from blake3 import blake3

from udpnc.content.files import stamp_of
from udpnc.content.format.encoding import encoded_frame
from udpnc.content.format.entries import NO_PARENT, Entry, EntryKind
from udpnc.content.format.frames import CHUNK_BYTES, Buffer, Frame, FrameKind
from udpnc.content.format.manifest import Chunk, Manifest
from udpnc.content.source.hidden_writes import HiddenWrites
from udpnc.content.source.inotify import Inotify
from udpnc.content.source.scan import Scan, disturbed, unreadable

PIPE_NAME = b"stdin"
# Below this, loading the compressor takes longer than sending the manifest as it is.
_COMPRESSED_MANIFEST_BYTES = 16 << 10
# A pipe's data waits this long for more to fill its frame.
_PIPE_GATHER_S = 0.05
_DISTURBANCES = {
    errno.ENOENT: "vanished",
    errno.ENOTDIR: "was replaced",
    errno.ELOOP: "was replaced",
}


def manifest_frames(manifest: Manifest) -> list[list[Buffer]]:
    data = manifest.pack()
    parts = [data[start : start + CHUNK_BYTES] for start in range(0, len(data), CHUNK_BYTES)]
    compress = len(data) > _COMPRESSED_MANIFEST_BYTES
    return [
        encoded_frame(FrameKind.MANIFEST, number, len(parts), part, compress).pack()
        for number, part in enumerate(parts)
    ]


class FileSource:
    def __init__(self, scan: Scan, compress: bool) -> None:
        self.manifest = scan.manifest
        self._scan = scan
        self._readable_from_s = scan.readable_from_s
        self._hidden_writes: dict[int, HiddenWrites] = {}
        self._inotify = Inotify()
        self._compress = compress
        self._buffers: list[memoryview] = []

    def frames(self, steps: list[tuple[FrameKind, range, int]]) -> list[list[Buffer]]:
        """They are valid until the next call, as fresh memory would cost more than the reading."""
        while len(self._buffers) < len(steps):
            self._buffers.append(memoryview(bytearray(CHUNK_BYTES)))
        return [
            self.data_frame(numbers, buffer)
            if kind is FrameKind.DATA
            else self.digests_frame(numbers)
            for (kind, numbers, _), buffer in zip(steps, self._buffers, strict=False)
        ]

    def data_frame(self, numbers: range, buffer: memoryview | None = None) -> list[Buffer]:
        buffer = buffer or memoryview(bytearray(CHUNK_BYTES))
        data = buffer[: sum(map(len, self._read(numbers, buffer, appends=True)))]
        return encoded_frame(FrameKind.DATA, numbers[0], len(numbers), data, self._compress).pack()

    def digests_frame(self, numbers: range) -> list[Buffer]:
        chunks = self._read(numbers, memoryview(bytearray(CHUNK_BYTES)), appends=False)
        digests = [blake3(data).digest() for data in chunks]
        return Frame(FrameKind.DIGESTS, numbers[0], len(numbers), b"".join(digests)).pack()

    def _read(self, numbers: range, buffer: memoryview, appends: bool) -> Iterator[memoryview]:
        if (wait_s := self._readable_from_s - time.monotonic()) > 0:
            time.sleep(wait_s)
        entries = self.manifest.entries
        runs = groupby(self.manifest.chunks(numbers), lambda chunk: entries[chunk.entry].parent)
        for parent, chunks in runs:
            entry = parent
            try:
                with self._scan.opened_folder(parent) as folder:
                    for chunk in chunks:
                        entry = chunk.entry
                        yield self._read_chunk(chunk, folder, buffer[: chunk.size_bytes])
                        buffer = buffer[chunk.size_bytes * appends :]
            except OSError as error:
                path = self._scan.path(entry)
                if how := _DISTURBANCES.get(error.errno or 0):
                    raise disturbed(path, how) from error
                raise unreadable(path, error) from error

    def _read_chunk(self, chunk: Chunk, folder: int | None, data: memoryview) -> memoryview:
        """Checked before and after, so that every chunk sent is of the file as it was listed."""
        stamp, entry = self._scan.stamps[chunk.entry], self.manifest.entries[chunk.entry]
        descriptor = self._scan.open_file(chunk.entry, folder)
        try:
            if stamp and stamp_of(os.fstat(descriptor)) != stamp:
                raise disturbed(self._scan.path(chunk.entry), "changed")
            hidden = self._hidden_writes.get(chunk.entry)
            if stamp and not hidden and entry.size_bytes > CHUNK_BYTES:
                hidden = HiddenWrites(descriptor, self._inotify)
                self._hidden_writes[chunk.entry] = hidden
            if (
                os.preadv(descriptor, [data], chunk.offset) < chunk.size_bytes
                or (stamp and stamp_of(os.fstat(descriptor)) != stamp)
                or (hidden and hidden.may_have_happened(descriptor, chunk, data))
            ):
                raise disturbed(self._scan.path(chunk.entry), "changed")
        finally:
            os.close(descriptor)
        return data


class PipeSource:
    def __init__(self, descriptor: int, compress: bool) -> None:
        entry = Entry(EntryKind.PIPE, NO_PARENT, PIPE_NAME, modified_ns=time.time_ns())
        self.manifest = Manifest([entry])
        self.read_bytes = 0
        self.ended = False
        self.idle = False
        """The writer has left the latest frame short."""
        self._descriptor = descriptor
        self._compress = compress
        self._chunk_count = 0
        self._poller = select.poll()
        self._poller.register(descriptor, select.POLLIN)
        # The usual 64 KiB would have the writer and us take turns.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, CHUNK_BYTES)

    def next_frames(self) -> list[list[Buffer]]:
        """What has come within a moment, which may be nothing. After the end, `ended` is set."""
        parts, room_bytes = [], CHUNK_BYTES
        deadline_s = time.monotonic() + _PIPE_GATHER_S
        while room_bytes and not self.ended:
            if not self._poller.poll(max(0.0, deadline_s - time.monotonic()) * 1000):
                break
            try:
                parts.append(os.read(self._descriptor, room_bytes))
            except BlockingIOError:
                continue
            except OSError as error:
                raise unreadable(b"standard input", error) from error
            room_bytes -= len(parts[-1])
            self.ended = not parts[-1]
        self.idle = room_bytes > 0
        frames = []
        if data := b"".join(parts):
            frames.append(encoded_frame(FrameKind.DATA, self._chunk_count, 1, data, self._compress))
            self._chunk_count += 1
            self.read_bytes += len(data)
        if self.ended:
            frames.append(Frame(FrameKind.END, self._chunk_count))
        return [frame.pack() for frame in frames]
