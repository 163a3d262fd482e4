"""The parts of a `FolderStore` that reuse works with."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.install.plan import Plan
from udpnc.content.store.rules import Rules
from udpnc.content.store.staging.chunks import HeldChunks
from udpnc.content.store.staging.folder import Staging


class Destination(NamedTuple):
    tree: Tree
    staging: Staging
    held: HeldChunks
    plan: Plan
    rules: Rules
    lists_top: bool
    """The destination itself stands for a folder that was sent."""
    writing: Callable[[int, int], AbstractContextManager[None]]
    """Goes round every write, with its entry and its size."""
    check_wanted: Callable[[], None]
    """Raises `ContentError` once the transfer has been given up."""
