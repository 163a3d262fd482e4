"""What a sender is told to do."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from udpnc.coding.solvers import Solver, greedy
from udpnc.protocol.data import Layout
from udpnc.protocol.tuning import DEFAULT_TIMEOUT_S


@dataclass(frozen=True)
class SenderSettings:
    session: int
    name: str
    max_datagram_bytes: int
    expected_receivers: int | None = None
    wait_s: float | None = None
    timeout_s: float = DEFAULT_TIMEOUT_S
    max_bits_per_s: float = math.inf
    lockstep: bool = False
    solver: Solver = greedy
    weights: str = "count"
    priorities: Mapping[str, float] = field(default_factory=dict)
    """By receiver name, case folded. Others have 1."""
    layout: Layout | None = None
    """Sizes to use in place of those that suit the MTU and the group."""
    first_slot: int = 0
    first_packet: int = 0
