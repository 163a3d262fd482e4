"""Which entries of the named paths are sent, and under what names."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Selection:
    exclude: Sequence[str] = ()
