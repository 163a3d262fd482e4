"""Reads the files that are to be sent, and makes frames of them."""

import errno
import os
import time
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter

import numpy as np
from blake3 import blake3

from udpnc.content.files import stamp_of
from udpnc.content.format.encoding import digest_of, encoded_frame, is_blank
from udpnc.content.format.frames import CHUNK_BYTES, Buffer, Frame, FrameKind
from udpnc.content.format.manifest import Chunk, Manifest
from udpnc.content.format.positions import Positions
from udpnc.content.format.sync_frames import MIN_COPIED_BYTES, Offer, copies_frame
from udpnc.content.source.digests import SourceDigests
from udpnc.content.source.hidden_writes import HiddenWrites
from udpnc.content.source.inotify import Inotify
from udpnc.content.source.originals import Originals
from udpnc.content.source.scan import Scan, disturbed, unreadable
from udpnc.errors import ContentError

# Below this, loading the compressor takes longer than sending the manifest as it is.
_COMPRESSED_MANIFEST_BYTES = 16 << 10
_DISTURBANCES = {
    errno.ENOENT: "vanished",
    errno.ENOTDIR: "was replaced",
    errno.ELOOP: "was replaced",
}


def manifest_frames(manifest: Manifest) -> list[list[Buffer]]:
    data = memoryview(manifest.pack())
    parts = [data[start : start + CHUNK_BYTES] for start in range(0, len(data), CHUNK_BYTES)]
    compress = len(data) > _COMPRESSED_MANIFEST_BYTES
    return [
        encoded_frame(FrameKind.MANIFEST, number, len(parts), part, compress).pack()
        for number, part in enumerate(parts)
    ]


class FileSource:
    """All of it is for one thread."""

    def __init__(
        self, scan: Scan, compress: bool, checksum: bool = False, is_watched: bool = False
    ) -> None:
        """`is_watched` says that the caller will learn of any change, and send again."""
        self.manifest = scan.manifest
        self.positions = Positions(scan.manifest)
        self.digests = SourceDigests(scan, checksum)
        self.offer = Offer(Offer.CHECKSUM * checksum | Offer.CONTENTS * scan.is_contents)
        self.exclusions = scan.exclusions
        self.compress = compress
        self._scan, self._is_watched = scan, is_watched
        self._hidden_writes: dict[int, HiddenWrites] = {}
        self._inotify = Inotify()
        self._buffer = memoryview(b"")

    def close(self) -> None:
        self.digests.close()

    def buffer(self, size_bytes: int) -> memoryview:
        """It is kept, as fresh memory would cost more than the reading."""
        if len(self._buffer) < size_bytes:
            self._buffer = np.empty(size_bytes, np.uint8).data
        return self._buffer

    def data_frame(
        self,
        numbers: range,
        buffer: memoryview | None = None,
        originals: Originals | None = None,
        may_copy: bool = False,
    ) -> list[Buffer]:
        """`originals` learns of these chunks. With `may_copy`, what it knew already is left out."""
        buffer, length, copies = buffer or memoryview(bytearray(CHUNK_BYTES)), 0, {}
        for chunk, descriptor in self._opened(self.manifest.chunks(numbers)):
            data = self._read_chunk(chunk, descriptor, buffer[length:])
            hasher = None if is_blank(data) else blake3(data)
            self.digests.note(chunk, digest := hasher.digest() if hasher else digest_of(data))
            if originals and hasher and len(data) >= MIN_COPIED_BYTES:
                original = originals.original_of(chunk.number, digest)
                if may_copy and original < chunk.number:
                    copies[chunk.number] = original
                    continue
            length += len(data)
        if copies:
            return copies_frame(numbers, copies, buffer[:length], self.compress).pack()
        data = buffer[:length]
        frame = encoded_frame(FrameKind.DATA, numbers[0], len(numbers), data, self.compress)
        return frame.pack(hasher if len(numbers) == 1 and not frame.encoding else None)

    def digests_frame(self, numbers: range) -> list[Buffer]:
        table, ends = self.digests.table, np.array([numbers[0], numbers[-1]])
        first_entry, last_entry = self.positions.entries_of(ends).tolist()
        self.digests.recall(entries := range(first_entry, last_entry + 1))
        if not self._is_watched:
            self._check_listed(entries)
        unknown = list(table.known.search(0, numbers.start, numbers.stop))
        buffer = memoryview(bytearray(CHUNK_BYTES * bool(unknown)))
        for chunk, descriptor in self._opened(self.manifest.chunks(unknown)):
            self.digests.note(chunk, digest_of(self._read_chunk(chunk, descriptor, buffer)))
        return Frame(FrameKind.DIGESTS, numbers[0], len(numbers), table.joined(numbers)).pack()

    def read(self, ranges: Iterable[tuple[int, int]], size_bytes: int) -> bytearray:
        """Hidden writes are not looked for. Receivers check all this against chunks' digests."""
        data = bytearray(size_bytes)
        rest = memoryview(data)
        for part, descriptor in self._opened(self.positions.parts(ranges)):
            rest = rest[len(self._read_part(part, descriptor, rest)) :]
        return data

    def _check_listed(self, entries: range) -> None:
        """A remembered digest is that of the file as it was listed, perhaps long ago."""
        scan, chunks_of = self._scan, self.manifest.chunks_of
        with_digests = (entry for entry in entries if scan.stamps[entry] and chunks_of(entry))
        for parent, files in groupby(with_digests, self.manifest.parent):
            entry = parent
            try:
                with scan.opened_folder(parent) as folder:
                    for entry in files:
                        if stamp_of(scan.status(entry, folder)) != scan.stamps[entry]:
                            raise disturbed(scan.path(entry), "changed")
            except OSError as error:
                raise self._explained(entry, error) from error

    def _opened(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, int]]:
        """Each with a descriptor of its file, which is still as it was listed."""
        scan, manifest = self._scan, self.manifest
        for parent, in_folder in groupby(chunks, lambda chunk: manifest.parent(chunk.entry)):
            if (wait_s := scan.readable_from_s - time.monotonic()) > 0:
                time.sleep(wait_s)
            entry = parent
            try:
                with scan.opened_folder(parent) as folder:
                    for entry, in_file in groupby(in_folder, attrgetter("entry")):
                        descriptor = scan.open_file(entry, folder)
                        try:
                            self._check_stamp(entry, descriptor)
                            yield from ((chunk, descriptor) for chunk in in_file)
                        finally:
                            os.close(descriptor)
            except OSError as error:
                raise self._explained(entry, error) from error

    def _read_chunk(self, chunk: Chunk, descriptor: int, buffer: memoryview) -> memoryview:
        hidden, is_file = self._hidden_writes.get(chunk.entry), self._scan.stamps[chunk.entry]
        try:
            if is_file and not hidden and len(self.manifest.chunks_of(chunk.entry)) > 1:
                hidden = self._hidden_writes[chunk.entry] = HiddenWrites(descriptor, self._inotify)
            self.digests.before_reading(chunk.entry, descriptor)
            data = self._read_part(chunk, descriptor, buffer)
            if hidden and hidden.may_have_happened(descriptor, chunk, data):
                raise disturbed(self._scan.path(chunk.entry), "changed")
        except OSError as error:
            raise self._explained(chunk.entry, error) from error
        return data

    def _read_part(self, part: Chunk, descriptor: int, buffer: memoryview) -> memoryview:
        data = buffer[: part.size_bytes]
        try:
            if os.preadv(descriptor, [data], part.offset) < part.size_bytes:
                raise disturbed(self._scan.path(part.entry), "changed")
            self._check_stamp(part.entry, descriptor)
        except OSError as error:
            raise self._explained(part.entry, error) from error
        return data

    def _check_stamp(self, entry: int, descriptor: int) -> None:
        stamp = self._scan.stamps[entry]
        if stamp and stamp_of(os.fstat(descriptor)) != stamp:
            raise disturbed(self._scan.path(entry), "changed")

    def _explained(self, entry: int, error: OSError) -> ContentError:
        path, how = self._scan.path(entry), _DISTURBANCES.get(error.errno or 0)
        return disturbed(path, how) if how else unreadable(path, error)
