"""The files that systemd needs, with the path of this installation filled in."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

_PLACES = {
    ".service": "systemd/system/{name}",
    ".sysusers": "sysusers.d/udpnc.conf",
    # Early, so that an administrator's own higher limits win.
    ".sysctl": "sysctl.d/30-udpnc.conf",
    ".toml": "udpnc/{name}.example",
}
# The sandbox shows a service nothing of these.
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
_MANUAL_LINE = "Documentation=man:udpnc(1)\n"
_MANUAL_FOLDERS = ("/usr/share/man/man1", "/usr/local/share/man/man1")


def _templates() -> Path:
    """In a wheel they are beside this file; in a checkout, at its top."""
    packaged = Path(__file__).with_name("systemd")
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "systemd"


def _program() -> list[str]:
    script = Path(sysconfig.get_path("scripts"), "udpnc")
    return [str(script)] if os.access(script, os.X_OK) else [sys.executable, "-m", "udpnc"]


def _quoted(word: str) -> str:
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return f'"{escaped}"' if any(each in word for each in " \t'\"\\") else escaped


def unit_files() -> dict[str, str]:
    """The text of each, by its path under /etc."""
    program = " ".join(map(_quoted, _program()))
    # `systemd-analyze verify` fails a unit that names a manual which cannot be shown.
    pages = (page for each in _MANUAL_FOLDERS for page in Path(each).glob("udpnc.1*"))
    has_manual = bool(shutil.which("man")) and any(pages)

    def filled(text: str) -> str:
        return text.replace("@UDPNC@", program).replace(_MANUAL_LINE, _MANUAL_LINE * has_manual)

    return {
        _PLACES[path.suffix].format(name=path.name): filled(path.read_text())
        for path in sorted(_templates().iterdir())
        if path.suffix in _PLACES
    }


def hidden_part() -> Path | None:
    """A part of this installation that the services will not be able to run."""
    parts = (Path(each).resolve() for each in (_program()[0], sys.executable, __file__))
    return next((part for part in parts if any(map(part.is_relative_to, _HIDDEN))), None)
