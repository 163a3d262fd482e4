"""What can be chosen about a transfer."""

import math
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field

from udpnc.coding.erasure import ErasureModel
from udpnc.errors import NetworkError
from udpnc.net.interfaces import Interface
from udpnc.protocol.limits import MAX_DATAGRAM_BYTES, MIN_DATAGRAM_BYTES
from udpnc.protocol.tuning import DEFAULT_TIMEOUT_S

_IP_AND_UDP_HEADER_BYTES = 28
MIN_MTU_BYTES = MIN_DATAGRAM_BYTES + _IP_AND_UDP_HEADER_BYTES
MAX_MTU_BYTES = MAX_DATAGRAM_BYTES + _IP_AND_UDP_HEADER_BYTES


@dataclass(frozen=True)
class NetworkOptions:
    interface: str | None = None
    group: str = "239.255.78.67"
    """In the range that stays within a site; the last two bytes spell NC."""
    port: int = 17867
    """Receivers listen here, and the sender on the next."""
    ttl: int = 1
    mtu_bytes: int = MAX_MTU_BYTES
    """A ceiling, for a network that passes less than the interface does."""
    socket_buffer_bytes: int = 4 << 20

    def datagram_bytes(self, interface: Interface) -> int:
        if interface.mtu_bytes < MIN_MTU_BYTES:
            raise NetworkError(
                f"{interface} has an MTU of {interface.mtu_bytes}, and udpnc needs "
                f"{MIN_MTU_BYTES}; raise it, or choose another with --interface"
            )
        return min(interface.mtu_bytes, self.mtu_bytes) - _IP_AND_UDP_HEADER_BYTES


@dataclass(frozen=True)
class SendOptions:
    network: NetworkOptions = field(default_factory=NetworkOptions)
    receivers: int | None = None
    wait_s: float | None = None
    timeout_s: float = DEFAULT_TIMEOUT_S
    max_bits_per_s: float = math.inf
    lockstep: bool = False
    solver: str = "greedy"
    weights: str = "count"
    priorities: Mapping[str, float] = field(default_factory=dict)
    """By receiver name, in any letter case. Others have 1."""


@dataclass(frozen=True)
class ReceiveOptions:
    network: NetworkOptions = field(default_factory=NetworkOptions)
    name: str = field(default_factory=socket.gethostname)
    timeout_s: float | None = None
    """None waits for a sender for ever, and then allows it the default silence."""
    erasure: ErasureModel | None = None
    seed: int | None = None
