"""The patterns of `protect`, and files of patterns. `source/filtering` applies `exclude`."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

from udpnc.content.word_index import WordIndex


def matches(relative_path: str, is_folder: bool, patterns: Sequence[str]) -> bool:
    """A pattern matches the end of the path, in whole names. With a final /, only folders."""
    index = _index_of(tuple(patterns))
    return any(
        fnmatchcase(f"/{relative_path}", f"*/{pattern.strip('/')}")
        for pattern in index.wordless + index.filed_in(relative_path)
        if is_folder or not pattern.endswith("/")
    )


@lru_cache(maxsize=4)
def _index_of(patterns: tuple[str, ...]) -> WordIndex[str]:
    return WordIndex([(pattern, pattern) for pattern in patterns])


def parse_pattern_file(text: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The `exclude` and the `include` that mean what rsync makes of such a file.

    There the first line that matches decides. So a line that excludes is also put among the
    exceptions that follow it, with its "- ".
    """
    rules: list[str] = []
    for line in map(str.strip, text.removeprefix("\ufeff").replace("\r", "\n").split("\n")):
        if line == "!":
            rules.clear()
        elif line[:2] in ("- ", "+ "):
            rules.append(line[:2] + line[2:].lstrip())
        elif line and line[0] not in "#;":
            rules.append(f"- {line}")
    exclude = tuple(rule[2:] for rule in rules if rule[0] == "-")
    while rules and rules[-1][0] == "-":
        rules.pop()
    return exclude, tuple(rule.removeprefix("+ ") for rule in rules)
