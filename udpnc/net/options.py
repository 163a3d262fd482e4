"""What can be chosen about the network."""

import ipaddress
import socket
from dataclasses import dataclass

# In the range that stays within a site; the last two bytes spell NC.
DEFAULT_GROUPS = {socket.AF_INET: "239.255.78.67", socket.AF_INET6: "ff15::4e43"}
# IPv6's least MTU, and a jumbo frame.
MIN_MTU_BYTES, MAX_MTU_BYTES = 1280, 9000


@dataclass(frozen=True)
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
    hosts: tuple[str, ...] = ()
    """For a sender: reach these by unicast, and nobody else."""

    @property
    def interfaces(self) -> tuple[str, ...]:
        return () if self.interface is None else tuple(map(str.strip, self.interface.split(",")))

    @property
    def groups(self) -> dict[socket.AddressFamily, str]:
        if self.group is None:
            return DEFAULT_GROUPS
        is_ipv4 = ipaddress.ip_address(self.group).version == 4
        return {socket.AF_INET if is_ipv4 else socket.AF_INET6: self.group}
