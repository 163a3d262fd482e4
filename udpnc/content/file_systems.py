"""The kinds of file system that need handling of their own. The numbers are from linux/magic.h."""

import ctypes

from udpnc.content.files import LIBC

FUSE = 0x65735546
# tmpfs, ramfs and hugetlbfs. A write through mmap need not move a file's times there.
IN_MEMORY = (0x01021994, 0x858458F6, 0x958458F6)
# FAT and exFAT. They keep no ctime.
FAT = (0x4D44, 0x2011BAB0)
# NFS, CIFS and SMB2. They refuse a lease on any file that their server has not delegated.
DELEGATING = (0x6969, 0xFF534D42, 0xFE534D42)
# ext2 to ext4, XFS, Btrfs, F2FS, ZFS, bcachefs and overlayfs. This kernel sees every write to them.
LOCAL_WITH_CTIME = (0xEF53, 0x58465342, 0x9123683E, 0xF2F52010, 0x2FC12FC1, 0xCA451A4E, 0x794C7630)
# ZFS and overlayfs. What is done to a file's pages does not reach its data there.
WITH_OTHERS_PAGES = (0x2FC12FC1, 0x794C7630)
_STATFS_BYTES = 256
# On a 32-bit host, the plain call fails on a file system of over 2**32 blocks or inodes.
_FSTATFS = getattr(LIBC, "fstatfs64", LIBC.fstatfs)


def type_of(descriptor: int) -> int:
    buffer = ctypes.create_string_buffer(_STATFS_BYTES)
    _FSTATFS(descriptor, buffer)
    return ctypes.c_ulong.from_buffer(buffer).value & 0xFFFFFFFF
