"""Picks, from very many patterns, the few that could match a path.

Each is filed under a word that every path it matches must hold. One search finds those words.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Generic, TypeVar

_Item = TypeVar("_Item")

_NOT_LITERAL = re.compile(r"\[.*\]|[*?/\\]", re.DOTALL)
_MAX_WORD_CHARACTERS = 100


class WordIndex(Generic[_Item]):
    def __init__(self, items: Sequence[tuple[_Item, str]]) -> None:
        """Each comes with its glob."""
        words = [_words_in(glob) for _, glob in items]
        counts = Counter(word for each in set(words) for word in each)
        filed = defaultdict[str, list[_Item]](list)
        for (item, _), each in zip(items, words, strict=True):
            filed[min(reversed(each), key=counts.__getitem__, default="")].append(item)
        self.wordless = filed.pop("", [])
        """These could match any path."""
        self._find_words = re.compile(f"(?=({_longest_of(filed) or '(?!)'}))").findall
        # The search gives only the longest word at each place.
        self._by_word = {
            word: [item for end in range(len(word)) for item in filed.get(word[: end + 1], ())]
            for word in filed
        }

    def filed_in(self, text: str) -> list[_Item]:
        return [item for word in set(self._find_words(text)) for item in self._by_word[word]]


def _words_in(glob: str) -> tuple[str, ...]:
    return tuple(part[:_MAX_WORD_CHARACTERS] for part in _NOT_LITERAL.split(glob) if part)


def _longest_of(words: Iterable[str]) -> str:
    """Branches letter by letter, so that a thousand words cost about what ten do."""
    words = sorted(words)
    common = os.path.commonprefix(words)  # noqa: RUF071, as these are not paths
    endings = [word[len(common) :] for word in words if word != common]
    branches = [_longest_of(group) for _, group in groupby(endings, lambda ending: ending[0])]
    return re.escape(common) + (f"(?:{'|'.join(branches)})" + "?" * (common in words)) * bool(
        endings
    )
