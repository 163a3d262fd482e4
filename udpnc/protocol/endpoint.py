"""What a driver sees of either side of the protocol."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import numpy as np

from udpnc.coding.arrays import Bytes, Floats, Numbers


class Peer(NamedTuple):
    """The other side, as this host's network sees it."""

    route: Hashable
    """What to name in a `Transmit` to reach it. Receivers on one network share theirs."""
    host: str
    datagram_bytes: int
    """The most that this host can send or receive on that route."""
    buffer_datagrams: int
    preferred: bool = True
    """False for a route to be used only if no better one shows up."""
    better_route: Hashable | None = None
    """One by a better card, which may or may not reach it."""
    unicast_route: Hashable | None = None
    """One that reaches it alone, where `route` is to a multicast group."""
    hardware_id: int = 0
    """Of this host's own card on that route, or 0."""


class Arrivals(NamedTuple):
    """A batch of received datagrams. It is valid only during the call that it is passed to."""

    rows: Bytes
    """One datagram at the start of each row."""
    lengths: Numbers
    """True lengths, which exceed the row if a datagram was cut off."""
    times_s: Floats
    """When each reached this host, which may be well before it was read."""
    source: Callable[[int], Peer]
    """Who sent a row."""

    def datagrams(self) -> list[bytes]:
        lengths = self.lengths.tolist()
        width = min(max(lengths, default=0), self.rows.shape[1])
        data = self.rows[:, :width].tobytes()
        return [
            data[row * width : row * width + min(size, width)] for row, size in enumerate(lengths)
        ]

    def only(self, rows: Numbers) -> "Arrivals":
        """Some of the rows, in ascending order."""
        if len(rows) == len(self.rows):
            return self
        return Arrivals(
            self.rows[rows],
            self.lengths[rows],
            self.times_s[rows],
            lambda row: self.source(int(rows[row])),
        )


class Transmit(NamedTuple):
    """Datagrams of one size. They may lie in the sender's window, so whoever keeps them copies."""

    rows: Bytes
    routes: tuple[Hashable, ...] | None = None
    """None is for wherever a receiver may be."""

    @classmethod
    def single(cls, datagram: bytes, routes: tuple[Hashable, ...] | None = None) -> "Transmit":
        return cls(np.frombuffer(datagram, np.uint8)[None, :], routes)


class Gathering(NamedTuple):
    """How long datagrams may be left in the socket, to be handed in as one larger batch."""

    max_s: float = 0.0
    max_datagrams: float = math.inf
    may_merge: bool = True
    """False while the socket's drops must be counted a datagram at a time."""


Event = object
"""News for the person who runs an endpoint. Most are named tuples, which load fastest."""


class Endpoint(Protocol):
    @property
    def closed(self) -> bool:
        """Nothing more will be sent."""

    @property
    def gathering(self) -> Gathering: ...

    def receive(self, arrivals: Arrivals, now_s: float) -> None: ...

    def tick(self, now_s: float) -> None:
        """Act on timeouts. Call it on every wake-up, even if nothing can be sent."""

    def next_transmit(self, now_s: float) -> Transmit | None:
        """Call it until it gives None."""

    def timer_s(self) -> float:
        """When to wake up if nothing arrives; infinite for never."""


class ReceivingEndpoint(Endpoint, Protocol):
    """A receiver, or a probe's responder."""

    @property
    def session(self) -> int | None: ...

    @property
    def is_free(self) -> bool:
        """It would take a new caller."""
