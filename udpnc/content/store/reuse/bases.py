"""The *bases*: files at the receiver in which pieces of the sender's may be found.

Their bytes are numbered as positions are, with a gap after each file. Nothing read here is trusted.
"""

import os
import stat
from array import array
from bisect import bisect_right
from contextlib import ExitStack, suppress

import numpy as np

from udpnc.content.files import opened
from udpnc.content.format.ranges import Numbers, Ranges
from udpnc.content.store.reuse.destination import Destination

IN_STAGING = -2


class Bases:
    def __init__(self, destination: Destination) -> None:
        self._destination = destination
        self._starts, self._folders = array("q", [0]), array("i")
        self._paths, self._path_ends = bytearray(), array("q", [0])
        self._closing = ExitStack()
        self._open_number, self._descriptor = -1, -1

    def __len__(self) -> int:
        return len(self._folders)

    def add(self, folder: int, path: bytes, size_bytes: int) -> int:
        """The path is below a folder of the manifest, or `IN_STAGING`. Returns where it starts."""
        start = self._starts[-1]
        self._starts.append(start + size_bytes + 1)
        self._folders.append(folder)
        self._paths += path
        self._path_ends.append(len(self._paths))
        return start

    def sizes(self, numbers: range) -> Numbers:
        starts = np.array(self._starts[numbers.start : numbers.stop + 1], np.int64)
        return starts[1:] - starts[:-1] - 1

    def ranges_of(self, numbers: Numbers) -> Ranges:
        starts = np.array(self._starts, np.int64)
        return Ranges.of(starts[numbers], starts[numbers + 1] - 1)

    def read(self, start: int, size_bytes: int) -> bytes:
        """As much as can be had."""
        self._destination.check_wanted()
        number = bisect_right(self._starts, start) - 1
        with suppress(OSError):
            if number != self._open_number:
                self._open(number)
            if self._descriptor >= 0:
                return os.pread(self._descriptor, size_bytes, start - self._starts[number])
        return b""

    def close(self) -> None:
        self._open_number = self._descriptor = -1
        with suppress(OSError):
            self._closing.close()

    def _open(self, number: int) -> None:
        self.close()
        self._open_number, within, place = number, self._folders[number], self._destination
        folder = place.staging.descriptor if within == IN_STAGING else place.tree.folder(within)
        path = bytes(self._paths[self._path_ends[number] : self._path_ends[number + 1]])
        *steps, name = path.split(b"/")
        with ExitStack() as stack:
            for step in steps:
                folder = stack.enter_context(opened(step, os.O_PATH | os.O_DIRECTORY, folder))
            descriptor = self._closing.enter_context(
                opened(name, os.O_RDONLY | os.O_NOCTTY, folder)
            )
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            self._descriptor = descriptor
