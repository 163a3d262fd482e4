"""Shares one host's sockets among its transfers, and the probes that it answers meanwhile."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from udpnc.coding.arrays import Numbers
from udpnc.protocol.endpoint import Arrivals, Gathering, ReceivingEndpoint, Transmit
from udpnc.protocol.tuning import IDLE_GATHER_S
from udpnc.protocol.wire.header import FIRST_PROBE_KIND, HEADER_BYTES, KIND_AT, SEALED_BIT

# The one that was heard from longest ago makes room for a new one.
_MAX_PROBES = 4
# A probe is over once it has been silent for this long.
_PROBE_GAP_S = 3.0
# By the byte that gives a datagram's kind.
_IS_OF_PROBE = bytes(kind & ~SEALED_BIT >= FIRST_PROBE_KIND for kind in range(256))


class Demultiplexer:
    closed = False

    def __init__(self, make_responder: Callable[[], ReceivingEndpoint]) -> None:
        self._receivers: list[ReceivingEndpoint] = []
        self._make_responder = make_responder
        self._free_responder = make_responder()
        self._responders: list[ReceivingEndpoint] = []
        self._probed_until_s, self._is_probed = -math.inf, False

    @property
    def gathering(self) -> Gathering:
        busy = [endpoint.gathering for endpoint in self._receivers if endpoint.session is not None]
        if len(busy) > 1:
            busy = [Gathering(*map(min, zip(*busy, strict=True)))]
        gathering = busy[0] if busy else Gathering(IDLE_GATHER_S)
        return gathering._replace(may_merge=False) if self._is_probed else gathering

    def add(self, receiver: ReceivingEndpoint) -> None:
        self._receivers.append(receiver)

    def remove(self, receiver: ReceivingEndpoint) -> None:
        self._receivers.remove(receiver)

    def renew_responders(self) -> None:
        """The keys have changed."""
        self._free_responder, self._responders = self._make_responder(), []

    def receive(self, arrivals: Arrivals, now_s: float) -> None:
        if 1 in (flags := arrivals.rows[:, KIND_AT].tobytes().translate(_IS_OF_PROBE)):
            of_probes = np.frombuffer(flags, np.bool_)
            self._hear_probes(arrivals.only(np.flatnonzero(of_probes)), now_s)
            arrivals = arrivals.only(np.flatnonzero(~of_probes))
        self._is_probed = now_s < self._probed_until_s
        if not self._receivers or not len(arrivals.rows):
            return
        if len(self._receivers) == 1:
            self._receivers[0].receive(arrivals, now_s)
            return
        # One that is not free only counts what is not its own.
        first = next(
            (endpoint for endpoint in self._receivers if endpoint.is_free), self._receivers[0]
        )
        others = [endpoint for endpoint in self._receivers if endpoint is not first]
        _route(arrivals, others, first, now_s)

    def tick(self, now_s: float) -> None:
        for endpoint in self._receivers:
            endpoint.tick(now_s)

    def next_transmit(self, now_s: float) -> Transmit | None:
        for endpoint in (*self._receivers, self._free_responder, *self._responders):
            if transmit := endpoint.next_transmit(now_s):
                return transmit
        return None

    def timer_s(self) -> float:
        return min((endpoint.timer_s() for endpoint in self._receivers), default=math.inf)

    def _hear_probes(self, arrivals: Arrivals, now_s: float) -> None:
        if called := _route(arrivals, self._responders, self._free_responder, now_s):
            self._probed_until_s = now_s + _PROBE_GAP_S
        self._responders.sort(key=called.__contains__)
        if not self._free_responder.is_free:
            self._responders = [*self._responders, self._free_responder][-_MAX_PROBES:]
            self._free_responder = self._make_responder()


def _route(
    arrivals: Arrivals,
    endpoints: Sequence[ReceivingEndpoint],
    rest_to: ReceivingEndpoint,
    now_s: float,
) -> list[ReceivingEndpoint]:
    """Give each line the rows of its session, and return those that got any."""
    served = []
    for endpoint in endpoints:
        if endpoint.session is not None and (ours := _sessions(arrivals) == endpoint.session).any():
            served.append(endpoint)
            own, arrivals = (arrivals.only(np.flatnonzero(rows)) for rows in (ours, ~ours))
            endpoint.receive(own, now_s)
    if len(arrivals.rows):
        rest_to.receive(arrivals, now_s)
    return served


def _sessions(arrivals: Arrivals) -> Numbers:
    return arrivals.rows[:, KIND_AT + 1 : HEADER_BYTES].view(">u4")[:, 0].astype(np.int64)
