"""The names by which a sender expects its receivers."""

from collections.abc import Iterable
from typing import Self


class AliasedName(str):
    """A name, with the other names and the addresses that a list gives for the same host."""

    aliases: tuple[str, ...]

    def __new__(cls, name: str, aliases: Iterable[str] = ()) -> Self:
        self = super().__new__(cls, name)
        self.aliases = tuple(aliases)
        return self


def aliases_of(name: str) -> tuple[str, ...]:
    return name.aliases if isinstance(name, AliasedName) else ()
