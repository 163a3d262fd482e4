"""Ranges of names: node[01-03,7] of Slurm and pdsh, node[01:03] of Ansible, and node{01..03}.

The libraries for these each read one of the three, and those for Slurm's are under the GPL or LGPL.
"""

import itertools
import math
import re

from udpnc.protocol.wire.limits import MAX_RECEIVERS
from udpnc.text.values import BadValueError

BRACKETS = r"\[[^][{}]*\]|\{[^][{}]*\}"
_END = r"([0-9]{1,18}|[a-z]|[A-Z])"
_IN_BRACKETS = re.compile(rf"{_END}(?:[-:]{_END}(?:[/:]([0-9]{{1,9}}))?)?")
_IN_BRACES = re.compile(rf"{_END}\.\.{_END}(?:\.\.([0-9]{{1,9}}))?")
_FORMS = "write it like pc[01-30,42], pc[01:30] or pc{01..30}"


def expand(word: str) -> list[str]:
    pieces = re.split(f"({BRACKETS})", word)
    if set("[]{}") & set("".join(pieces[::2])):
        raise BadValueError(f"the brackets of {word!r} are nested or not closed; {_FORMS}")
    choices = [_choices(each) if place % 2 else [each] for place, each in enumerate(pieces)]
    _check_count(math.prod(map(len, choices)), word)
    return list(map("".join, itertools.product(*choices)))


def _check_count(count: int, text: str) -> None:
    if count > MAX_RECEIVERS:
        raise BadValueError(f"{text!r} stands for {count:,} hosts; the limit is {MAX_RECEIVERS}")


def _choices(bracket: str) -> list[str]:
    items = [item.strip() for item in bracket[1:-1].split(",")]
    is_brace = bracket[0] == "{"
    if is_brace and len(items) > 1 and ".." not in bracket:
        return items
    choices: list[str] = []
    for item in items:
        if not (match := (_IN_BRACES if is_brace else _IN_BRACKETS).fullmatch(item)):
            raise BadValueError(f"{bracket!r} is not a range; {_FORMS}")
        choices += _span(match[1], match[2] or match[1], int(match[3] or 1), bracket)
        _check_count(len(choices), bracket)
    return choices


def _span(first: str, last: str, step: int, bracket: str) -> list[str]:
    if (first.isdigit(), first.isupper()) != (last.isdigit(), last.isupper()) or not step:
        raise BadValueError(f"{bracket!r} is not a range; {_FORMS}")
    start, end = (int(first), int(last)) if first.isdigit() else (ord(first), ord(last))
    if start > end:
        raise BadValueError(f"{bracket!r} counts down; put the lower end first")
    _check_count((end - start) // step + 1, bracket)
    if not first.isdigit():
        return list(map(chr, range(start, end + 1, step)))
    if last != last.lstrip("0").zfill(len(first)):
        raise BadValueError(f"{bracket!r} is ambiguous; give both ends the same number of digits")
    return [str(number).zfill(len(first)) for number in range(start, end + 1, step)]
