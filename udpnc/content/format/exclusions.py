"""What the sender leaves out, so that a receiver which deletes can spare it, as rsync does."""

import json
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from udpnc.content.format.frames import CHUNK_BYTES, Buffer, damaged
from udpnc.content.globs import as_in_fnmatch, as_in_rsync


class Exclusion(NamedTuple):
    """Of those that match a path, the first decides."""

    excludes: bool
    folders_only: bool
    top: str
    """The name under which a folder arrives, or "" for the destination itself."""
    prefix: str
    """What takes the place of that name in the path which the glob is to match."""
    glob: str
    crosses_folders: bool
    """A single `*` matches a slash too."""


def pack_exclusions(exclusions: Sequence[Exclusion]) -> bytes:
    """Too many to tell of spare everything."""
    packed = json.dumps(exclusions).encode() if exclusions else b""
    everything = [Exclusion(True, False, "", "", "**", False)]
    return packed if len(packed) <= CHUNK_BYTES else pack_exclusions(everything)


class Excluded:
    def __init__(self, packed: Buffer) -> None:
        try:
            rules = [Exclusion(*each) for each in json.loads(bytes(packed))]
            self._rules = [
                (each, "/" * bool(each.top) + each.top, "" + each.prefix, _compiled(each))
                for each in rules
            ]
        except (ValueError, TypeError, AttributeError, RecursionError, re.error) as error:
            raise damaged("the patterns to exclude cannot be read") from error

    def __call__(self, path: bytes, is_folder: bool) -> bool:
        """The path is below the destination."""
        text = "/" + os.fsdecode(path)
        for rule, top, prefix, expression in self._rules:
            applies = text.startswith(top + "/") and (is_folder or not rule.folders_only)
            if applies and expression.match(prefix + text[len(top) :]):
                return bool(rule.excludes)
        return False


def _compiled(rule: Exclusion) -> re.Pattern[str]:
    return re.compile(
        (as_in_fnmatch if rule.crosses_folders else as_in_rsync)(rule.glob), re.DOTALL
    )
