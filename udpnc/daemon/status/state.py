"""What a daemon remembers across restarts. Losing it costs no more than the knowledge."""

import asyncio
import dataclasses
import json
import math
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from udpnc.daemon.journal import Trouble
from udpnc.daemon.status.address import path_digest, settled_path
from udpnc.errors import ContentError
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.notices import log

FORMAT_VERSION = 1
_MAX_BYTES = 16 << 20
# A disk that hangs must not keep files from the hosts.
_SAVE_LIMIT_S = 1.0
_MAX_NUMBER = 1 << 64

_Record = TypeVar("_Record")


def state_path(config: Path) -> Path:
    """It differs by host too, since hosts may share a home."""
    home = os.getenv("XDG_STATE_HOME", "")
    home = home if os.path.isabs(home) else os.path.expanduser("~/.local/state")
    digest = path_digest(f"{socket.gethostname()}:{settled_path(config)}")
    return Path(home, "udpnc", f"{digest}.json")


def checked(kind: type[_Record], stored: Any) -> _Record:
    """A dataclass from stored fields. Raises `ValueError` unless each is there, and of its type."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    for field in fields:
        value = stored.get(field.name) if isinstance(stored, dict) else math.nan
        if not isinstance(value, field.type) or (  # type: ignore[arg-type]
            isinstance(value, int | float) and not 0 <= value < _MAX_NUMBER
        ):
            raise ValueError(f"{field.name} is damaged")
    return kind(**{field.name: stored.get(field.name) for field in fields})


class StateFile:
    """One JSON object, replaced whole. Call `close` at the end."""

    def __init__(self, path: Path, role: str, sent_folder: Path | None = None) -> None:
        self._path = path
        self._role = role
        self._trouble = Trouble()
        self._disk: DiskThread | None = None
        self._writing: asyncio.Future[None] | None = None
        self._latest: dict[str, Any] | None = None
        # Each transfer would change it, and so bring on the next.
        self._is_sent = bool(sent_folder) and Path(os.path.realpath(path)).is_relative_to(
            os.path.realpath(sent_folder or "")
        )

    def restore_to(self, restore: Callable[[dict[str, Any]], None]) -> None:
        """Unless there is nothing of use. `restore` raises `ValueError` for what is damaged."""
        try:
            with open(os.open(self._path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
                stored = json.loads(file.read(_MAX_BYTES) or b"")
            if not isinstance(stored, dict) or stored.get("format") != FORMAT_VERSION:
                raise ValueError("this udpnc does not know its format")
            if stored.get("role") == self._role:
                restore(stored)
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            pass
        except (OSError, ValueError, RecursionError) as error:
            log.warning("Starting afresh, as %s cannot be read: %s", self._path, error)

    def save(self, state: dict[str, Any]) -> None:
        """It is written in the background. A failure is only logged."""
        self._latest = {"format": FORMAT_VERSION, "role": self._role} | state
        try:
            self._disk = self._disk or DiskThread()
        except ContentError as error:
            self._give_up(str(error))
        else:
            self._writing = self._disk.start(partial(self._write, self._latest))

    async def save_now(self, state: dict[str, Any]) -> None:
        self.save(state)
        if self._writing:
            await asyncio.wait([self._writing], timeout=_SAVE_LIMIT_S)

    async def close(self) -> None:
        if disk := self._disk:
            self._disk = None
            await disk.finish()

    def _write(self, state: dict[str, Any]) -> None:
        if state is not self._latest:
            return
        if self._is_sent:
            self._give_up("it is in the folder that is published")
            return
        try:
            _replace(self._path, json.dumps(state).encode())
            self._trouble.clear()
        except OSError as error:
            self._give_up(error.strerror)

    def _give_up(self, cause: str | None) -> None:
        # What is out of date would be believed after a restart.
        with suppress(OSError):
            self._path.unlink()
        self._trouble.note(
            f"The status will not outlast a restart, as {self._path} cannot be kept: {cause}; "
            "set XDG_STATE_HOME to another folder"
        )


def _replace(path: Path, data: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
