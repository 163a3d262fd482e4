"""What has arrived in a receiver's folder, from whom, and when."""

import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from udpnc.daemon.status.state import checked
from udpnc.transfer.results import ReceiveResult

_MAX_RECORDS = 1000


@dataclass
class _Record:
    name: str
    path: str
    sender: str
    files: int
    size_bytes: int
    since: float
    """When a transfer last changed it."""
    verified: float
    """When a transfer last confirmed it."""


@dataclass
class _Failure:
    name: str | None
    sender: str | None
    error: str | None
    time: float


class Held:
    def __init__(self) -> None:
        self._records: dict[tuple[str, str], _Record] = {}
        """By path and name, the latest last."""
        self._failure: _Failure | None = None
        """That of the latest transfer, if it failed."""

    def restore(self, stored: dict[str, Any]) -> None:
        """Raises `ValueError`, and then changes nothing."""
        if not isinstance(held := stored.get("held"), list):
            raise ValueError("held is damaged")
        records = [checked(_Record, each) for each in held[-_MAX_RECORDS:]]
        self._failure = checked(_Failure, stored["failure"]) if stored.get("failure") else None
        self._records = {(each.path, each.name): each for each in records}

    def stored(self) -> dict[str, Any]:
        held = [vars(each) for each in self._records.values()]
        return {"held": held, "failure": self._failure and vars(self._failure)}

    def note(self, result: ReceiveResult, has_changed: bool) -> None:
        now = round(time.time(), 3)
        if result.status != "ok":
            self._failure = _Failure(result.name, result.sender, result.error, now)
            return
        name, path, size_bytes = result.name or "", result.path or "", result.verified_bytes
        record = _Record(name, path, result.sender or "", result.files, size_bytes, now, now)
        before = self._records.pop((path, name), None)
        is_alike = before and (before.files, before.size_bytes) == (result.files, size_bytes)
        if before and is_alike and not has_changed:
            record.since = before.since
        self._records[path, name], self._failure = record, None
        if len(self._records) > _MAX_RECORDS:
            del self._records[next(iter(self._records))]

    def report(self, folder: Path) -> dict[str, Any]:
        """Without what has been taken out of the folder since."""
        state = self.stored()
        state["held"] = [
            each
            for each in state["held"]
            if Path(each["path"]).is_relative_to(folder) and os.path.lexists(each["path"])
        ]
        return state
