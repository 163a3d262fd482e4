"""The digests of the chunks that are sent: remembered ones, and those found by reading."""

import os
from contextlib import suppress

import numpy as np
from bitarray.util import zeros

from udpnc.content.cache.database import DigestCache, cache_folder
from udpnc.content.cache.table import DigestTable
from udpnc.content.cache.trust import Trust
from udpnc.content.files import file_id_of
from udpnc.content.format.manifest import Chunk
from udpnc.content.format.positions import as_flags
from udpnc.content.source.scan import Scan
from udpnc.errors import ContentError

_ENTRIES_PER_RECALL = 512


def _cache_for(scan: Scan) -> DigestCache:
    """None is kept within what is sent, as that must not change meanwhile."""
    if folder := cache_folder():
        with suppress(OSError):
            nearest = next(filter(os.path.exists, (folder, *folder.parents)))
            if file_id_of(nearest.stat()) not in np.frombuffer(scan.file_ids, np.int64):
                return DigestCache(folder)
    return DigestCache(None)


class SourceDigests:
    def __init__(self, scan: Scan, checksum: bool) -> None:
        self.table = DigestTable(scan.manifest.chunk_count)
        self.damaged_path: bytes | None = None
        self._scan = scan
        self._cache = _cache_for(scan)
        self._trust = Trust()
        self._recalled, self._looked_at, self._to_remember = (
            zeros(len(scan.manifest.entries)) for _ in range(3)
        )
        self._recalled.setall(checksum)

    def close(self) -> None:
        self._cache.close()

    def recall(self, entries: range) -> None:
        scan, span = self._scan, slice(entries.start, entries.stop)
        file_ids, stamps = (np.frombuffer(each, np.int64) for each in (scan.file_ids, scan.stamps))
        is_wanted = ~as_flags(self._recalled[span]) & (stamps[span] != 0)
        self._recalled[span] = 1
        wanted = (entries.start + np.flatnonzero(is_wanted)).astype(np.int64)
        self.table.recall(self._cache, scan.manifest, wanted, file_ids, stamps)

    def before_reading(self, entry: int, descriptor: int) -> None:
        if self._looked_at[entry] or not self._scan.stamps[entry]:
            return
        # Otherwise a host that holds nothing would be sent a damaged file, and then all the others.
        if not self._recalled[entry] and self._trust.keeps_times(descriptor, os.fstat(descriptor)):
            self.recall(range(entry, entry + _ENTRIES_PER_RECALL))
        self._recalled[entry] = self._looked_at[entry] = 1
        self._to_remember[entry] = self._trust.before_reading(descriptor)

    def note(self, chunk: Chunk, digest: bytes) -> None:
        """Of a chunk that was just read. Receivers may have been told another."""
        scan, table, entry = self._scan, self.table, chunk.entry
        if table.known[chunk.number] and table[chunk.number] != digest:
            # The digest stays remembered, so that sending again cannot spread the damage.
            self.damaged_path = scan.path(entry)
            raise ContentError(
                f"{os.fsdecode(self.damaged_path)} is not as it was, though its times are; "
                "it may be damaged, so restore it, or send it as it is with --checksum"
            )
        table.put(chunk.number, digest)
        if self._to_remember[entry]:
            numbers = scan.manifest.chunks_of(entry)
            if table.known[numbers[-1]] and table.known.find(0, numbers.start, numbers.stop) < 0:
                self._to_remember[entry] = 0
                self._cache.remember(
                    scan.file_ids[entry], scan.stamps[entry], table.joined(numbers)
                )
