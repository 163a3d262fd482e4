"""Keeps track of every verified chunk, from its arrival until its file is installed.

A chunk is held in a staged file, or in the older copy of its file. It is *doubtful* if either has
bytes in its place that are not checked yet. Resuming and syncing are then the same thing: check
those bytes against the sender's digest, and ask for the chunk only if they differ.

Others may touch either file meanwhile. Reading everything again would double the time on a slow
disk, so a file is stamped after each use, and read again only if the stamp has moved. Where
stamps cannot be relied on, as over a network, every staged file is read again.
"""

import fcntl
import os
import stat
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np
from bitarray.util import zeros

from udpnc.content import file_systems
from udpnc.content.cache.table import DigestTable
from udpnc.content.files import end_lease, open_to_owner, opened, stamp_of, status_of, take_lease
from udpnc.content.format.encoding import digest_of, is_blank
from udpnc.content.format.frames import CHUNK_BYTES, DIGEST_BYTES, Buffer
from udpnc.content.format.manifest import Chunk
from udpnc.content.format.positions import Positions, as_bits, as_flags
from udpnc.content.format.wants import Wants
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.disk.writing import start_writeback, write_at
from udpnc.content.store.staging.folder import Staging, is_single_file, staged_name
from udpnc.content.store.staging.remembered import Remembered
from udpnc.errors import ContentError

_WRITEBACK_BYTES = 16 * CHUNK_BYTES


class HeldChunks:
    """Files are given by the number of their entry."""

    def __init__(self, tree: Tree, staging: Staging) -> None:
        self._manifest = manifest = tree.manifest
        self.wants = Wants.everything(manifest.chunk_count)
        self.stored_bytes = 0
        self.reused_bytes = 0
        self._tree = tree
        self._staging = staging
        self.digests = DigestTable(manifest.chunk_count)
        """Until a chunk is in `told`, its row may have what is remembered of the old copy."""
        self.told, self.in_old, self._has_parts = (
            zeros(manifest.chunk_count, "big") for _ in range(3)
        )
        self.remembered = Remembered(tree, self.digests)
        self.left_over = zeros(len(manifest.entries))
        # A stamp of 0 says that there is no such file.
        self._old_stamps = self.remembered.old_stamps
        self._staged_stamps = np.zeros(len(manifest.entries), np.int64).data
        self._touched_by_others = zeros(len(manifest.entries))
        self._pipe_chunk_sizes, self._pipe_digests = array("I"), bytearray()
        kind = file_systems.type_of(staging.descriptor)
        self._is_in_memory = kind in file_systems.IN_MEMORY
        if self._is_in_memory:
            self._touched_by_others.setall(not _keeps_access_times(staging.descriptor))
        else:
            self._touched_by_others.setall(kind not in file_systems.LOCAL_WITH_CTIME)

    @cached_property
    def positions(self) -> Positions:
        return Positions(self._manifest)

    def look_for(self, entry: int, old: os.stat_result | None) -> int:
        """Once, before any data: note what may be reused. Returns the bytes that are staged."""
        staged_bytes = old_bytes = 0
        if self._staging.has_leftovers and (
            staged := status_of(self.staged_name(entry), self._staging.descriptor)
        ):
            self._staged_stamps[entry], self.left_over[entry] = self._stamp(staged), 1
            staged_bytes = staged.st_size
        if old and stat.S_ISREG(old.st_mode):
            self.remembered.note_old(entry, old)
            old_bytes = old.st_size
        if held_bytes := max(staged_bytes, old_bytes):
            chunks = self._manifest.chunks_of(entry)
            if held_bytes < self._manifest.entries[entry].size_bytes:
                chunks = chunks[: held_bytes // CHUNK_BYTES]
            self.wants.lacking[chunks.start : chunks.stop] = 0
            self.wants.doubtful[chunks.start : chunks.stop] = 1
        return staged_bytes

    def take_digests(self, first: int, digests: Buffer) -> Iterator[Chunk]:
        """Settles every doubtful chunk among those. Yields the ones that are not held."""
        span = slice(first, first + len(digests) // DIGEST_BYTES)
        ends = self._manifest.chunks((span.start, span.stop - 1))
        self.remembered.recall(*(chunk.entry for chunk in ends))
        words, doubtful = self.digests.words[span], self.wants.doubtful
        theirs = np.frombuffer(digests, np.int64).reshape(words.shape)
        same = as_bits((words == theirs).all(axis=1)) & self.digests.known[span] & doubtful[span]
        # A chunk keeps the digest that it was first told, and checked against.
        is_news = ~as_flags(self.told[span])
        words[is_news] = theirs[is_news]
        self.told[span] = 1
        if same.any():
            self.in_old[span] |= same
            doubtful[span] &= ~same
            same_bytes = int(
                np.diff(self.positions.starts[first : span.stop + 1])[as_flags(same)].sum()
            )
            self.stored_bytes += same_bytes
            self.reused_bytes += same_bytes
        for chunk in self._manifest.chunks(list(doubtful.search(1, span.start, span.stop))):
            if not self._settle(chunk, is_remembered=False):
                yield chunk

    def check(self, chunk: Chunk, digest: bytes) -> bool:
        """Settle a doubtful chunk, and say whether it is held."""
        self.remembered.recall(chunk.entry, chunk.entry)
        is_remembered = self.digests.known[chunk.number] and self.digests[chunk.number] == digest
        self._tell(chunk, digest)
        return self._settle(chunk, bool(is_remembered))

    def _settle(self, chunk: Chunk, is_remembered: bool) -> bool:
        entry = chunk.entry
        # The old copy comes first: if it has every chunk, it stays as it is.
        if is_remembered or (self._old_stamps[entry] and self._has(chunk, in_old=True)):
            self.in_old[chunk.number] = 1
        else:
            self.remembered.note_difference(entry)
            if not (self.left_over[entry] and self._has(chunk, in_old=False)):
                self.wants.doubtful[chunk.number], self.wants.lacking[chunk.number] = 0, 1
                return False
        self._hold(chunk)
        self.reused_bytes += chunk.size_bytes
        return True

    def write(self, chunk: Chunk, data: Buffer, digest: bytes) -> None:
        self._write_dated([(chunk, data)], is_whole=True)
        if self._manifest.is_pipe:
            self._pipe_chunk_sizes.append(chunk.size_bytes)
            self._pipe_digests += digest
        else:
            self._tell(chunk, digest)
        self._hold(chunk)

    def write_parts(self, parts: Sequence[tuple[Chunk, Buffer]]) -> None:
        """Of one chunk. They count for nothing until `adopt`."""
        self._write_dated(parts, is_whole=False)
        self._has_parts[parts[0][0].number] = 1

    def adopt(self, chunk: Chunk) -> bool:
        """All its parts are written. It is held if they make the right digest."""
        with self._writing(chunk.entry) as descriptor:
            is_right = self._is_right(chunk, _padded(chunk, _pread(descriptor, chunk)))
            _write_behind(descriptor, chunk)
        if is_right:
            self._hold(chunk)
        return is_right

    def is_held(self, number: int) -> bool:
        return not (self.wants.lacking[number] or self.wants.doubtful[number])

    def peek(self, part: Chunk) -> bytes:
        """Whatever is in its place, unverified. What cannot be read is zeros."""
        with suppress(OSError):
            return _padded(part, self._load(part, self._is_in_old(part)))
        return bytes(part.size_bytes)

    def recheck(self, chunk: Chunk) -> bool:
        """False if it was taken to be in the old copy, and is not. It is then lacking again."""
        if not self._is_in_old(chunk) or self._has(chunk, in_old=True):
            return True
        self.remembered.distrust(chunk.entry)
        self.in_old[chunk.number], self.wants.lacking[chunk.number] = 0, 1
        self.stored_bytes -= chunk.size_bytes
        self.reused_bytes -= chunk.size_bytes
        return False

    def shorten(self, entry: int, size_bytes: int) -> None:
        """What an earlier run left of it, before any of that is checked."""
        with self._writing(entry) as descriptor:
            os.ftruncate(descriptor, size_bytes)

    def staged_entries(self) -> Iterator[int]:
        return filter(self.is_staged, range(len(self._manifest.entries)))

    def staged_name(self, entry: int) -> bytes:
        return staged_name(self._manifest.path(entry))

    def is_staged(self, entry: int) -> bool:
        return bool(self._staged_stamps[entry])

    def bytes_in_old(self, entry: int) -> int:
        chunks = self._manifest.chunks_of(entry)
        whole_bytes = self.in_old.count(1, chunks.start, chunks.stop) * CHUNK_BYTES
        return min(whole_bytes, self._manifest.entries[entry].size_bytes)

    def old_is_whole(self, entry: int, old: os.stat_result) -> bool:
        """Whether the old copy, which has the right size, is still known to have every chunk."""
        if self.bytes_in_old(entry) < old.st_size:
            return False
        if stamp_of(old) != self._old_stamps[entry]:
            self.remembered.distrust(entry)
            if not all(self._has(chunk, in_old=True) for chunk in self._chunks(entry)):
                raise self._old_changed(entry)
            self._old_stamps[entry] = stamp_of(old)
        return True

    @contextmanager
    def completed(self, entry: int) -> Iterator[int]:
        """The staged file, with exactly the sender's content."""
        with self._writing(entry) as descriptor:
            if self.bytes_in_old(entry):
                for chunk in filter(self._is_in_old, self._chunks(entry)):
                    self._write_chunk(descriptor, chunk, self.read(chunk))
                    _write_behind(descriptor, chunk)
            if os.fstat(descriptor).st_size != (size_bytes := self._size_bytes(entry)):
                os.ftruncate(descriptor, size_bytes)
            if self._touched_by_others[entry]:
                for chunk in self._chunks(entry):
                    if not self._is_right(chunk, _pread(descriptor, chunk)):
                        raise self._staged_changed(entry)
            yield descriptor
        chunks = self._manifest.chunks_of(entry)
        self.in_old[chunks.start : chunks.stop] = 0

    @contextmanager
    def copy(self, entry: int, folder: int) -> Iterator[int]:
        """In place of `completed`: a file of the same name in a folder on another volume."""
        name = self.staged_name(entry)
        with suppress(FileNotFoundError):
            os.unlink(name, dir_fd=folder)
        with opened(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, folder) as descriptor:
            for chunk in self._chunks(entry):
                write_at(descriptor, self.read(chunk), chunk.offset, sparse=True)
            os.ftruncate(descriptor, self._size_bytes(entry))
            yield descriptor
            self._staged_stamps[entry] = self._stamp(os.fstat(descriptor))

    def is_untouched(self, entry: int, folder: int) -> bool:
        """Whether the file is just as `completed` or `copy` left it."""
        if not (status := status_of(self.staged_name(entry), folder)):
            raise self._staged_changed(entry)
        return self._stamp(status) == self._staged_stamps[entry]

    @contextmanager
    def _writing(self, entry: int) -> Iterator[int]:
        stamp = self._staged_stamps[entry]
        flags = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK | (0 if stamp else os.O_CREAT | os.O_EXCL)
        try:
            descriptor = os.open(
                self.staged_name(entry), flags, 0o600, dir_fd=self._staging.descriptor
            )
        except (FileNotFoundError, FileExistsError, IsADirectoryError):
            raise self._staged_changed(entry) from None
        try:
            # While we write, only a lease shows that nobody else does.
            if take_lease(descriptor, fcntl.F_WRLCK):
                self._touched_by_others[entry] = 1
            if not stamp:
                open_to_owner(descriptor)
            elif self._stamp(status := os.fstat(descriptor)) != stamp:
                if not is_single_file(status):
                    raise self._staged_changed(entry)
                self._touched_by_others[entry] = 1
            yield descriptor
            self._staged_stamps[entry] = self._stamp(os.fstat(descriptor))
        finally:
            end_lease(descriptor)
            os.close(descriptor)

    def _stamp(self, staged: os.stat_result) -> int:
        """In memory, a write through mmap moves only the access time."""
        return stamp_of(staged) ^ (staged.st_atime_ns % 2**62 * self._is_in_memory) or 1

    def _write_dated(self, parts: Sequence[tuple[Chunk, Buffer]], is_whole: bool) -> None:
        entry = parts[0][0].entry
        with self._writing(entry) as descriptor:
            for part, data in parts:
                self._write_chunk(descriptor, part, data)
            if is_whole:
                _write_behind(descriptor, parts[0][0])
            # Clocks tick too coarsely to show a write by others just after ours; this does.
            with suppress(OSError, OverflowError):
                os.utime(descriptor, ns=(self._manifest.entries[entry].modified_ns,) * 2)

    def _write_chunk(self, descriptor: int, chunk: Chunk, data: Buffer) -> None:
        is_used = self.left_over[chunk.entry] or (self._has_parts and self._has_parts[chunk.number])
        is_stale = is_used and not is_blank(_pread(descriptor, chunk))
        write_at(descriptor, data, chunk.offset, sparse=not is_stale)

    def _size_bytes(self, entry: int) -> int:
        is_pipe = self._manifest.is_pipe
        return self.stored_bytes if is_pipe else self._manifest.entries[entry].size_bytes

    def _chunks(self, entry: int) -> Iterator[Chunk]:
        yield from self._manifest.chunks(self._manifest.chunks_of(entry))
        offset = 0
        for number, size_bytes in enumerate(self._pipe_chunk_sizes):
            yield Chunk(number, entry, offset, size_bytes)
            offset += size_bytes

    def _hold(self, chunk: Chunk) -> None:
        if not self._manifest.is_pipe:
            self.wants.lacking[chunk.number] = self.wants.doubtful[chunk.number] = 0
        self.stored_bytes += chunk.size_bytes

    def _tell(self, chunk: Chunk, digest: bytes) -> None:
        if self._old_stamps[chunk.entry]:
            self.remembered.recall(chunk.entry, chunk.entry)
        self.digests.put(chunk.number, digest)
        self.told[chunk.number] = 1

    def _is_in_old(self, chunk: Chunk) -> bool:
        return not self._manifest.is_pipe and bool(self.in_old[chunk.number])

    def _is_right(self, chunk: Chunk, data: bytes) -> bool:
        if self._manifest.is_pipe:
            return self._pipe_digests.startswith(digest_of(data), chunk.number * DIGEST_BYTES)
        return digest_of(data) == self.digests[chunk.number]

    def _load(self, chunk: Chunk, in_old: bool) -> bytes:
        entry = chunk.entry
        folder = self._tree.folder_of(entry) if in_old else self._staging.descriptor
        name = self._tree.name(entry) if in_old else self.staged_name(entry)
        with opened(name, os.O_RDONLY, folder) as descriptor:
            if in_old:
                self.remembered.before_reading(entry, descriptor)
            return _pread(descriptor, chunk)

    def _has(self, chunk: Chunk, in_old: bool) -> bool:
        """What cannot be read is simply not reused."""
        try:
            return self._is_right(chunk, self._load(chunk, in_old))
        except OSError:
            return False

    def read(self, chunk: Chunk) -> bytes:
        """From wherever it is held, and verified again."""
        in_old = self._is_in_old(chunk)
        try:
            with suppress(FileNotFoundError):
                if self._is_right(chunk, data := _padded(chunk, self._load(chunk, in_old))):
                    return data
            raise (self._old_changed if in_old else self._staged_changed)(chunk.entry)
        except (OSError, ContentError):
            # Whatever is wrong with the old copy, the next transfer must not count on it again.
            if in_old:
                self.remembered.distrust(chunk.entry)
            raise

    def _old_changed(self, entry: int) -> ContentError:
        return ContentError(f"{self._tree.shown(entry)} changed during the transfer; send it again")

    def _staged_changed(self, entry: int) -> ContentError:
        return ContentError(
            f"something removed or changed the unfinished copy of {self._tree.shown(entry)} in "
            f"{self._staging.path}; keep other programs out of that folder, and send again"
        )


def _keeps_access_times(folder: int) -> bool:
    with suppress(OSError):
        return not os.statvfs(folder).f_flag & os.ST_NOATIME
    return False


def _pread(descriptor: int, chunk: Chunk) -> bytes:
    return os.pread(descriptor, chunk.size_bytes, chunk.offset)


def _padded(chunk: Chunk, data: bytes) -> bytes:
    """A staged file ends before its last zeros."""
    return data.ljust(chunk.size_bytes, b"\0")


def _write_behind(descriptor: int, chunk: Chunk) -> None:
    end = chunk.offset + chunk.size_bytes
    if end // _WRITEBACK_BYTES > chunk.offset // _WRITEBACK_BYTES:
        start_writeback(descriptor, end - _WRITEBACK_BYTES, _WRITEBACK_BYTES)
