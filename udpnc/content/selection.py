"""Which entries of the named paths are sent, and under what names."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from udpnc.errors import UsageError

_MAX_NAME_BYTES = 255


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

    def __post_init__(self) -> None:
        if (name := self.as_name) is None:
            return
        if self.contents:
            raise UsageError(
                f"a folder's contents cannot arrive as {name!r}; ask for one of the two"
            )
        if name in ("", ".", "..") or "/" in name or "\0" in name:
            raise UsageError(f"nothing can arrive as {name!r}; give one name, without a /")
        try:
            is_usable = len(os.fsencode(name)) <= _MAX_NAME_BYTES
        except UnicodeError:
            is_usable = False
        if not is_usable:
            raise UsageError(
                f"nothing can arrive as {name!r}; give a file name of up to {_MAX_NAME_BYTES} bytes"
            )
