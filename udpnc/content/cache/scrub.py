"""Reads files again whose digests are remembered, to find those that have rotted."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path

from udpnc.content.cache.database import DigestCache, cache_folder
from udpnc.content.files import file_id_of, opened, stamp_of
from udpnc.content.format.encoding import digest_of
from udpnc.content.format.frames import CHUNK_BYTES, DIGEST_BYTES

# A disk that cannot read a sector, and a file system whose own checksum has failed.
_DAMAGE = (errno.EIO, errno.EBADMSG, errno.EUCLEAN)


def scrub(folder: Path, forgets: bool, stopped: Callable[[], bool]) -> tuple[int, list[bytes]]:
    """How many files were checked, and the paths of those that are damaged.

    With `forgets`, the next transfer reads those anew, and so mends them.
    """
    checked, damaged = 0, []
    with closing(DigestCache(cache_folder())) as cache:
        for path, status in _files(os.fsencode(folder), stopped):
            if digests := cache.recall([file_id_of(status)], [stamp_of(status)])[0]:
                checked += 1
                if _is_damaged(path, status, digests, stopped):
                    damaged.append(path)
                    if forgets:
                        cache.forget(file_id_of(status))
    return checked, damaged


def _files(top: bytes, stopped: Callable[[], bool]) -> Iterator[tuple[bytes, os.stat_result]]:
    folders = [top]
    while folders and not stopped():
        with suppress(OSError), os.scandir(folders.pop()) as listing:
            for each in listing:
                with suppress(OSError):
                    if stat.S_ISDIR((status := each.stat(follow_symlinks=False)).st_mode):
                        folders.append(each.path)
                    elif stat.S_ISREG(status.st_mode):
                        yield each.path, status


def _is_damaged(
    path: bytes, status: os.stat_result, digests: bytes, stopped: Callable[[], bool]
) -> bool:
    try:
        with opened(path, os.O_RDONLY, None) as file:
            # It is the disk that is to be read, and not its copy in memory.
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
            for number, offset in enumerate(range(0, status.st_size, CHUNK_BYTES)):
                if stopped():
                    break
                digest = digest_of(os.pread(file, CHUNK_BYTES, offset))
                if not digests.startswith(digest, number * DIGEST_BYTES):
                    return stamp_of(os.fstat(file)) == stamp_of(status)
    except OSError as error:
        return error.errno in _DAMAGE
    return False
