"""Reaches the places of a manifest's entries under the destination, never through a symlink."""

import os
from contextlib import suppress
from pathlib import Path

from udpnc.content.files import status_of
from udpnc.content.format.entries import NO_PARENT
from udpnc.content.format.manifest import Manifest
from udpnc.content.store.disk.access import Obstacle, chmod_folder, unlock_folder
from udpnc.errors import ContentError

_FOLDER_FLAGS = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW


class Tree:
    """Entries are given by number, and `NO_PARENT` is the destination itself.

    It keeps one folder open, since entries come folder by folder.
    """

    def __init__(self, destination: Path, manifest: Manifest, is_dry_run: bool = False) -> None:
        self.manifest = manifest
        self.is_dry_run = is_dry_run
        """Then nothing at all is written: no staging, no trial of names, and no mode."""
        self.root = os.open(destination, os.O_PATH | os.O_DIRECTORY)
        self._destination = destination
        self._open_number, self._open_descriptor = NO_PARENT, self.root
        self.locked_modes: dict[int, int] = {}
        """What `unlock` changed, and `close` puts back."""

    def close(self) -> None:
        for number in sorted(self.locked_modes, reverse=True):
            with suppress(OSError):
                chmod_folder(self.name(number), self.folder_of(number), self.locked_modes[number])
        self.forget_open_folder()
        _close(self.root)

    def name(self, number: int) -> bytes:
        return self.manifest.entries.name(number)

    def shown(self, entry: int | bytes) -> Path:
        """For messages. Bytes are a path below the destination."""
        path = entry if isinstance(entry, bytes) else self.manifest.path(entry)
        return self._destination / os.fsdecode(path)

    def refusal(self, number: int, verb: str, obstacle: Obstacle) -> ContentError:
        cause, remedy = obstacle
        return ContentError(f"cannot {verb} {self.shown(number)}: {cause}; {remedy}")

    def check_root(self) -> None:
        if not os.path.samestat(os.stat(self._destination), os.fstat(self.root)):
            raise ContentError(f"{self._destination} was moved during the transfer; send it again")

    def folder(self, number: int) -> int:
        """A descriptor of that folder, good until the next call."""
        if number == self._open_number:
            return self._open_descriptor
        steps = []
        while number not in (self._open_number, NO_PARENT):
            steps.append(number)
            number = self.manifest.parent(number)
        if number == NO_PARENT:
            self.forget_open_folder()
        for step in reversed(steps):
            descriptor = os.open(self.name(step), _FOLDER_FLAGS, dir_fd=self._open_descriptor)
            self.forget_open_folder()
            self._open_number, self._open_descriptor = step, descriptor
        return self._open_descriptor

    def folder_of(self, number: int) -> int:
        return self.folder(self.manifest.parent(number))

    def forget_open_folder(self) -> None:
        descriptor = self._open_descriptor
        self._open_number, self._open_descriptor = NO_PARENT, self.root
        if descriptor != self.root:
            _close(descriptor)

    def status(self, number: int) -> os.stat_result | None:
        """Of what is in the entry's place now, if anything."""
        folder = self.folder_of(number)
        return status_of(self.name(number), folder)

    def unlock(self, number: int, access: int) -> None:
        """An earlier transfer may have given the folder a mode that shuts its owner out."""
        if number != NO_PARENT and number not in self.locked_modes and not self.is_dry_run:
            folder = self.folder_of(number)
            if (mode := unlock_folder(self.name(number), folder, access)) is not None:
                self.locked_modes[number] = mode


def _close(folder: int) -> None:
    # Nothing was written through it, so nothing can have been lost.
    with suppress(OSError):
        os.close(folder)
