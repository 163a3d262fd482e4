"""Finds the daemon that runs with a configuration file, and fetches its state."""

import json
import os
import pwd
import socket
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from udpnc.daemon.status.address import peer_ids, socket_names
from udpnc.errors import UdpncError, UsageError

_ANSWER_LIMIT_S = 10.0
_MAX_ANSWER_BYTES = 32 << 20
_MAX_SOCKETS = 64
_FIRST_ORDINARY_USER = 1000


class Answer(NamedTuple):
    report: dict[str, Any]
    stranger: str | None
    """The daemon's user, unless that is a system user, the caller or the file's owner."""


def ask(config: Path) -> Answer:
    """Raises `UdpncError` if no daemon answers."""
    with ExitStack() as stack:
        daemons = _connect(config, stack)
        if not daemons:
            raise _no_daemon(config)
        known = {os.geteuid()}
        with suppress(OSError):
            known.add(os.stat(config).st_uid)
        trusted = [user for user in daemons if user in known or user < _FIRST_ORDINARY_USER]
        user = (trusted or list(daemons))[0]
        return Answer(_read(daemons[user], user), None if trusted else _user_name(user))


def _connect(config: Path, stack: ExitStack) -> dict[int, socket.socket]:
    """By the user at the other end."""
    names, daemons = socket_names(config), dict[int, socket.socket]()
    prefixes = tuple(f"@{name}/" for name in names)
    with suppress(OSError), open("/proc/net/unix", errors="replace") as lines:
        names += sorted(
            {word[1:] for line in lines for word in line.split()[7:8] if word.startswith(prefixes)}
        )
    for name in names[:_MAX_SOCKETS]:
        connection = stack.enter_context(socket.socket(socket.AF_UNIX))
        connection.settimeout(_ANSWER_LIMIT_S)
        with suppress(OSError):
            connection.connect(f"\0{name}")
            daemons.setdefault(peer_ids(connection)[0], connection)
    return daemons


def _no_daemon(config: Path) -> UdpncError:
    try:
        os.stat(config)
    except (FileNotFoundError, NotADirectoryError):
        return UsageError(f"there is no {config}; give the file that the daemon was started with")
    except OSError:
        pass
    return UdpncError(
        f"no daemon is running with {config}; start it, or restart it if udpnc was upgraded"
    )


def _read(connection: socket.socket, user: int) -> dict[str, Any]:
    try:
        with connection.makefile("rb") as file:
            answer = file.read(_MAX_ANSWER_BYTES)
    except TimeoutError:
        raise UdpncError(f"the daemon did not answer in {_ANSWER_LIMIT_S:g} s") from None
    except OSError:
        raise UdpncError("the daemon stopped before it answered") from None
    if not answer:
        raise UdpncError(
            f"the daemon answers only root, its user {_user_name(user)} and its group; ask as one "
            "of those"
        )
    with suppress(ValueError, RecursionError):
        if isinstance(report := json.loads(answer), dict) and "receivers" in report:
            return report
    raise UdpncError("the daemon's answer was cut short; ask again")


def _user_name(user: int) -> str:
    try:
        return pwd.getpwuid(user).pw_name
    except KeyError:
        return str(user)
