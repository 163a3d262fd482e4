"""Builds a scenario on the virtual LAN, with switch ports that count what they do."""

import random
from dataclasses import replace

import numpy as np

from benchmarks.rate.clock import OddClockHost
from benchmarks.rate.scenarios import DATAGRAM_BYTES, Scenario
from benchmarks.rate.tcp import TcpFlow
from udpnc.coding.arrays import Floats, Numbers
from udpnc.coding.erasure import ErasureModel
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.wire.data import Layout
from udpnc.sim.virtual.hosts import SendingHost
from udpnc.sim.virtual.lan import VirtualLan
from udpnc.sim.virtual.link import Link, LinkModel, Policer

TICK_S = 0.001
# The links charge for full datagrams, so the content can be small and a large size is cheap.
_SIMULATED_PAYLOAD_BYTES = 8
_UPLINK_RATE_FACTOR = 10
_UPLINK_BUFFER_S = 0.03


class Port:
    """A queue, then a lossy wire. They are two links, so that their losses can be told apart."""

    def __init__(self, scenario: Scenario, receiver: int) -> None:
        self.offered = self.queue_drops = self.link_losses = 0
        self._scenario, self._receiver = scenario, receiver
        self._last_wait_s = self._last_entry_s = 0.0
        generator = np.random.default_rng([scenario.seed, receiver])
        erasure = ErasureModel.bernoulli(scenario.loss) if scenario.loss else None
        self._queue = Link(LinkModel(delay_s=0, queue_bytes=scenario.buffer_bytes), generator)
        self._wire = Link(LinkModel(erasure, scenario.delay_s), generator)
        self._tcp = None
        if scenario.last_tcp_s and scenario.is_last(receiver):
            self._tcp = TcpFlow(self._queue, scenario.last_tcp_s, 2 * scenario.delay_s)

    def bits_per_s(self, now_s: float) -> float:
        return self._scenario.port_bits_per_s(self._receiver, now_s)

    def queue_s(self, now_s: float) -> float:
        """How long the newest of our datagrams has yet to wait."""
        return max(0.0, self._last_wait_s - max(0.0, now_s - self._last_entry_s))

    def carry(self, rows: Numbers, times_s: Floats, datagram_bytes: int) -> tuple[Numbers, Floats]:
        if not len(rows):
            return rows, times_s
        self._queue.model = replace(self._queue.model, bits_per_s=self.bits_per_s(times_s[0]))
        if self._tcp:
            self._tcp.send_until(times_s[0])
        queued, departures_s = self._queue.carry(rows, times_s, datagram_bytes)
        if len(queued):
            self._last_entry_s = float(times_s[rows == queued[-1]][0])
            self._last_wait_s = float(departures_s[-1]) - self._last_entry_s
        arrived, arrivals_s = self._wire.carry(queued, departures_s, datagram_bytes)
        self.offered += len(rows)
        self.queue_drops += len(rows) - len(queued)
        self.link_losses += len(queued) - len(arrived)
        return arrived, arrivals_s


class _Policed:
    def __init__(self, link: Link, policer: Policer) -> None:
        self._link = link
        self._policer = Link(LinkModel(delay_s=0, policer=policer), np.random.default_rng(0))

    def carry(self, rows: Numbers, times_s: Floats, datagram_bytes: int) -> tuple[Numbers, Floats]:
        return self._policer.carry(*self._link.carry(rows, times_s, datagram_bytes), datagram_bytes)


def build_lan(scenario: Scenario) -> tuple[VirtualLan, dict[str, Port]]:
    """The ports are by receiver name."""
    layout = Layout.fitting(DATAGRAM_BYTES, scenario.receivers)
    packets = -(-scenario.size_bytes // layout.payload_bytes)
    content = random.Random(scenario.seed).randbytes(packets * _SIMULATED_PAYLOAD_BYTES)
    numbers = range(scenario.receivers)
    settings = SenderSettings(
        1,
        "sender",
        expected_receivers=max(1, sum(not scenario.starts_s(number) for number in numbers)),
        slow=scenario.slow,
        adjust_layout=lambda _: replace(layout, payload_bytes=_SIMULATED_PAYLOAD_BYTES),
    )
    uplink_bits_per_s = _UPLINK_RATE_FACTOR * scenario.bits_per_s
    uplink = LinkModel(
        delay_s=0,
        bits_per_s=uplink_bits_per_s,
        queue_bytes=int(uplink_bits_per_s / 8 * _UPLINK_BUFFER_S),
    )
    ports = {f"r{number}": Port(scenario, number) for number in numbers}
    receivers = [
        OddClockHost(
            ReceiverSettings(number, name, number),
            len(content),
            feedback=LinkModel(delay_s=scenario.delay_s),
            starts_s=scenario.starts_s(number),
            slew_s=scenario.last_slew_s * scenario.is_last(number),
            misdates_s=scenario.last_misdates_s * scenario.is_last(number),
        )
        for number, name in enumerate(ports)
    ]
    lan = VirtualLan(
        SendingHost(settings, content, uplink),
        receivers,
        scenario.seed,
        scenario.tick_s,
        unsimulated_bytes=layout.payload_bytes - _SIMULATED_PAYLOAD_BYTES,
    )
    if scenario.policer:
        lan.uplink = _Policed(lan.uplink, scenario.policer)
    lan.downlinks = list(ports.values())
    return lan, ports
