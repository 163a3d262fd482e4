"""Checks and gathers the hosts of one list, whatever its format."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from udpnc.protocol.wire.limits import MAX_NAME_BYTES, MAX_RECEIVERS
from udpnc.text.addresses import as_address, check_address
from udpnc.text.hosts.ranges import expand
from udpnc.text.values import BadValueError, integer

# An inventory names a host once for each of its groups.
_MAX_MENTIONS = 32 * MAX_RECEIVERS
_MAX_WORD_CHARACTERS = 8 * MAX_RECEIVERS
# To ssh, a word that starts with a dash would be an option.
_HOST_NAME = re.compile(r"\w[\w-]*(\.\w[\w-]*)*\.?")
_USER = re.compile(r"\w[\w.@\\-]*\$?")
# A receiver can be given any name, but these belong to patterns, paths and other formats.
_NOT_IN_NAMES = re.compile(r"""[*?!&|<>=/\\,;:"#$]|\.\.|^-|^\W*$""")


class Host(NamedTuple):
    name: str
    user: str | None = None
    address: str | None = None
    """Where it is reached, if not at its name."""
    port: int | None = None
    """That of its ssh server."""
    aliases: tuple[str, ...] = ()


def is_host_name(text: str) -> bool:
    return bool(_HOST_NAME.fullmatch(text)) and not text.isdigit()


def checked_user(user: str) -> str:
    if not _USER.fullmatch(user):
        raise BadValueError(f"{user[:40]!r} is not a user's name")
    return user


def checked_port(port: str) -> int:
    return integer(1, 65535)(port)


def checked_address(text: str) -> str:
    """Or a name that can be looked up."""
    if address := as_address(text):
        return address
    check_address(text)
    if not is_host_name(text) or len(text) > MAX_NAME_BYTES:
        raise BadValueError(f"{text[:40]!r} is not a host's name or address")
    return text


def check_same_login(known: Host, again: Host) -> None:
    """Another port may be another machine, and another user has another home."""
    for what, first, second in (
        ("users", known.user, again.user),
        ("ports", known.port, again.port),
    ):
        if first and second and first != second:
            raise BadValueError(
                f"{known.name} is listed with two {what}; "
                "give each its own name in ssh's configuration"
            )


class HostCollection:
    def __init__(self, origin: str, are_called: bool) -> None:
        """Unless they `are_called`, the names are those that receivers give themselves."""
        self._origin = origin
        self._are_called = are_called
        self._hosts: dict[str, Host] = {}
        self._mentions = 0
        self._checked = cache(self._check)

    @contextmanager
    def at_line(self, number: int) -> Iterator[None]:
        try:
            yield
        except BadValueError as error:
            raise BadValueError(f"line {number} of {self._origin}: {error}") from None

    def parse(self, word: str) -> list[Host]:
        """[USER@]NAME[:PORT], where the name may hold ranges."""
        if len(word) > _MAX_WORD_CHARACTERS or not word.isprintable():
            raise BadValueError(f"{word[:40]!r} is not a name; list one a line")
        user, at, rest = word.rpartition("@")
        if at and not user:
            raise BadValueError(f"{word[:40]!r} names a group or a file; list its hosts instead")
        port = None
        if not as_address(rest):
            if match := re.fullmatch(r"(\[[^]]*\]|[^:]*(?:\[[^]]*\][^:[]*)*):([0-9]+)", rest):
                rest, port = match[1], checked_port(match[2])
            if rest[:1] + rest[-1:] == "[]" and as_address(rest[1:-1]):
                rest = rest[1:-1]
        names = expand(rest)
        self._mentions += len(names)
        if self._mentions > _MAX_MENTIONS:
            raise BadValueError(f"hosts are named over {_MAX_MENTIONS:,} times; name each once")
        return [
            Host(self._checked(name), checked_user(user) if at else None, None, port)
            for name in names
        ]

    def add(self, hosts: Sequence[Host], are_defaults: bool = False) -> None:
        """A host that comes again adds what was not known of it."""
        for host in hosts:
            known = self._hosts.get(host.name.casefold(), host)
            if self._are_called and not are_defaults:
                check_same_login(known, host)
            aliases = [*known.aliases, *host.aliases]
            if host.address and known.address not in (None, host.address):
                aliases.append(host.address)
            self._hosts[host.name.casefold()] = Host(
                known.name,
                known.user or host.user,
                known.address or host.address,
                known.port or host.port,
                tuple(dict.fromkeys(aliases)),
            )
        if len(self._hosts) > MAX_RECEIVERS:
            raise BadValueError(f"there are over {MAX_RECEIVERS} hosts, which is the limit")

    def result(self) -> list[Host]:
        if not self._hosts:
            raise BadValueError(f"{self._origin} has 0 names; list from 1 to {MAX_RECEIVERS}")
        return list(self._hosts.values())

    def _check(self, name: str) -> str:
        if address := as_address(name):
            return address
        check_address(name, may_be_number=not self._are_called)
        if re.fullmatch(r"([0-9]+\.){3}[0-9]+[-/][0-9.]+", name):
            raise BadValueError(f"{name!r} is not one host; write a range like 10.0.0.[1-30]")
        is_fit = is_host_name(name) if self._are_called else not _NOT_IN_NAMES.search(name)
        if not is_fit or len(name.encode(errors="replace")) > MAX_NAME_BYTES:
            raise BadValueError(f"{name[:40]!r} is not a name or an address of a host")
        return name
