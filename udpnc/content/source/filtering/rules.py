"""Applies the patterns to names."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

from udpnc.content.format.exclusions import Exclusion, excluding_everything, pack_exclusions
from udpnc.content.globs import as_in_fnmatch
from udpnc.content.selection import Selection
from udpnc.content.source.filtering.readings import Reader, Reading, Spelling, escaped
from udpnc.content.warnings import Warnings
from udpnc.content.word_index import WordIndex


@dataclass(order=True)
class Rule:
    rank: int
    """Of those that match, the lowest decides."""
    pattern: str = field(compare=False)
    excludes: bool = field(compare=False)
    folders_only: bool = field(compare=False)
    reading: Reading = field(compare=False)

    @cached_property
    def expression(self) -> re.Pattern[str]:
        return re.compile(self.reading.translate(self.reading.glob), re.DOTALL)


class Scope(NamedTuple):
    """A folder, as the rules see it."""

    prefixes: list[str]
    """Its path with a final slash, in each `Spelling`."""
    rules: list[Rule]
    """Those to try on every name in it."""


def _spellings_of(top: str) -> list[str]:
    typed = os.path.abspath(top)
    paths = f"/{os.path.basename(typed)}", "", typed, os.path.realpath(top)
    return [path.rstrip("/") for path in paths]


def _rules_of(selection: Selection, paths: Sequence[str]) -> Iterator[Rule]:
    ranked = [(each.removeprefix("- "), each.startswith("- ")) for each in selection.include]
    ranked += [(each, True) for each in selection.exclude]
    reader = Reader(selection, paths)
    for rank, (pattern, excludes) in enumerate(ranked):
        for form in [pattern[:-3], pattern[:-1]] if pattern.endswith("/***") else [pattern]:
            for reading in dict.fromkeys(reader.readings(form, excludes)):
                yield Rule(rank, pattern, excludes, form.endswith("/"), reading)


class Filter:
    def __init__(self, selection: Selection, paths: Sequence[bytes]) -> None:
        self._selection = selection
        self._matched: set[str] = set()
        self._dropped_names: list[str] = []
        """Of named files that would have arrived among the contents of a folder."""
        self._rules = rules = list(_rules_of(selection, list(map(os.fsdecode, paths))))
        self._index = WordIndex([(rule, rule.reading.glob) for rule in rules])
        self._spell = cache(_spellings_of)

    def scope(self, top: bytes, below: bytes) -> Scope:
        prefixes = [f"{each}/{os.fsdecode(below)}" for each in self._spell(os.fsdecode(top))]
        return Scope(prefixes, self._index.wordless + self._index.filed_in("".join(prefixes)))

    def matching(self, scope: Scope, name: bytes) -> list[Rule]:
        text = os.fsdecode(name)
        return [
            rule
            for rule in scope.rules + self._index.filed_in(text)
            if rule.expression.match(scope.prefixes[rule.reading.spelling] + text)
        ]

    def excludes(self, matching: list[Rule], is_folder: bool) -> bool:
        rules = [rule for rule in matching if is_folder or not rule.folders_only]
        self._matched.update(rule.pattern for rule in rules)
        return bool(rules) and min(rules).excludes

    def excludes_top(self, top: bytes, is_folder: bool) -> bool:
        paths = self._spell(os.fsdecode(top))
        rules = self._index.wordless + self._index.filed_in("".join(paths))
        if is_folder and (self._selection.contents or self._selection.include):
            # `*` then stands for all the rest of what is in it.
            rules = [rule for rule in rules if rule.pattern.removeprefix("./").strip("/*")]
        if self._selection.contents:
            # A folder's name does not arrive, and a file's is at the top.
            paths = ["" if is_folder else paths[Spelling.NAMED]] * 2 + paths[Spelling.TYPED :]
        matching = [
            rule
            for rule in rules
            if (path := paths[rule.reading.spelling]) and rule.expression.match(path)
        ]
        is_excluded = self.excludes(matching, is_folder)
        if is_excluded and self._selection.contents and not is_folder:
            self._dropped_names.append(os.path.basename(os.fsdecode(top)))
        return is_excluded

    def exclusions(self, folders: Sequence[tuple[bytes, bytes]], warnings: Warnings) -> bytes:
        """Packed, for the folders that are sent, each with the name under which it arrives."""
        rules = [
            Exclusion(True, False, Spelling.BELOW, escaped(f"/{name}"), False)
            for name in self._dropped_names
        ]
        for rule in self._rules:
            spelling, glob, translate = rule.reading
            rules.append(
                Exclusion(
                    rule.excludes, rule.folders_only, spelling, glob, translate is as_in_fnmatch
                )
            )
        # This host's own paths are told only if a pattern names them.
        used = sorted({int(rule.spelling) for rule in rules})
        tops = [
            (os.fsdecode(name), {each: self._spell(os.fsdecode(path))[each] for each in used})
            for path, name in folders
        ]
        if packed := pack_exclusions(rules, tops):
            return packed
        warnings.add(
            "The patterns are too many to tell of, so --delete will delete nothing from",
            folders[0][0],
        )
        return excluding_everything()

    def warn(self, warnings: Warnings) -> None:
        """Call it after everything was listed."""
        exclude, include = self._selection.exclude, self._selection.include
        exceptions = [each for each in include if not each.startswith("- ")]
        exclude = [*exclude, *(each[2:] for each in include if each.startswith("- "))]
        if exclude:
            trouble = "Nothing outside the excluded folders matches the pattern to include"
            needless = [each for each in exceptions if each not in self._matched]
        else:
            trouble = "Sending everything, since --include only makes exceptions to --exclude; "
            trouble += "exclude '*' to leave out all but"
            needless = exceptions
        for pattern in dict.fromkeys(needless):
            warnings.add(trouble, os.fsencode(repr(pattern)))
        for pattern in dict.fromkeys(each for each in exclude if each not in self._matched):
            warnings.add("Nothing matches the pattern to exclude", os.fsencode(repr(pattern)))
