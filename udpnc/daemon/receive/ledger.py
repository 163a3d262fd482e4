"""Keeps each transfer's changes on disk, from before the first is made until its command has run.

`NAME.changes` lists them, and grows if an installation is cut short and done again. `NAME.json`
says that the installation has ended, and so that the command is due.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from udpnc.content.format.changes import Change, ChangeList
from udpnc.content.format.manifest import Manifest
from udpnc.daemon.journal import Trouble
from udpnc.text.wording import printable
from udpnc.transfer.results import ReceiveResult
from udpnc.transfer.runtime.notices import log, title

FORMAT_VERSION = 1


class Due(NamedTuple):
    """A command that is still to run."""

    variables: dict[str, str]
    stem: Path | None

    def clear(self) -> None:
        for suffix in (".json", ".changes") if self.stem else ():
            with suppress(OSError):
                os.unlink(f"{self.stem}{suffix}")


class Entry:
    """The `Record` of one transfer."""

    def __init__(self, ledger: "Ledger", folder: Path, result: Callable[[], ReceiveResult]) -> None:
        self.has_changed = False
        self.due = Due({}, None)
        self._ledger, self._folder, self._result = ledger, folder, result
        self._stem: Path | None = None

    def before_changing(self, manifest: Manifest, changes: ChangeList) -> None:
        names = manifest.top_names
        self._path = self._folder / names[0] if len(names) == 1 else self._folder
        self.has_changed = any(map(changes.count, Change))
        if self._ledger.is_kept:
            key = blake3(os.fsencode(self._folder / names[0])).hexdigest(16)
            self._stem = self._ledger.add_changes(key, changes)
        with suppress(OSError):
            self.has_changed |= bool(self._stem and os.path.getsize(f"{self._stem}.changes"))
        self._ledger.entries[title(manifest)] = self

    def after_changing(self) -> None:
        result = self._result()
        variables = {
            "UDPNC_FOLDER": str(self._folder),
            "UDPNC_PATH": str(self._path),
            "UDPNC_NAME": printable(result.name or ""),
            "UDPNC_SENDER": printable(result.sender or ""),
            "UDPNC_FILES": str(result.files),
            "UDPNC_BYTES": str(result.verified_bytes),
            "UDPNC_NEW_BYTES": str(result.verified_bytes - result.reused_bytes),
            "UDPNC_SECONDS": f"{result.seconds:.3f}",
            "UDPNC_CHANGED": str(int(self.has_changed)),
            "UDPNC_CHANGES": f"{self._stem}.changes" if self._stem else "",
        }
        self.due = Due(variables, self._stem)
        if self._stem:
            stored = json.dumps({"format": FORMAT_VERSION, "variables": variables})
            with suppress(OSError):
                _write_synced(Path(f"{self._stem}.json"), "w", [stored])


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.is_kept = False
        """There is a command to keep it for."""
        self.entries: dict[str, Entry] = {}
        """By the name in their results. Transfers of one name take turns."""
        self._folder = folder
        self._fallback: Path | None = None
        self._trouble = Trouble()

    def close(self) -> None:
        if self._fallback:
            shutil.rmtree(self._fallback, ignore_errors=True)

    def left_due(self) -> Iterator[Due]:
        """What an earlier daemon did not get to run."""
        with suppress(OSError):
            for path in sorted(self._folder.glob("*.json"), key=os.path.getmtime):
                try:
                    stored = json.loads(path.read_bytes())
                    variables = {str(k): str(v) for k, v in stored["variables"].items()}
                    if stored["format"] == FORMAT_VERSION and "UDPNC_FOLDER" in variables:
                        yield Due(variables, path.with_suffix(""))
                except (OSError, ValueError, LookupError, TypeError, AttributeError):
                    log.warning("Ignoring %s, which cannot be read", path)

    def add_changes(self, key: str, changes: ChangeList) -> Path | None:
        """Returns how the names of its files start. A full disk must not fail the transfer."""
        try:
            return _add_changes(self._folder / key, changes)
        except OSError as error:
            self._trouble.note(
                f"The command will not run after a crash, as {self._folder} cannot be kept: "
                f"{error.strerror}; set XDG_STATE_HOME to another folder"
            )
        with suppress(OSError):
            self._fallback = self._fallback or Path(tempfile.mkdtemp(prefix="udpnc-"))
            return _add_changes(self._fallback / key, changes)
        return None


def _add_changes(stem: Path, changes: ChangeList) -> Path:
    stem.parent.mkdir(0o700, parents=True, exist_ok=True)
    # Until this installation has ended, no command is due.
    Path(f"{stem}.json").unlink(missing_ok=True)
    lines = (
        f"{kind.name.lower()} {printable(x)}\n" for kind in Change for x in changes.paths(kind)
    )
    _write_synced(Path(f"{stem}.changes"), "a", lines)
    return stem


def _write_synced(path: Path, mode: str, lines: Iterable[str]) -> None:
    with path.open(mode, encoding="utf-8") as file:
        file.writelines(lines)
        file.flush()
        os.fsync(file.fileno())
