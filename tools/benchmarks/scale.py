"""Run the real protocol in virtual time, with groups and paths that the rig cannot hold."""

import argparse
import random
import sys
import time
from dataclasses import replace
from typing import NamedTuple

from blake3 import blake3

from subcommands import UsageError
from udpnc.coding.erasure import ErasureModel
from udpnc.coding.solvers.catalogue import SOLVERS
from udpnc.protocol.endpoint import Endpoint
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.wire.data import Layout
from udpnc.sim.virtual.hosts import ReceivingHost, SendingHost
from udpnc.sim.virtual.lan import VirtualLan
from udpnc.sim.virtual.link import LinkModel

SIZE_BYTES = 50_000_000
SIMULATED_PAYLOAD_BYTES = 8
PATIENCE_S = 600


class Scenario(NamedTuple):
    receivers: int
    loss: float
    mbit_per_s: float
    round_trip_s: float = 0.0002
    solver: str = "auto"


SCENARIOS = {
    "long-path": Scenario(8, 0.02, 100, round_trip_s=0.05),
    "200-at-5": Scenario(200, 0.05, 100),
    "1000-at-1": Scenario(1000, 0.01, 100),
    "1000-at-5": Scenario(1000, 0.05, 100),
    "1000-at-5-relaxed": Scenario(1000, 0.05, 100, solver="relaxed"),
}


class _Timed:
    """Adds up the processor time that an endpoint's calls take."""

    def __init__(self, inner: Endpoint) -> None:
        self.cpu_s = 0.0
        self._inner = inner

    def __getattr__(self, name: str) -> object:
        if not callable(value := getattr(self._inner, name)):
            return value

        def timed(*arguments: object) -> object:
            started_s = time.process_time()
            result = value(*arguments)
            self.cpu_s += time.process_time() - started_s
            return result

        return timed


class _TimedSendingHost(SendingHost):
    def start(self, now_s: float) -> Endpoint:
        self.timed = _Timed(super().start(now_s))
        return self.timed


def measure(name: str, scenario: Scenario) -> str:
    real = Layout.fitting(1472, scenario.receivers)
    packets = -(-SIZE_BYTES // real.payload_bytes)
    data = random.Random(1).randbytes(packets * SIMULATED_PAYLOAD_BYTES)
    bits_per_s, delay_s = scenario.mbit_per_s * 1e6, scenario.round_trip_s / 2
    settings = SenderSettings(
        1,
        "sender",
        scenario.receivers,
        solver=SOLVERS.get(scenario.solver),
        adjust_layout=lambda _: replace(real, payload_bytes=SIMULATED_PAYLOAD_BYTES),
    )
    uplink = LinkModel(delay_s=0, bits_per_s=bits_per_s, queue_bytes=int(bits_per_s / 8 * 0.05))
    sender = _TimedSendingHost(settings, data, uplink)
    downlink = LinkModel(ErasureModel.bernoulli(scenario.loss), delay_s)
    receivers = [
        ReceivingHost(
            ReceiverSettings(number, f"r{number}", number),
            len(data),
            downlink,
            LinkModel(delay_s=delay_s),
        )
        for number in range(scenario.receivers)
    ]
    # The sender gets a tick's reports together, but takes them in one by one.
    tick_s = 0.001 if scenario.receivers < 100 else 0.01
    lan = VirtualLan(sender, receivers, 1, tick_s, real.payload_bytes - SIMULATED_PAYLOAD_BYTES)
    ended = lan.run(PATIENCE_S)
    if not ended or any(host.digest != blake3(data).digest() for host in receivers):
        sys.exit(f"{name}: not every receiver got the data")
    limit_bytes = SIZE_BYTES * 1514 / 1472 / (1 - scenario.loss)
    figures = (
        f"{sender.sender.tally.slots * (1 - scenario.loss) / packets:.3f}",
        f"{sender.sent_frame_bytes / limit_bytes:.3f}",
        f"{sum(host.sent_frame_bytes for host in receivers) / SIZE_BYTES:.1%}",
        f"{limit_bytes * 8 / bits_per_s / sender.ended_s:.0%}",
        f"{sender.timed.cpu_s:.2f} s",
        f"{8 * SIZE_BYTES / sender.timed.cpu_s / 1e6:.0f} Mbit/s",
    )
    return f"| {name} | {' | '.join(figures)} |"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help=", ".join(SCENARIOS))


def run(options: argparse.Namespace) -> int:
    names = options.scenarios or list(SCENARIOS)
    if unknown := [name for name in names if name not in SCENARIOS]:
        raise UsageError(f"there is no scenario {unknown[0]!r}; --help lists them")
    print("| scenario | datagrams | wire | feedback | goodput | sender's CPU | which fits |")
    print("| --- " * 7 + "|")
    for name in names:
        print(measure(name, SCENARIOS[name]), flush=True)
    return 0
