"""Lists of hosts, as people keep them. Each is read as it was meant, or refused with its line."""

import os
from collections import Counter
from pathlib import Path

from udpnc.protocol.names import AliasedName
from udpnc.text.files import read_text
from udpnc.text.hosts.collection import Host, HostCollection
from udpnc.text.hosts.inventory import has_groups, has_variables, read_inventory
from udpnc.text.hosts.plain import read_lines, read_words, refuse_other_formats
from udpnc.text.hosts.spreadsheet import read_spreadsheet
from udpnc.text.values import BadValueError

__all__ = ["Host", "called_hosts", "expected_names", "read_hosts"]

_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".ini", ".list", ".lst")
_LIST_NAMES = ("hosts", "hostfile", "inventory", "nodes", "machines")


def read_hosts(argument: str, folder: Path = Path()) -> list[Host]:
    """A list, or @FILE with a path from `folder`. Raises `BadValueError`."""
    return _read(argument, folder, are_called=True)


def expected_names(argument: str, folder: Path = Path()) -> list[str]:
    """What receivers call themselves, for `SendOptions.expected_names`."""
    hosts = _read(argument, folder, are_called=False)
    others = [{*host.aliases, *filter(None, [host.address])} for host in hosts]
    # One that several hosts have would stand for none of them in particular.
    uses = Counter(alias for aliases in others for alias in aliases)
    return [
        AliasedName(host.name.rstrip("."), sorted(each for each in aliases if uses[each] == 1))
        for host, aliases in zip(hosts, others, strict=True)
    ]


def called_hosts(argument: str, folder: Path = Path()) -> list[str]:
    """Where datagrams go, for `NetworkOptions.hosts`."""
    hosts = read_hosts(argument, folder)
    # In a file it is the port of ssh. Typed out, it would be meant for ours.
    if not argument.startswith("@") and any(host.port for host in hosts):
        raise BadValueError(f"{argument!r} has a port; all receivers use one, so give it as --port")
    return [host.address or host.name for host in hosts]


def _read(argument: str, folder: Path, are_called: bool) -> list[Host]:
    if not argument.startswith("@"):
        is_list_name = argument.lower().endswith(_LIST_SUFFIXES) or argument in _LIST_NAMES
        if (is_list_name or "/" in argument) and os.path.isfile(folder / argument):
            raise BadValueError(f"{argument!r} is a file; to read it, write @{argument}")
        hosts = HostCollection(repr(argument[:60]), are_called)
        read_words(argument, hosts)
        return hosts.result()
    # The shell leaves a ~ after the @ as it is.
    path = folder / os.path.expanduser(argument[1:])
    # DOS tools end a file with Ctrl-Z, and text from web pages has spaces of no width.
    text = read_text(path).replace("\x1a", "").replace("\u200b", "")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    hosts = HostCollection(str(path), are_called)
    refuse_other_formats(lines, hosts)
    if has_groups(lines):
        read_inventory(lines, hosts)
    elif not read_spreadsheet(lines, hosts):
        (read_inventory if has_variables(lines) else read_lines)(lines, hosts)
    return hosts.result()
