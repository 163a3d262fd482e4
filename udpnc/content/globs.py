"""Turns wildcards into regular expressions, none of which can take exponential time."""

import fnmatch
import re

_TOKEN = re.compile(r"\*+|\[[!^]?+\]?+(?:\[:[a-z]+:\]|[^\]])*+\]|\\.|.", re.DOTALL)
_MEMBER = re.compile(r"\[:([a-z]+):\]|(.)(?:-(.))?", re.DOTALL)
_CLASSES = {
    "alnum": "0-9A-Za-z",
    "alpha": "A-Za-z",
    "blank": r" \t",
    "cntrl": r"\x00-\x1f\x7f",
    "digit": "0-9",
    "graph": "!-~",
    "lower": "a-z",
    "print": " -~",
    "punct": r"!-/:-@\[-`{-~",
    "space": r" \t-\r",
    "upper": "A-Z",
    "xdigit": "0-9A-Fa-f",
}


def as_in_rsync(glob: str) -> str:
    """Only `**` matches a slash. What follows a wildcard is taken at the first place it fits."""
    blocks = [[""]]
    for token in _TOKEN.findall(glob):
        if token.startswith("**"):
            blocks.append([""])
        elif token == "*":
            blocks[-1].append("")
        else:
            blocks[-1][-1] += _one_character(token)
    blocks[-1][-1] += r"\Z"
    first, *others = (
        head + "".join(f"(?>[^/]*?{each})" for each in rest) for head, *rest in blocks
    )
    return first + "".join(f"(?>.*?{block})" for block in others)


def as_in_fnmatch(glob: str) -> str:
    """Every wildcard matches a slash, but a final `*`: an included folder keeps what it holds."""
    without_end = fnmatch.translate(glob.rstrip("*"))[: -len(r"\Z")]
    return without_end + "[^/]*" * glob.endswith("*") + r"\Z"


def _one_character(token: str) -> str:
    if token == "?":
        return "[^/]"
    if len(token) == 1 or token[0] == "\\":
        return re.escape(token[-1])
    is_negated = token[1] in "!^"
    members = "".join(
        _CLASSES.get(name, "") if name else f"{re.escape(low)}-{re.escape(max(low, high))}"
        for name, low, high in _MEMBER.findall(token[1 + is_negated : -1])
    )
    # No name holds a NUL, which keeps the set from being empty.
    return rf"(?!/)[{'^' * is_negated}\x00{members}]"
