"""What can be chosen about a transfer."""

import math
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from udpnc.coding.erasure import ErasureModel
from udpnc.net.options import NetworkOptions
from udpnc.protocol.settings import SlowPolicy
from udpnc.protocol.tuning import DEFAULT_TIMEOUT_S

if TYPE_CHECKING:
    from udpnc.protocol.sealing.keys import Key

__all__ = ["NetworkOptions", "ReceiveOptions", "SendOptions"]


@dataclass(frozen=True)
class SendOptions:
    network: NetworkOptions = field(default_factory=NetworkOptions)
    receivers: int | None = None
    wait_s: float | None = None
    timeout_s: float = DEFAULT_TIMEOUT_S
    max_bits_per_s: float = math.inf
    lockstep: bool = False
    solver: str = "auto"
    weights: str = "count"
    priorities: Mapping[str, float] = field(default_factory=dict)
    """By receiver name, in any letter case. Others have 1."""
    expected_names: tuple[str, ...] = ()
    slow: SlowPolicy = SlowPolicy.CATCH_UP
    exclude: tuple[str, ...] = ()
    compress: bool = False
    key: "Key | None" = None


@dataclass(frozen=True)
class ReceiveOptions:
    network: NetworkOptions = field(default_factory=NetworkOptions)
    name: str = field(default_factory=socket.gethostname)
    timeout_s: float | None = None
    """None waits for a sender for ever, and then allows it the default silence."""
    erasure: ErasureModel | None = None
    seed: int | None = None
    keys: tuple["Key", ...] = ()
    """A sender with any of these is accepted, and no other."""
