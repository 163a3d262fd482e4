"""Makes frames from a pipe, which cannot be read again."""

import fcntl
import os
import select
import time
from contextlib import suppress

from udpnc.content.format.encoding import encoded_frame
from udpnc.content.format.entries import NO_PARENT, Entry, EntryKind
from udpnc.content.format.frames import CHUNK_BYTES, Buffer, Frame, FrameKind
from udpnc.content.format.manifest import Manifest
from udpnc.content.source.scan import unreadable

PIPE_NAME = b"stdin"
# A pipe's data waits this long for more to fill its frame.
_PIPE_GATHER_S = 0.05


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
