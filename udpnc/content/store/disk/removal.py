"""Removes a file or a tree: never through a symlink, and never past a mount point."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from udpnc.content.files import opened, status_of
from udpnc.content.store.disk.access import (
    chmod_folder,
    obstacle_to_removing,
    unlock_folder,
    yields_to_unlocking,
)
from udpnc.shortages import remedy_for

# Each level holds a descriptor.
_MAX_DEPTH = 200


@dataclass(frozen=True)
class Remover:
    on_left: Callable[[bytes, str], None] = lambda path, cause: None
    """Is told of what cannot go, by its path, and why. The folders above it stay too."""
    spares: Callable[[bytes, int], bool] = lambda path, mode: False
    on_removed: Callable[[bytes, bool], None] = lambda path, is_folder: None
    dry_run: bool = False
    unlocks: bool = True
    """If not, even a folder's mode is left alone, and only its being readable matters."""
    raises_shortages: bool = False
    """For a caller that would otherwise stumble over what is left, and blame that."""

    def remove(self, name: bytes, folder: int, path: bytes = b"", depth: int = 0) -> bool:
        """Whether it has all gone. `path` is only for the two functions."""
        try:
            if not (status := status_of(name, folder)):
                return True
            is_folder = stat.S_ISDIR(status.st_mode)
            if self.spares(path, status.st_mode):
                return False
            obstacle = obstacle_to_removing(name, folder, status)
            if obstacle and (self.unlocks or not yields_to_unlocking(obstacle, folder)):
                self.on_left(path, obstacle.cause)
                return False
            if is_folder and not self._remove_folder(name, folder, path, depth):
                return False
            if not is_folder and not self.dry_run:
                os.unlink(name, dir_fd=folder)
            self.on_removed(path, is_folder)
        except OSError as error:
            if self.raises_shortages and remedy_for(error.errno):
                raise
            self.on_left(path, f'the system says "{error.strerror}"')
            return False
        return True

    def _remove_folder(self, name: bytes, folder: int, path: bytes, depth: int) -> bool:
        if depth > _MAX_DEPTH:
            self.on_left(path, f"it is over {_MAX_DEPTH} folders deep")
            return False
        # It may have arrived read-only.
        access = os.R_OK | os.W_OK | os.X_OK
        locked_mode = unlock_folder(name, folder, access) if self.unlocks else None
        try:
            with opened(name, os.O_RDONLY | os.O_DIRECTORY, folder) as inner:
                is_empty = True
                for each in map(os.fsencode, os.listdir(inner)):
                    is_empty &= self.remove(each, inner, path + b"/" + each, depth + 1)
            if is_empty and not self.dry_run:
                os.rmdir(name, dir_fd=folder)
                locked_mode = None
            return is_empty
        finally:
            if locked_mode is not None:
                with suppress(OSError):
                    chmod_folder(name, folder, locked_mode)
