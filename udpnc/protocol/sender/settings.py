"""What a sender is told to do."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from udpnc.coding.solvers.problem import Solver
from udpnc.protocol.tuning import DEFAULT_TIMEOUT_S, SlowPolicy
from udpnc.protocol.wire.data import Layout
from udpnc.protocol.wire.from_sender import ContentType
from udpnc.protocol.wire.limits import MAX_REQUEST_BYTES


@dataclass(frozen=True)
class LiveSettings:
    max_lag_s: float
    next_position: Callable[[], int]
    """The first byte or message that would be due to a member who joined after all that is put."""


@dataclass(frozen=True)
class SenderSettings:
    session: int
    name: str
    expected_receivers: int | None = None
    expected_names: tuple[str, ...] = ()
    replayable: bool = True
    """The data can be sent again, to those that missed some."""
    max_request_bytes: int = MAX_REQUEST_BYTES
    slow: SlowPolicy = SlowPolicy.CATCH_UP
    wait_s: float | None = None
    linger_s: float = 0.0
    """How long to wait for latecomers, once all that had joined have ended."""
    timeout_s: float = DEFAULT_TIMEOUT_S
    max_bits_per_s: float = math.inf
    lockstep: bool = False
    solver: Solver | None = None
    """None lets `choose_solver` follow the group and the rate."""
    weights: str = "count"
    priorities: Mapping[str, float] = field(default_factory=dict)
    """By receiver name, case folded. Others have 1."""
    content_type: ContentType = ContentType.FILES
    top_names: tuple[bytes, ...] = ()
    is_dry_run: bool = False
    """Only receivers that know what that means are subscribed."""
    revision: int = 0
    """Unless it is 0, the offer stands until someone comes, however long that takes."""
    adjust_layout: Callable[[Layout], Layout] = lambda layout: layout
    """Given the sizes that suit the MTU and the group, it returns those to use."""
    live: LiveSettings | None = None
    """For a `LiveSender`."""
    first_slot: int = 0
    first_packet: int = 0
