"""The entries that a walk has found so far, packed as they will be sent."""

import io
import os
import time
from array import array

from udpnc.content.files import file_id_of, stamp_of, stored_bytes_of
from udpnc.content.format.entries import (
    COUNT,
    FIXED_PART,
    MAX_TIME_NS,
    PERMISSION_BITS,
    Entries,
    Entry,
    EntryKind,
)
from udpnc.content.format.manifest import MAX_MANIFEST_BYTES, check_entry_count, too_large
from udpnc.content.format.refusals import MAX_NAME_BYTES, refusal

# File times move in steps: of the kernel's tick, or of up to 2 s where they have no fractions.
_FINE_STEP_S, _COARSE_STEP_S = 0.02, 2.0
_FILE = EntryKind.FILE.value


class Listing:
    def __init__(self) -> None:
        self.stamps, self.file_ids = array("q"), array("q")
        self.readable_from_s = 0.0
        self._packed = io.BytesIO()
        self._packed.write(COUNT.pack(0))
        self._recent_ns = time.time_ns() - int(_COARSE_STEP_S * 1e9)

    def __len__(self) -> int:
        return len(self.stamps)

    def add(self, entry: Entry, status: os.stat_result) -> None:
        if len(entry.name) > MAX_NAME_BYTES:
            raise refusal(entry, f"it is longer than {MAX_NAME_BYTES} bytes")
        self._packed.write(entry.pack())
        self.stamps.append(0)
        self.file_ids.append(file_id_of(status))

    def add_file(self, parent: int, name: bytes, status: os.stat_result) -> None:
        """Most entries are regular files, so this makes no `Entry` unless something is odd."""
        mode, size_bytes, modified_ns = status.st_mode, status.st_size, status.st_mtime_ns
        stored_bytes = stored_bytes_of(status)
        sizes = size_bytes, stored_bytes if stored_bytes < size_bytes else size_bytes
        if -MAX_TIME_NS <= modified_ns <= MAX_TIME_NS and len(name) <= MAX_NAME_BYTES:
            mode &= PERMISSION_BITS
            fixed = FIXED_PART.pack(_FILE, parent, mode, modified_ns, *sizes, len(name), 0)
            self._packed.write(fixed + name)
            self.stamps.append(stamp_of(status))
            self.file_ids.append(file_id_of(status))
        else:
            self.add(Entry(EntryKind.FILE, parent, name, mode, modified_ns, *sizes), status)
            self.stamps[-1] = stamp_of(status)
        if status.st_ctime_ns > self._recent_ns:
            step_s = _FINE_STEP_S if status.st_ctime_ns % 10**9 else _COARSE_STEP_S
            if (age_s := time.time() - status.st_ctime) < step_s:
                until_s = time.monotonic() + step_s - max(age_s, 0)
                self.readable_from_s = max(self.readable_from_s, until_s)

    def extend(self, packed: memoryview, stamps: "array[int]", file_ids: "array[int]") -> None:
        self._packed.write(packed)
        self.stamps += stamps
        self.file_ids += file_ids

    def check_limits(self) -> None:
        check_entry_count(len(self))
        if self._packed.tell() > MAX_MANIFEST_BYTES:
            raise too_large("bytes of names", self._packed.tell(), MAX_MANIFEST_BYTES)

    def finish(self) -> Entries:
        self.check_limits()
        self._packed.seek(0)
        self._packed.write(COUNT.pack(len(self)))
        packed = self._packed.getvalue()
        self._packed.close()
        return Entries(packed)
