"""Foresees whether the kernel will let an entry be changed, and says why not."""

import ctypes
import errno
import functools
import os
import re
import stat
import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from udpnc.content.files import LIBC, opened
from udpnc.content.store.disk.writing import READ_ONLY

# From linux/stat.h, linux/fcntl.h and linux/capability.h.
_STATX_BYTES = 256
_STATX_ATTRIBUTES_AND_MASK = struct.Struct("=8xQ40xQ")
_IMMUTABLE, _APPEND_ONLY, _MOUNT_ROOT = 0x10, 0x20, 0x2000
_SYMLINK_NOFOLLOW, _NO_AUTOMOUNT, _EMPTY_PATH = 0x100, 0x800, 0x1000
_CAP_FOWNER = 3


class Obstacle(NamedTuple):
    cause: str
    remedy: str


MOUNT_POINT = Obstacle("it is a mount point", "unmount it, or exclude it at the sender")
SPECIAL = Obstacle("it is a device, FIFO or socket", "move it, or exclude it at the sender")
APPEND_ONLY = Obstacle("it is append-only, and on another volume", "see lsattr and chattr")
_IMMUTABLE_ENTRY = Obstacle("it is immutable or append-only", "see lsattr and chattr")
_IMMUTABLE_FOLDER = Obstacle("its folder is immutable or append-only", "see lsattr and chattr")
_READ_ONLY = Obstacle("it is on a read-only file system", READ_ONLY)
_UNWRITABLE = Obstacle(
    "this user may not write to its folder", "change that folder's owner or mode"
)
_STICKY = Obstacle(
    "it belongs to another user, in a folder with the sticky bit", "have its owner remove it"
)


class Attributes(NamedTuple):
    is_mount: bool | None
    """None where the kernel does not say: before Linux 5.8, if there is no /proc."""
    is_immutable: bool
    is_append_only: bool


def attributes_of(name: bytes, folder: int) -> Attributes:
    """With an empty name, those of the folder. A bind mount does not show in `st_dev`."""
    buffer = ctypes.create_string_buffer(_STATX_BYTES)
    flags = _SYMLINK_NOFOLLOW | _NO_AUTOMOUNT | _EMPTY_PATH
    # A failure leaves zeros, which say that nothing is known.
    if hasattr(LIBC, "statx"):
        LIBC.statx(folder, name, flags, 0, buffer)
    bits, known_bits = _STATX_ATTRIBUTES_AND_MASK.unpack_from(buffer)
    is_mount: bool | None = bool(bits & _MOUNT_ROOT)
    if name and not known_bits & _MOUNT_ROOT:
        is_mount = _is_mount_by_proc(name, folder)
    return Attributes(is_mount, bool(bits & _IMMUTABLE), bool(bits & _APPEND_ONLY))


def _is_mount_by_proc(name: bytes, folder: int) -> bool | None:
    with suppress(OSError), opened(name, os.O_PATH, folder) as inner:
        ours, parents = (_proc_field(f"fdinfo/{each}", "mnt_id") for each in (inner, folder))
        if ours and parents:
            return ours != parents
    return None


def _proc_field(file: str, key: str) -> str | None:
    with suppress(OSError):
        text = Path("/proc/self", file).read_text(errors="replace")
        if found := re.search(rf"^{key}:\s*(\w+)", text, re.MULTILINE):
            return found[1]
    return None


@functools.cache
def _overrides_owners(user: int) -> bool:
    """Root may have been stripped of this."""
    capabilities = _proc_field("status", "CapEff")
    return bool(int(capabilities, 16) >> _CAP_FOWNER & 1) if capabilities else user == 0


def acts_as_owner(status: os.stat_result) -> bool:
    return status.st_uid == (user := os.geteuid()) or _overrides_owners(user)


def chmod_keeps_setgid(status: os.stat_result) -> bool:
    """The kernel drops the bit, and says nothing, for one who is not in the group."""
    if not status.st_mode & stat.S_ISGID or _overrides_owners(os.geteuid()):
        return True
    return status.st_gid in (os.getegid(), *os.getgroups())


def may(access: int, name: bytes, folder: int) -> bool:
    return os.access(name, access, dir_fd=folder, effective_ids=True)


def _is_locked(folder: os.stat_result) -> bool:
    is_shut = folder.st_mode & 0o700 != 0o700
    return is_shut and folder.st_uid == os.geteuid() and chmod_keeps_setgid(folder)


def yields_to_unlocking(obstacle: Obstacle, folder: int) -> bool:
    """For a dry run, which does not try."""
    return obstacle is _UNWRITABLE and _is_locked(os.fstat(folder))


def unlock_folder(name: bytes, folder: int, access: int) -> int | None:
    """If only its mode shuts its owner out, open it to them. Returns the mode to put back."""
    if may(access, name, folder):
        return None
    status = os.stat(name, dir_fd=folder, follow_symlinks=False)
    mode = stat.S_IMODE(status.st_mode)
    if not _is_locked(status):
        return None
    try:
        chmod_folder(name, folder, mode | 0o700)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EROFS):
            raise
        return None
    return mode


def chmod_folder(name: bytes, folder: int, mode: int) -> None:
    """It need not be readable."""
    with opened(name, os.O_PATH | os.O_DIRECTORY, folder) as inner:
        try:
            # By way of the descriptor, so that a symlink swapped in meanwhile is not followed.
            os.chmod(f"/proc/self/fd/{inner}", mode)
        except FileNotFoundError:
            os.chmod(name, mode, dir_fd=folder)


def obstacle_to_adding(folder: int) -> Obstacle | None:
    if may(os.W_OK | os.X_OK, b".", folder):
        return None
    if os.statvfs(folder).f_flag & os.ST_RDONLY:
        return _READ_ONLY
    return _IMMUTABLE_FOLDER if attributes_of(b"", folder).is_immutable else _UNWRITABLE


def obstacle_to_removing(name: bytes, folder: int, status: os.stat_result) -> Obstacle | None:
    """Or to replacing. It says nothing of what a folder holds."""
    if stat.S_IFMT(status.st_mode) not in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK):
        return SPECIAL
    attributes, folder_status = attributes_of(name, folder), os.fstat(folder)
    # The kernel refuses to remove a mounted file, but not to empty a mounted folder.
    if attributes.is_mount or (
        stat.S_ISDIR(status.st_mode)
        and (attributes.is_mount is None or status.st_dev != folder_status.st_dev)
    ):
        return MOUNT_POINT
    if attributes.is_immutable or attributes.is_append_only:
        return _IMMUTABLE_ENTRY
    if attributes_of(b"", folder).is_append_only:
        return _IMMUTABLE_FOLDER
    is_sticky = folder_status.st_mode & stat.S_ISVTX
    if is_sticky and not acts_as_owner(status) and not acts_as_owner(folder_status):
        return _STICKY
    return obstacle_to_adding(folder)
