"""What the author of a pattern may have meant by it. It matches if any of its readings does."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from functools import cache
from typing import NamedTuple

from udpnc.content.globs import as_in_fnmatch, as_in_rsync
from udpnc.content.selection import Selection


class Spelling(IntEnum):
    """Of the path of `build` in `send proj`, where `proj` is a symlink."""

    NAMED = 0
    """/proj/build"""
    BELOW = 1
    """/build"""
    TYPED = 2
    """/srv/proj/build"""
    REAL = 3
    """/srv/release-5/build"""


class Reading(NamedTuple):
    spelling: Spelling
    glob: str
    translate: Callable[[str], str] = as_in_rsync


class Reader:
    def __init__(self, selection: Selection, paths: Sequence[str]) -> None:
        self._is_contents = selection.contents
        self._as_name = selection.as_name
        self._real_path = cache(os.path.realpath)
        self._typed_tops = set(map(os.path.abspath, paths))
        self._top_names = set(map(os.path.basename, self._typed_tops))
        self._real_tops = set(map(os.path.realpath, paths))

    def readings(self, pattern: str, excludes: bool) -> Iterator[Reading]:
        """Where two readings differ, those of an exception are the narrower."""
        names = [name for name in pattern.split("/") if name not in ("", ".")]
        glob, first = "".join(f"/{name}" for name in names), "".join(names[:1])
        is_path = pattern.startswith(("/", "./", "../", "~/")) or len(names) > 1
        if is_path:
            yield from self._as_path(pattern)
        if not names:
            return
        if not pattern.startswith(("/", "./")):
            spelling = Spelling.BELOW if self._is_contents else Spelling.NAMED
            yield Reading(spelling, glob[1:] if first.startswith("**") else f"**{glob}")
            if excludes and self._is_contents and first in self._top_names:
                yield Reading(Spelling.NAMED, glob)
            if excludes:
                # As release 1.0.0 read it.
                yield Reading(spelling, f"*/{pattern.strip('/')}", as_in_fnmatch)
            return
        names_top = first in self._top_names
        if pattern.startswith("./") and os.path.lexists(first):
            if os.path.abspath(first) in self._typed_tops:
                return
            # In `send .`, `./proj` is not the folder itself, though that is called proj too.
            names_top = False
        elif names_top or not self._is_contents:
            yield Reading(Spelling.NAMED, glob)
        if excludes or self._is_contents or not names_top:
            yield Reading(Spelling.BELOW, glob)
        if first == self._as_name:
            yield Reading(Spelling.BELOW, glob[1 + len(first) :])

    def _as_path(self, pattern: str) -> Iterator[Reading]:
        """Its start is looked up on the disk, since it may lead through symlinks."""
        if "\0" in pattern:
            return
        names = os.path.expanduser(pattern).rstrip("/").split("/")
        for count in range(1, len(names) + 1):
            start, rest = "/".join(names[:count]), names[count:]
            if re.search(r"[*?]", start) or not os.path.lexists(start or "/"):
                return
            real_start = self._real_path(start or "/")
            glob = os.path.normpath("/" + "/".join(rest)) if rest else ""
            # A symlink that is not a top is an entry of its own.
            is_entry = not rest and os.path.islink(start) and real_start not in self._real_tops
            if not start or ".." in rest or is_entry:
                continue
            # `/mnt/*` for `send /mnt/root` is not meant to leave out everything.
            if glob.strip("/*") or self._is_sent(real_start):
                yield Reading(Spelling.REAL, escaped(real_start) + glob)
                yield Reading(Spelling.TYPED, escaped(os.path.abspath(start)) + glob)

    def _is_sent(self, real_path: str) -> bool:
        while real_path not in self._real_tops and real_path != "/":
            real_path = os.path.dirname(real_path)
        return real_path in self._real_tops


def escaped(path: str) -> str:
    return re.sub(r"[*?[\\]", r"\\\g<0>", path.rstrip("/"))
