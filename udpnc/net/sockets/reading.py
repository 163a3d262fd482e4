"""Reads many datagrams at a time into one array, with the time that each arrived.

`recvmmsg`, reached through ctypes, takes one system call a batch. Where it is missing or
forbidden, a loop over `recvmsg` fills the same arrays.
"""

import ctypes
import errno
import socket
import struct
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Address = tuple[str, int] | tuple[str, int, int, int]

_SO_TIMESTAMPNS = 35
_READ_FLAGS = int(socket.MSG_DONTWAIT | socket.MSG_TRUNC)
_ADDRESS_BYTES = 28
TIMESPEC = struct.Struct("@ll")
# The kernel stamps by the wall clock. An age beyond this shows that ours is another, or faked.
_MAX_AGE_S = 10.0
# The wall clock was set if it has moved this far against the monotonic one between two reads.
_STEP_S = 0.002
# Linux slews both alike. Where only one is slewed, they part by less than this over such a gap.
_MAX_SLEW, _SLEW_GAP_S = 0.1, 0.05
_CLOCK_TRIES = 3

_POINTER, _SIZE = np.uintp, np.uintp
_IOVEC = np.dtype([("base", _POINTER), ("length", _SIZE)], align=True)
_MSGHDR = np.dtype(
    [
        ("name", _POINTER),
        ("name_length", np.uint32),
        ("iov", _POINTER),
        ("iov_count", _SIZE),
        ("control", _POINTER),
        ("control_length", _SIZE),
        ("flags", np.intc),
    ],
    align=True,
)
_MMSGHDR = np.dtype([("header", _MSGHDR), ("length", np.uintc)], align=True)
_STAMP = np.dtype(
    [("length", _SIZE), ("level", np.intc), ("type", np.intc), ("s", np.long), ("ns", np.long)],
    align=True,
)


def _find_recvmmsg() -> Callable[..., int] | None:
    function = getattr(ctypes.CDLL(None, use_errno=True), "recvmmsg", None)
    if function is not None:
        pointer, integer = ctypes.c_void_p, ctypes.c_int
        function.argtypes = (integer, pointer, ctypes.c_uint, integer, pointer)
    return function


def _row_pointers(array: NDArray[Any]) -> NDArray[np.uintp]:
    return np.arange(len(array), dtype=_POINTER) * array.strides[0] + _POINTER(array.ctypes.data)


def _both_clocks_s() -> tuple[float, float]:
    """The wall and the monotonic clock at one moment, though a thread may be held up anywhere."""
    for _ in range(_CLOCK_TRIES):
        before_s, wall_s, now_s = time.monotonic(), time.time(), time.monotonic()
        if now_s - before_s < _STEP_S / 2:
            break
    return wall_s, now_s


class BatchReader:
    """Each `read` overwrites the start of `rows`."""

    def __init__(
        self, handle: socket.socket, capacity: int, row_bytes: int, batched: bool = True
    ) -> None:
        self.rows = np.zeros((capacity, row_bytes), np.uint8)
        self._handle = handle
        self._recvmmsg = _find_recvmmsg() if batched else None
        self._addresses = np.zeros((capacity, _ADDRESS_BYTES), np.uint8)
        self._sources: dict[int, Address] = {}
        self._stamps = np.zeros(capacity, _STAMP)
        self._vectors = np.zeros(capacity, _IOVEC)
        self._vectors["base"], self._vectors["length"] = _row_pointers(self.rows), row_bytes
        self._messages = np.zeros(capacity, _MMSGHDR)
        self._messages_pointer = self._messages.ctypes.data
        headers = self._messages["header"]
        headers["name"], headers["name_length"] = _row_pointers(self._addresses), _ADDRESS_BYTES
        headers["iov"], headers["iov_count"] = _row_pointers(self._vectors), 1
        headers["control"], headers["control_length"] = _row_pointers(self._stamps), _STAMP.itemsize
        self._lengths = self._messages["length"]
        self._control_lengths = headers["control_length"]
        self._stamps_s, self._stamps_ns = self._stamps["s"], self._stamps["ns"]
        self._last_clocks_s = _both_clocks_s()
        self._may_hold_old_stamps = False
        handle.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)

    def read(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The true length and the arrival, by `time.monotonic`, of each datagram that waited."""
        count = self._read_batch(self._recvmmsg) if self._recvmmsg else self._read_singly()
        stamps_s = self._stamps_s[:count] + self._stamps_ns[:count] * 1e-9
        times_s = self.by_monotonic_clock(stamps_s, is_emptied=count < len(self.rows))
        return self._lengths[:count].astype(np.int64), times_s

    def by_monotonic_clock(
        self, stamps_s: NDArray[np.float64], is_emptied: bool
    ) -> NDArray[np.float64]:
        """The kernel's stamps of what was just read."""
        wall_s, now_s = _both_clocks_s()
        stepped = self._has_stepped(wall_s, now_s)
        if stepped or self._may_hold_old_stamps:
            # The step may have come after this read, so only a later one can have emptied it.
            self._may_hold_old_stamps = stepped or not is_emptied
            return np.full(len(stamps_s), now_s)
        # They are in the order of arrival, so the ends speak for all.
        if (
            not len(stamps_s)
            or wall_s - _MAX_AGE_S <= stamps_s.item(0) <= stamps_s.item(-1) <= wall_s
        ):
            return stamps_s + (now_s - wall_s)
        ages_s = wall_s - stamps_s
        ages_s[(ages_s < 0) | (ages_s > _MAX_AGE_S)] = 0
        return now_s - ages_s

    def source(self, row: int) -> Address:
        if not self._recvmmsg:
            return self._sources[row]
        address = self._addresses[row].tobytes()
        port = int.from_bytes(address[2:4])
        if self._handle.family == socket.AF_INET:
            return socket.inet_ntoa(address[4:8]), port
        (scope,) = struct.unpack("I", address[24:])
        return socket.inet_ntop(socket.AF_INET6, address[8:24]), port, 0, scope

    def _has_stepped(self, wall_s: float, now_s: float) -> bool:
        (last_wall_s, last_s), self._last_clocks_s = self._last_clocks_s, (wall_s, now_s)
        gap_s = now_s - last_s
        return abs(wall_s - last_wall_s - gap_s) > _STEP_S + _MAX_SLEW * min(gap_s, _SLEW_GAP_S)

    def _read_batch(self, recvmmsg: Callable[..., int]) -> int:
        descriptor = self._handle.fileno()
        count = recvmmsg(descriptor, self._messages_pointer, len(self.rows), _READ_FLAGS, None)
        if count >= 0:
            self._control_lengths[:count] = _STAMP.itemsize
            return count
        if ctypes.get_errno() in (errno.ENOSYS, errno.EPERM):
            self._recvmmsg = None
            return self._read_singly()
        return 0

    def _read_singly(self) -> int:
        for row, buffer in enumerate(self.rows):
            try:
                length, control, _, self._sources[row] = self._handle.recvmsg_into(
                    [buffer.data], _STAMP.itemsize, socket.MSG_TRUNC
                )
            except OSError:
                return row
            self._lengths[row] = length
            stamp = TIMESPEC.unpack(control[0][2]) if control else (0, 0)
            self._stamps_s[row], self._stamps_ns[row] = stamp
        return len(self.rows)
