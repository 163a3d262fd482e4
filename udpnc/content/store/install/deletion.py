"""Removes from a folder that has arrived what the sender does not have. It never fails."""

import os
import stat
from collections.abc import Callable

from udpnc.content.format.manifest import RESERVED_NAME
from udpnc.content.store.disk.removal import Remover
from udpnc.content.store.disk.tree import Tree
from udpnc.content.store.install.extras import Extras
from udpnc.content.store.install.plan import Plan
from udpnc.content.store.rules import Rules
from udpnc.content.warnings import Warnings


class Deleter:
    def __init__(
        self,
        tree: Tree,
        plan: Plan,
        rules: Rules,
        warnings: Warnings,
        foresee: Callable[[bytes, bool], None] | None = None,
    ) -> None:
        """With `foresee` it removes nothing, and tells that of each path which it would."""
        self._tree, self._plan, self._rules, self._warnings = tree, plan, rules, warnings
        self.extras = Extras(tree, plan, is_installed=not foresee)
        self.remover = Remover(self._name_left, self._spares)
        if foresee:
            unlocks = not tree.is_dry_run
            self.remover = Remover(self._name_left, self._spares, foresee, True, unlocks)

    def delete_extras(self, number: int) -> None:
        path = self._tree.manifest.path(number)
        try:
            for name in list(self.extras.names(number)):
                inner_path = os.path.join(path, name)
                if not self._plan.volume(number).is_behind_mount:
                    self._tree.unlock(number, os.W_OK | os.X_OK)
                    self.remover.remove(name, self._tree.folder(number), inner_path)
                elif not self._spares(inner_path, stat.S_IFDIR):
                    self._name_left(inner_path, "it is behind a mount point")
        except OSError as error:
            self._warnings.add(
                f'Nothing deleted, as the system says "{error.strerror}", in',
                self._tree.shown(path),
            )

    def _spares(self, path: bytes, mode: int) -> bool:
        # Another receiver may have its destination in here.
        is_staging = not stat.S_ISREG(mode) and RESERVED_NAME.fullmatch(os.path.basename(path))
        return bool(is_staging) or self._rules.protects(path, mode)

    def _name_left(self, path: bytes, cause: str) -> None:
        self._warnings.add(f"Not deleted, as {cause}", self._tree.shown(path))
