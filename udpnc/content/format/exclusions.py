"""What the sender leaves out, so that a receiver which deletes can spare it, as rsync does."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from udpnc.content.format.frames import CHUNK_BYTES, Buffer, damaged
from udpnc.content.globs import as_in_fnmatch, as_in_rsync


class Exclusion(NamedTuple):
    """Of those that match a path, the first decides."""

    excludes: bool
    folders_only: bool
    spelling: int
    """Which of its top's prefixes the path is to start with."""
    glob: str
    crosses_folders: bool
    """A single `*` matches a slash too."""


def pack_exclusions(
    rules: Sequence[Exclusion], tops: Sequence[tuple[str, Mapping[int, str]]]
) -> bytes | None:
    """None if too long. A top is a folder's name, or "" for the destination, and its prefixes."""
    packed = json.dumps({"rules": rules, "tops": tops}).encode()
    return packed if len(packed) <= CHUNK_BYTES else None


def excluding_everything() -> bytes:
    return pack_exclusions([Exclusion(True, False, 0, "**", False)], [("", {0: ""})]) or b""


class Excluded:
    def __init__(self, packed: Buffer) -> None:
        self._tops: dict[str, list[dict[int, str]]] = {}
        try:
            told = json.loads(bytes(packed))
            for name, prefixes in told["tops"]:
                spelt = {int(spelling): str(prefix) for spelling, prefix in prefixes.items()}
                self._tops.setdefault(name, []).append(spelt)
            rules = [Exclusion(*each) for each in told["rules"]]
            self._rules = [(each, int(each.spelling), _compiled(each)) for each in rules]
        except (
            ValueError,
            TypeError,
            LookupError,
            AttributeError,
            RecursionError,
            OverflowError,
            re.error,
        ) as error:
            raise damaged("the patterns to exclude cannot be read") from error

    def __call__(self, path: bytes, is_folder: bool) -> bool:
        """The path is below the destination."""
        top, _, below = (text := os.fsdecode(path)).partition("/")
        places = [(each, text) for each in self._tops.get("", ())]
        places += [(each, below) for each in self._tops.get(top, ()) if below]
        return any(self._excludes(prefixes, rest, is_folder) for prefixes, rest in places)

    def _excludes(self, prefixes: dict[int, str], rest: str, is_folder: bool) -> bool:
        for rule, spelling, expression in self._rules:
            applies = is_folder or not rule.folders_only
            if applies and expression.match(f"{prefixes.get(spelling, '')}/{rest}"):
                return bool(rule.excludes)
        return False


def _compiled(rule: Exclusion) -> re.Pattern[str]:
    translate = as_in_fnmatch if rule.crosses_folders else as_in_rsync
    return re.compile(translate(rule.glob), re.DOTALL)
