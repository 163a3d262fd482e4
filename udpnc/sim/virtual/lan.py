"""A LAN in virtual time, on which the real `Sender` and `Receiver` run. One seed, one outcome.

Time moves in ticks, and skips those in which nothing happens. In a tick a host gets all that has
arrived as one batch, as it would from a socket. The switch snoops, so a receiver that stands by
gets only unicast.
"""

import heapq
import math
from collections.abc import Callable

import numpy as np

from udpnc.coding.arrays import Bytes, Floats, Numbers
from udpnc.protocol.endpoint import Arrivals, Endpoint, Peer, Transmit
from udpnc.protocol.pacer import FRAMING_BYTES
from udpnc.protocol.wire.header import KIND_AT, Kind
from udpnc.protocol.wire.limits import MAX_CONTROL_BYTES
from udpnc.sim.virtual.hosts import Host, ReceivingHost, SendingHost
from udpnc.sim.virtual.link import Link

_SENDER = 0
# The route to all. That to one host is its number.
_GROUP = "the LAN"

# The datagrams of one transmit, the rows of them that arrive, when, and from which host.
_Delivery = tuple[Bytes, Numbers, Floats, int]


class VirtualLan:
    """Hosts are numbered: 0 for the sender, then the receivers."""

    def __init__(
        self,
        sender: SendingHost,
        receivers: list[ReceivingHost],
        seed: int,
        tick_s: float = 0.001,
        unsimulated_bytes: int = 0,
    ) -> None:
        """Links take a data datagram for `unsimulated_bytes` longer than it is.

        With that and tiny packets, a thousand receivers fit in memory.
        """
        self._unsimulated_bytes = unsimulated_bytes
        self.sender = sender
        self.receivers = receivers
        self.now_s = 0.0
        self.tap: Callable[[Host, Transmit], bool] = lambda host, transmit: True
        """Sees everything that is sent, and may lose it by returning False."""
        self.address_of: Callable[[int], str] = "host {}".format
        random = np.random.default_rng(seed)
        self.uplink = Link(sender.uplink, random)
        self.downlinks = [Link(host.downlink, random) for host in receivers]
        self._feedback_links = [Link(host.feedback, random) for host in receivers]
        self._tick_s = tick_s
        self._tick = -1
        self._hosts: list[Host] = [sender, *receivers]
        self._endpoints: dict[int, Endpoint] = {}
        self._ticks: list[int] = []
        self._agenda: dict[int, dict[int, list[_Delivery]]] = {}
        for number, host in enumerate(self._hosts):
            self._wake(number, host.starts_s)

    def run(self, until_s: float) -> bool:
        """Go on until every host has ended, or until that time; say whether they all have."""
        while self._ticks and self._ticks[0] * self._tick_s <= until_s:
            self._tick = heapq.heappop(self._ticks)
            self.now_s = self._tick * self._tick_s
            for number, deliveries in self._agenda.pop(self._tick).items():
                self._turn(number, deliveries)
        return all(host.ended_s is not None for host in self._hosts)

    def _wake(self, number: int, time_s: float) -> None:
        if time_s < math.inf:
            self._inbox(number, math.ceil(time_s / self._tick_s))

    def _inbox(self, number: int, tick: int) -> list[_Delivery]:
        tick = max(tick, self._tick + 1)
        if tick not in self._agenda:
            self._agenda[tick] = {}
            heapq.heappush(self._ticks, tick)
        return self._agenda[tick].setdefault(number, [])

    def _turn(self, number: int, deliveries: list[_Delivery]) -> None:
        host, now_s = self._hosts[number], self.now_s
        if host.ended_s is not None or now_s + self._tick_s / 2 < host.starts_s:
            return
        if now_s >= host.dies_s:
            host.ended_s = now_s
            return
        if host.frozen_s[0] <= now_s < host.frozen_s[1]:
            self._wake(number, host.frozen_s[1])
            return
        if number not in self._endpoints:
            self._endpoints[number] = host.start(now_s)
            self._wake(number, host.dies_s)
        endpoint = self._endpoints[number]
        if deliveries:
            endpoint.receive(_batch(deliveries, host, self.address_of), now_s)
        endpoint.tick(now_s)
        self._wake(number, host.work(now_s))
        while transmit := endpoint.next_transmit(now_s):
            host.sent_frame_bytes += len(transmit.rows) * (
                self._size(transmit.rows) + FRAMING_BYTES
            )
            if self.tap(host, transmit):
                self._carry(number, transmit._replace(rows=transmit.rows.copy()))
        if endpoint.closed:
            host.ended_s = now_s
        else:
            self._wake(number, endpoint.timer_s())

    def _size(self, datagrams: Bytes) -> int:
        is_data = datagrams.item(0, KIND_AT) in (Kind.PLAIN, Kind.CODED)
        return int(datagrams.shape[1]) + self._unsimulated_bytes * is_data

    def _carry(self, source: int, transmit: Transmit) -> None:
        datagrams, routes = transmit.rows, transmit.routes or (_GROUP,)
        count, size = len(datagrams), self._size(datagrams)
        entering = np.arange(count), np.full(count, self.now_s)
        if source == _SENDER:
            at_switch = self.uplink.carry(*entering, size)
            for number, link in enumerate(self.downlinks, start=1):
                host = self.receivers[number - 1]
                stands_by = number in self._endpoints and host.receiver.stands_by
                if number in routes or (_GROUP in routes and not stands_by):
                    host.port_frame_bytes += len(at_switch[0]) * (size + FRAMING_BYTES)
                    if size <= host.port_datagram_bytes:
                        self._deliver(source, number, datagrams, *link.carry(*at_switch, size))
        else:
            link = self._feedback_links[source - 1]
            self._deliver(source, _SENDER, datagrams, *link.carry(*entering, size))

    def _deliver(
        self, source: int, target: int, datagrams: Bytes, rows: Numbers, times_s: Floats
    ) -> None:
        ticks = np.ceil(times_s / self._tick_s)
        for tick in (distinct := sorted(set(ticks.tolist()))):
            now = ticks == tick if len(distinct) > 1 else slice(None)
            self._inbox(target, int(tick)).append((datagrams, rows[now], times_s[now], source))


def _batch(deliveries: list[_Delivery], host: Host, address_of: Callable[[int], str]) -> Arrivals:
    sizes: list[int] = []
    sources: list[int] = []
    for datagrams, rows, _, source in deliveries:
        sizes += [datagrams.shape[1]] * len(rows)
        sources += [source] * len(rows)
    times_s = np.concatenate([times_s for _, _, times_s, _ in deliveries])
    order = times_s.argsort(kind="stable")
    places = order.argsort()
    batch = np.empty((len(order), max(MAX_CONTROL_BYTES, *sizes)), np.uint8)
    start = 0
    for datagrams, rows, _, _ in deliveries:
        batch[places[start : start + len(rows)], : datagrams.shape[1]] = datagrams[rows]
        start += len(rows)

    def peer(row: int) -> Peer:
        source = sources[order.item(row)]
        return Peer(
            _GROUP,
            address_of(source),
            host.datagram_bytes,
            host.buffer_datagrams,
            unicast_route=source,
            hardware_id=host.hardware_id,
        )

    return Arrivals(batch, np.array(sizes, np.int64)[order], times_s[order], peer)
