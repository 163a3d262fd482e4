"""Which entries of the named paths are sent, and under what names."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Selection:
    exclude: Sequence[str] = ()
    include: Sequence[str] = ()
    """Exceptions to `exclude`. As in rsync, one that starts with "- " overrules those after it."""
    copy_links: bool = False
    """Send what symlinks lead to, in their place."""
    contents: bool = False
    """A folder's entries arrive at the top of the destination, without the folder."""
    as_name: str | None = None
    """The one path arrives under this name."""
