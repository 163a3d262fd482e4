"""Runs a probe on this host's networks."""

import asyncio
import secrets
import socket
import time
from contextlib import closing
from dataclasses import replace

from udpnc.net.hosts import look_up
from udpnc.net.options import NetworkOptions
from udpnc.net.sockets.opening import BROADCAST_ADDRESS
from udpnc.net.sockets.sending import ProbingSockets
from udpnc.net.sockets.sets import SocketSet
from udpnc.net.sockets.udp import Route
from udpnc.probe.machines.hosts import Reach, Way
from udpnc.probe.machines.prober import Prober, ProbeSettings
from udpnc.probe.results import Findings, summarise
from udpnc.protocol.mismatches import KeysDiffer
from udpnc.text.wording import counted
from udpnc.transfer.keys import read_one_key, seal_sender, sealing_overhead_bytes
from udpnc.transfer.options import KeySource
from udpnc.transfer.runtime.advice import nobody_answered
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.runtime.notices import explain_mismatch, log

# A path's number is one byte, and this one is the last.
_UNICAST_PATH = 255


async def probe(
    network: NetworkOptions, settings: ProbeSettings, key_source: "KeySource | None"
) -> Findings:
    """Either key of a pair will do, since a probe writes nothing.

    Once hosts have answered, cancelling it only cuts the measurement short.
    """
    key = read_one_key(key_source, to_send=False)
    settings = replace(settings, overhead_bytes=sealing_overhead_bytes(key))
    with closing(ProbingSockets(network, look_up(network.hosts, network.port))) as sockets:
        ways = _ways(sockets, network)
        prober = Prober(secrets.randbits(32), settings, ways, time.monotonic())
        log.info("Looking for receivers on %s, port %d", sockets, network.port)
        with closing(Driver(seal_sender(prober, key)[0], sockets, lambda: None)) as driver:
            await driver.until(lambda: not prober.survey.admitting)
            if hosts := prober.survey.hosts:
                log.info("Measuring %s", counted(len(hosts), "receiver"))
            try:
                await driver.until(lambda: prober.closed)
            except asyncio.CancelledError:
                # What was measured may have taken many minutes, and is fetched in a moment.
                prober.survey.cut_short = True
                await driver.until(lambda: prober.closed)
        silence = nobody_answered(sockets, replace(network, hosts=()), suggests_ways=False)
    answered = {host.address for host in hosts.values()}
    mismatches = [
        explain_mismatch(KeysDiffer(problem, host), to_sender=True, caller="probe")
        for host, problem in prober.mismatches.items()
    ]
    unreached = sorted({way.host for way in ways if way.host} - answered - set(prober.mismatches))
    return summarise(prober, settings, mismatches, unreached, silence)


def _ways(sockets: SocketSet, network: NetworkOptions) -> list[Way]:
    """The best first: multicast, broadcast, unicast; and IPv4 before IPv6, as receivers choose."""
    most_promising = [sock for sock in sockets.all if sock.shared][: _UNICAST_PATH // 2]
    shared = sorted(most_promising, key=lambda sock: sock.handle.family)
    routes = [(sock, sock.destinations[0], Reach.MULTICAST) for sock in shared]
    if network.ttl:
        routes += [
            (sock, (BROADCAST_ADDRESS, network.port), Reach.BROADCAST)
            for sock in shared
            if sock.handle.family == socket.AF_INET
        ]
    ways = [
        Way(Route(sock.network, address), reach, sock.datagram_bytes, path)
        for path, (sock, address, reach) in enumerate(routes)
    ]
    return ways + [
        Way(route, Reach.UNICAST, sock.datagram_bytes, _UNICAST_PATH, route.address[0])
        for sock in sockets.all
        if not sock.shared
        for route in sock.routes
    ]
