"""Lists of hosts, as people keep them."""

from pathlib import Path
from typing import NamedTuple

from udpnc.text.files import names


class Host(NamedTuple):
    name: str
    user: str | None = None
    address: str | None = None
    """Where it is reached, if not at its name."""
    port: int | None = None
    """That of its ssh server."""


def read_hosts(argument: str, folder: Path = Path()) -> list[Host]:
    """A list, or @FILE with a path from `folder`. Raises `BadValueError`."""
    hosts = []
    for each in names(f"@{folder / argument[1:]}" if argument.startswith("@") else argument):
        user, _, name = each.rpartition("@")
        hosts.append(Host(name, user or None))
    return hosts


def expected_names(argument: str, folder: Path = Path()) -> list[str]:
    """What receivers call themselves, for `SendOptions.expected_names`."""
    return [host.name for host in read_hosts(argument, folder)]


def called_hosts(argument: str, folder: Path = Path()) -> list[str]:
    """Where datagrams go, for `NetworkOptions.hosts`."""
    return [host.address or host.name for host in read_hosts(argument, folder)]
