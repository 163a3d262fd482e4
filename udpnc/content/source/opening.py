"""Opens what is to be sent without following a symlink by mistake, and says why that failed."""

import errno
import heapq
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

from udpnc.content.files import file_id_of
from udpnc.errors import ContentError
from udpnc.shortages import remedy_for

_REMEDIES = {
    errno.ENOENT: "check the path",
    errno.ENOTDIR: "check the path",
    errno.EACCES: "run as a user who may read it, or --exclude it",
}
_CHECK_DISK = "check the file and its disk"
_BATCH_NAMES = 1 << 14


class Root(NamedTuple):
    """One of the paths that were named."""

    path: bytes
    file_id: int
    is_contents: bool
    """It has no entry of its own, and what is in it arrives at the top."""
    first_entry: int


def unreadable(path: bytes, error: OSError) -> ContentError:
    remedy = remedy_for(error.errno) or _REMEDIES.get(error.errno or 0, _CHECK_DISK)
    return ContentError(f"cannot read {os.fsdecode(path)}: {error.strerror}; {remedy}")


def disturbed(path: bytes, how: str) -> ContentError:
    return ContentError(
        f"{os.fsdecode(path)} {how} while it was sent; send again once it is stable"
    )


@contextmanager
def opened_root(root: Root) -> Iterator[int]:
    """Its path may lead through symlinks, but only to the folder that it led to at first."""
    descriptor = os.open(root.path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        if file_id_of(os.fstat(descriptor)) != root.file_id:
            raise disturbed(root.path, "was replaced")
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def opened_below(top: int, names: Sequence[bytes], follows_links: bool) -> Iterator[int]:
    """One step at a time, so that no folder on the way can have become a symlink."""
    flags = os.O_RDONLY | os.O_DIRECTORY | (0 if follows_links else os.O_NOFOLLOW)
    descriptor = os.dup(top)
    try:
        for name in names:
            inner = os.open(name, flags, dir_fd=descriptor)
            os.close(descriptor)
            descriptor = inner
        yield descriptor
    finally:
        os.close(descriptor)


def sorted_names(folder: int) -> Iterator[list[bytes]]:
    """In batches. Those of a large folder wait joined, in a third of the memory."""
    runs: list[bytes] = []
    with os.scandir(folder) as found:
        while text := "/".join([each.name for each in islice(found, _BATCH_NAMES)]):
            names = sorted(os.fsencode(text).split(b"/"))
            if not runs and len(names) < _BATCH_NAMES:
                yield names
                return
            runs.append(b"/".join(names))
    merged = heapq.merge(*(map(re.Match.group, re.finditer(rb"[^/]+", run)) for run in runs))
    while names := list(islice(merged, _BATCH_NAMES)):
        yield names


def has_true_size(path: bytes, status: os.stat_result) -> bool:
    """Files such as those in /proc claim to be empty, and are not."""
    with open(path, "rb", buffering=0) as file:
        return bool(status.st_size) or not file.read(1)
