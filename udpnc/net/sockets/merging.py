"""Reads datagrams as the card has merged them (`UDP_GRO`), dozens to a call.

That spares the kernel most of its work on each. But it takes a call from Python for each message,
so it is used only while datagrams come fast and the card really merges them. `recvmmsg` does the
rest, with a time for each datagram.
"""

import socket
import struct
import time
from array import array
from bisect import bisect_right
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from udpnc.net.sockets.reading import TIMESPEC, Address, BatchReader

_UDP_GRO = 104
_SEGMENT_SIZE = struct.Struct("i")
_CONTROL_BYTES = socket.CMSG_SPACE(TIMESPEC.size) + socket.CMSG_SPACE(_SEGMENT_SIZE.size)
_MAX_MESSAGE_BYTES = 1 << 16
# Whoever parses a row may look this far into it before looking at its length.
_MIN_ROW_BYTES = 64
# Merging is tried when so many datagrams come within this time: 240 Mbit/s.
_FAST_DATAGRAMS, _FAST_S = 400, 0.02
# It is given up if so many messages average fewer datagrams than this, and tried again ever later.
_JUDGED_MESSAGES, _WORTHWHILE_SEGMENTS = 256, 3
# With more changes of size than this in one read, one batch that is a copy costs less.
_MAX_BATCHES = 16
_FIRST_REST_S, _MAX_REST_S = 0.25, 8.0


class Batch(NamedTuple):
    """It is valid until the next read."""

    rows: NDArray[np.uint8]
    lengths: NDArray[np.int64]
    times_s: NDArray[np.float64]
    source: Callable[[int], Address]


class _Message(NamedTuple):
    start: int
    size_bytes: int
    segment_bytes: int
    segments: int
    stamp_s: float
    source: Address


class MergingReader:
    def __init__(self, handle: socket.socket, capacity: int, row_bytes: int) -> None:
        self.is_merging = False
        self.may_merge = True
        """The kernel counts a merged message that it drops as one datagram."""
        self._handle, self._capacity = handle, capacity
        self._plain = BatchReader(handle, capacity, row_bytes)
        self._full_bytes = capacity * row_bytes
        # The last segment of a message may be short, and is given a whole row.
        self._buffer = np.zeros(self._full_bytes + 2 * _MAX_MESSAGE_BYTES, np.uint8)
        self._datagrams = self._messages = 0
        self._counted_from_s, self._rest_s = 0.0, _FIRST_REST_S

    def read(self) -> list[Batch]:
        """What has waited, in order: up to about `capacity` datagrams."""
        if self.is_merging:
            return self._read_merged()
        lengths, times_s = self._plain.read()
        if not (count := len(lengths)):
            return []
        if (now_s := time.monotonic()) > self._counted_from_s + _FAST_S:
            self._counted_from_s, self._datagrams = now_s, 0
        self._datagrams += count * (now_s >= self._counted_from_s)
        if self._datagrams >= _FAST_DATAGRAMS and self.may_merge:
            self.start_merging()
        return [Batch(self._plain.rows[:count], lengths, times_s, self._plain.source)]

    def start_merging(self) -> None:
        self._datagrams = self._messages = 0
        try:
            self._handle.setsockopt(socket.SOL_UDP, _UDP_GRO, 1)
            self.is_merging = True
        except OSError:
            # Before Linux 5.0.
            self._counted_from_s = float("inf")

    def _read_merged(self) -> list[Batch]:
        receive, view = self._handle.recvmsg_into, self._buffer.data
        runs: list[list[_Message]] = []
        at, run_bytes, count, is_emptied = 0, -1, 0, False
        while at < self._full_bytes and count < self._capacity:
            try:
                size, control, _, source = receive(
                    [view[at : at + _MAX_MESSAGE_BYTES]], _CONTROL_BYTES
                )
            except OSError:
                is_emptied = True
                break
            segment_bytes, stamp_s = size, 0.0
            for level, _, data in control:
                if level == socket.SOL_UDP:
                    (segment_bytes,) = _SEGMENT_SIZE.unpack(data)
                else:
                    seconds, nanoseconds = TIMESPEC.unpack(data)
                    stamp_s = seconds + nanoseconds * 1e-9
            segments = -(-size // segment_bytes) if size else 1
            if segment_bytes != run_bytes:
                runs.append([])
            runs[-1].append(_Message(at, size, segment_bytes, segments, stamp_s, source))
            at, run_bytes = at + max(1, segments * segment_bytes), segment_bytes or -1
            count += segments
            self._messages += 1
        self._datagrams += count
        batches = [self._batch(run, is_emptied and run is runs[-1]) for run in runs]
        self._review(is_emptied)
        return (
            [_joined(batches, self._plain.rows.shape[1])] if len(runs) > _MAX_BATCHES else batches
        )

    def _batch(self, run: list[_Message], is_last: bool) -> Batch:
        """Messages of one segment size lie end to end, and so make rows without a copy."""
        starts, sizes_bytes, (row_bytes, *_), counts, stamps_s, sources = zip(*run, strict=True)
        ends = list(accumulate(counts))
        count = ends[-1]
        rows = np.ndarray((count, row_bytes), np.uint8, self._buffer, starts[0])
        if row_bytes < _MIN_ROW_BYTES:
            rows, narrow = np.zeros((count, _MIN_ROW_BYTES), np.uint8), rows
            rows[:, :row_bytes] = narrow
        lengths = array("q", [row_bytes]) * count
        if sum(sizes_bytes) < count * row_bytes:
            for end, segments, size_bytes in zip(ends, counts, sizes_bytes, strict=True):
                lengths[end - 1] = size_bytes - (segments - 1) * row_bytes
        times_s = self._plain.by_monotonic_clock(np.array(stamps_s), is_last).repeat(counts)
        return Batch(
            rows,
            np.frombuffer(lengths, np.int64),
            times_s,
            lambda row: sources[bisect_right(ends, row)],
        )

    def _review(self, is_emptied: bool) -> None:
        # Once it is off, the kernel no longer says how what it has merged comes apart.
        if not is_emptied or (self.may_merge and self._messages < _JUDGED_MESSAGES):
            return
        if not self.may_merge or self._datagrams < _WORTHWHILE_SEGMENTS * self._messages:
            self._handle.setsockopt(socket.SOL_UDP, _UDP_GRO, 0)
            self.is_merging, self._counted_from_s = False, time.monotonic() + self._rest_s
            self._rest_s = min(2 * self._rest_s, _MAX_REST_S)
        else:
            self._rest_s = _FIRST_REST_S
        self._datagrams = self._messages = 0


def _joined(batches: list[Batch], row_bytes: int) -> Batch:
    starts = [0, *accumulate(len(each.rows) for each in batches)]
    rows = np.zeros((starts[-1], row_bytes), np.uint8)
    for start, each in zip(starts, batches, strict=False):
        part = each.rows[:, :row_bytes]
        rows[start : start + len(part), : part.shape[1]] = part

    def source(row: int) -> Address:
        at = bisect_right(starts, row) - 1
        return batches[at].source(row - starts[at])

    _, lengths, times_s, _ = zip(*batches, strict=True)
    return Batch(rows, np.concatenate(lengths), np.concatenate(times_s), source)
