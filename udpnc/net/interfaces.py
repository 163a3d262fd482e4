"""Finds this host's IPv4 interfaces, and chooses among them."""

import socket
from dataclasses import dataclass

import psutil

from udpnc.errors import NetworkError

# Loopback claims 64 KiB, but it only ever stands in for a LAN.
_LOOPBACK_MTU_BYTES = 1500


@dataclass(frozen=True)
class Interface:
    name: str
    address: str
    mtu_bytes: int
    flags: frozenset[str]

    @property
    def index(self) -> int:
        # An alias such as eth0:1 is only a label on an address of eth0.
        return socket.if_nametoindex(self.name.partition(":")[0])

    def __str__(self) -> str:
        return f"{self.name} ({self.address})"


def _all_interfaces() -> list[Interface]:
    """One for each IPv4 address, and one with an empty address for an interface without any."""
    addresses, links = psutil.net_if_addrs(), psutil.net_if_stats()
    found = []
    for name in dict.fromkeys([*addresses, *links]):
        if link := links.get(name.partition(":")[0]):
            flags = frozenset(link.flags.split(","))
            mtu_bytes = _LOOPBACK_MTU_BYTES if "loopback" in flags else link.mtu
            own = [
                each.address for each in addresses.get(name, []) if each.family == socket.AF_INET
            ]
            found += [Interface(name, address, mtu_bytes, flags) for address in own or [""]]
    return found


def _usable(interface: Interface) -> bool:
    return bool(interface.address) and "up" in interface.flags


def _named(wanted: str) -> Interface:
    interfaces = _all_interfaces()
    for interface in interfaces:
        if wanted and wanted in (interface.name, interface.address):
            if "up" not in interface.flags:
                raise NetworkError(f"interface {wanted} is down; bring it up, or choose another")
            if not interface.address:
                raise NetworkError(f"interface {wanted} has no IPv4 address; give it one")
            return interface
    choices = ", ".join(map(str, filter(_usable, interfaces))) or "none is up"
    raise NetworkError(f"there is no interface {wanted!r}; choose one of: {choices}")


def receiving_interfaces(wanted: str | None) -> list[Interface]:
    """The interface named; or else all that can do multicast, and loopback last."""
    if wanted is not None:
        return [_named(wanted)]
    usable = {each.index: each for each in reversed(_all_interfaces()) if _usable(each)}
    able = [each for each in usable.values() if each.flags & {"multicast", "loopback"}]
    if not able:
        raise NetworkError("no interface is up with an IPv4 address; bring one up")
    return sorted(
        able, key=lambda each: ("loopback" in each.flags, "running" not in each.flags, each.index)
    )


def sending_interface(wanted: str | None, group: str) -> Interface:
    """The interface named; or else the one with the route to the group, or the first that is up."""
    candidates = receiving_interfaces(wanted)
    if len(candidates) > 1:
        routed_address = _source_address_towards(group)
        for interface in candidates:
            if interface.address == routed_address:
                return interface
    return candidates[0]


def _source_address_towards(group: str) -> str | None:
    # Connecting a UDP socket looks the route up and sends nothing.
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.connect((group, 1))
        except OSError:
            return None
        return str(probe.getsockname()[0])
