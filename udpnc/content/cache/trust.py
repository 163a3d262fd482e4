"""Decides whether a file's stamp will show every later change, so that its digests may be kept."""

import ctypes
import errno
import fcntl
import os
import time

from udpnc.content import file_systems
from udpnc.content.files import LIBC, end_lease, take_lease

# A write within one tick of the kernel's clock can leave a file's times as they were.
_GRAIN_NS = 20_000_000
# From linux/fs.h: wait for what is being written, and then write the rest.
_START_WRITEBACK = 1 | 2


class Trust:
    def __init__(self) -> None:
        self._file_systems: dict[int, int] = {}
        """By device."""

    def before_reading(self, descriptor: int) -> bool:
        status = os.fstat(descriptor)
        is_settled = abs(time.time_ns() - status.st_ctime_ns) > _GRAIN_NS
        if not is_settled or not self.keeps_times(descriptor, status):
            return False
        # A write through mmap moves the times only if its page was clean.
        if not (refusal := take_lease(descriptor, fcntl.F_RDLCK)):
            end_lease(descriptor)
            return True
        # Only a file's owner is told whether it has a writer.
        return refusal != errno.EAGAIN and self._clean_pages(descriptor, status)

    def after_installing(self, folder: int, status: os.stat_result) -> bool:
        """Its ctime is the present. But it has the sender's mtime, and a write would move that."""
        is_dated = abs(status.st_ctime_ns - status.st_mtime_ns) > _GRAIN_NS
        return is_dated and self.keeps_times(folder, status)

    def keeps_times(self, descriptor: int, status: os.stat_result) -> bool:
        """Whole seconds are too coarse, and are what two images built alike have in common."""
        if status.st_dev not in self._file_systems:
            self._file_systems[status.st_dev] = file_systems.type_of(descriptor)
        is_local = self._file_systems[status.st_dev] in file_systems.LOCAL_WITH_CTIME
        return is_local and bool(status.st_ctime_ns % 10**9)

    def _clean_pages(self, descriptor: int, status: os.stat_result) -> bool:
        """Without flushing the disk, where that can be done."""
        if self._file_systems[status.st_dev] in file_systems.WITH_OTHERS_PAGES:
            return not LIBC.fdatasync(descriptor)
        everything = ctypes.c_int64(0)
        return not LIBC.sync_file_range(descriptor, everything, everything, _START_WRITEBACK)
