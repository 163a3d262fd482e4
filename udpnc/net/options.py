"""What can be chosen about the network."""

import socket
from collections.abc import Sequence
from dataclasses import dataclass

from udpnc.errors import UsageError
from udpnc.text import values
from udpnc.text.addresses import check_address
from udpnc.text.checks import check_flag, check_number, check_texts

# In the range that stays within a site; the last two bytes spell NC.
DEFAULT_GROUPS = {socket.AF_INET: "239.255.78.67", socket.AF_INET6: "ff15::4e43"}
# IPv6's least MTU, and a jumbo frame.
MIN_MTU_BYTES, MAX_MTU_BYTES = 1280, 9000
MIN_BUFFER_BYTES, MAX_BUFFER_BYTES = 16 << 10, 512 << 20


@dataclass(frozen=True, kw_only=True)
class NetworkOptions:
    interface: str | None = None
    """Names or addresses, with commas between. None is for all."""
    group: str | None = None
    """Its family is then the only one used."""
    port: int = 17867
    """Receivers listen here, and the sender on the next."""
    ttl: int = 1
    mtu_bytes: int = MAX_MTU_BYTES
    """A ceiling, for a network that passes less than the interface does."""
    socket_buffer_bytes: int = 4 << 20
    broadcast: bool = False
    hosts: Sequence[str] = ()
    """For a sender: reach these by unicast, and nobody else."""

    def __post_init__(self) -> None:
        check_number("port", self.port, 1, values.MAX_PORT, whole=True)
        check_number("ttl", self.ttl, 0, values.MAX_TTL, whole=True)
        check_number("mtu_bytes", self.mtu_bytes, MIN_MTU_BYTES, MAX_MTU_BYTES, whole=True)
        buffer_range = MIN_BUFFER_BYTES, MAX_BUFFER_BYTES
        check_number("socket_buffer_bytes", self.socket_buffer_bytes, *buffer_range, whole=True)
        check_flag("broadcast", self.broadcast)
        check_texts("hosts", self.hosts)
        for host in self.hosts:
            check_address(host)
        if not isinstance(self.interface, str | None):
            raise UsageError("interface must be one string, with commas between the names")
        if self.group is not None:
            object.__setattr__(self, "group", values.group(str(self.group)))
        if self.broadcast and ":" in (self.group or ""):
            raise UsageError("IPv6 has no broadcast; leave out the broadcast or the group")
        if self.broadcast and self.hosts:
            raise UsageError("broadcast and a list of hosts exclude each other; choose one")


def interfaces_of(options: NetworkOptions) -> tuple[str, ...]:
    return () if options.interface is None else tuple(map(str.strip, options.interface.split(",")))


def groups_of(options: NetworkOptions) -> dict[socket.AddressFamily, str]:
    if options.group is None:
        return DEFAULT_GROUPS
    return {socket.AF_INET6 if ":" in options.group else socket.AF_INET: options.group}
