"""Opens files safely, and notices when somebody else changes them."""

import ctypes
import fcntl
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from blake3 import blake3

# For the calls that `os` lacks.
LIBC = ctypes.CDLL(None, use_errno=True)
_STAT_BLOCK_BYTES = 512


@contextmanager
def opened(name: bytes, flags: int, folder: int | None, mode: int = 0o600) -> Iterator[int]:
    """Never through a symlink, and never waiting for a FIFO."""
    descriptor = os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, mode, dir_fd=folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def open_to_owner(new_file: int) -> None:
    """A umask may shut even its owner out."""
    if os.fstat(new_file).st_mode & 0o600 != 0o600:
        os.fchmod(new_file, 0o600)


def status_of(name: bytes, folder: int) -> os.stat_result | None:
    """Of what has that name in the folder, if anything. A symlink is not followed."""
    try:
        return os.stat(name, dir_fd=folder, follow_symlinks=False)
    except FileNotFoundError:
        return None


def stored_bytes_of(status: os.stat_result) -> int:
    return status.st_blocks * _STAT_BLOCK_BYTES


def _digest64(numbers: tuple[int, ...]) -> int:
    return int.from_bytes(blake3(repr(numbers).encode()).digest(8), signed=True)


# `hash` is faster, but on a 32-bit host it takes numbers that differ by 2**31 - 1 for the same.
hash64: Callable[[tuple[int, ...]], int] = hash if sys.hash_info.width >= 64 else _digest64


def stamp_of(status: os.stat_result) -> int:
    """64 bits, never 0, that change when the file does. No program can set a ctime back."""
    identity = status.st_dev, status.st_ino
    return hash64((*identity, status.st_size, status.st_mtime_ns, status.st_ctime_ns)) or 1


def file_id_of(status: os.stat_result) -> int:
    """63 bits for the device and the inode. Inodes that are neighbours stay so."""
    return (status.st_dev * 0x9E3779B97F4A7C15 + status.st_ino) & (1 << 63) - 1


def take_lease(descriptor: int, kind: int) -> int:
    """Returns 0, or the errno. It lasts until `end_lease`.

    F_RDLCK is granted only if nobody has the file open for writing, and F_WRLCK if nobody else has
    it open at all. Those who come meanwhile wait.
    """
    try:
        # Their coming would otherwise end this process, with SIGIO.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, kind)
    except OSError as error:
        return error.errno or -1
    return 0


def end_lease(descriptor: int) -> None:
    """Closing is not enough: a child that another thread has just forked holds the file open."""
    with suppress(OSError):
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
