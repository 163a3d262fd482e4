"""Finds this host's interfaces, and chooses among them."""

import ipaddress
import socket
from dataclasses import dataclass

import psutil

from udpnc.errors import NetworkError

# Loopback claims 64 KiB, but it only ever stands in for a LAN.
_LOOPBACK_MTU_BYTES = 1500


@dataclass(frozen=True)
class Interface:
    """An interface in one address family."""

    name: str
    index: int
    family: socket.AddressFamily
    address: str
    mtu_bytes: int
    flags: frozenset[str]

    @property
    def is_loopback(self) -> bool:
        return "loopback" in self.flags

    def __str__(self) -> str:
        return f"{self.name} ({self.address})"


def _addressed_interfaces() -> list[Interface]:
    """One for each address of each interface."""
    links = psutil.net_if_stats()
    indexes = {name: index for index, name in socket.if_nameindex()}
    found = []
    for label, addresses in psutil.net_if_addrs().items():
        # An alias such as eth0:1 is only a label on an address of eth0.
        name = label.partition(":")[0]
        if name in links and name in indexes:
            flags = frozenset(links[name].flags.split(","))
            mtu_bytes = _LOOPBACK_MTU_BYTES if "loopback" in flags else links[name].mtu
            found += [
                Interface(
                    name, indexes[name], each.family, each.address.split("%")[0], mtu_bytes, flags
                )
                for each in addresses
                if each.family in (socket.AF_INET, socket.AF_INET6)
            ]
    return found


def _spelled_alike(wanted: str) -> str:
    try:
        return str(ipaddress.ip_address(wanted.partition("%")[0]))
    except ValueError:
        return wanted.partition(":")[0]


def check_interfaces(wanted: tuple[str, ...]) -> None:
    """An interface may still be down or lack an address, but it has to exist."""
    interfaces = _addressed_interfaces()
    known = {name for _, name in socket.if_nameindex()} | {each.address for each in interfaces}
    for name in wanted:
        if _spelled_alike(name) not in known:
            choices = ", ".join(map(str, usable_interfaces(()))) or "none has an address"
            raise NetworkError(f"there is no interface {name!r}; choose one of: {choices}")


def usable_interfaces(wanted: tuple[str, ...]) -> list[Interface]:
    """Those that are up, once per family, the most promising first. All, unless some are wanted."""
    names = set(map(_spelled_alike, wanted))
    chosen: dict[tuple[int, int], Interface] = {}
    for each in _addressed_interfaces():
        if "up" in each.flags and (not names or names & {each.name, each.address}):
            chosen.setdefault((each.index, each.family), each)
    return sorted(
        chosen.values(), key=lambda each: (each.family, "running" not in each.flags, each.index)
    )
