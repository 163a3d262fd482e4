"""The sender of a push, on a port and a group of its own, and with a key of its own."""

import asyncio
import math
import secrets
import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import cast

from udpnc.net.interfaces import usable_interfaces
from udpnc.net.options import NetworkOptions, interfaces_of
from udpnc.net.sockets.direct import DirectHosts
from udpnc.net.sockets.sending import GroupSockets
from udpnc.net.sockets.udp import Route
from udpnc.protocol.sealing.keys import Key
from udpnc.protocol.sender.events import ReceiverEnded
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.pushing.channel import BUSY_REASON
from udpnc.pushing.defaults import OWN_PORTS
from udpnc.text.values import MAX_SECONDS
from udpnc.transfer.options import SendOptions
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.notices import log
from udpnc.transfer.send.paths import PathSendJob


def own_network(network: NetworkOptions, port: int | None) -> NetworkOptions:
    """What was not chosen is drawn at random, so that no daemon or other push hears this one."""
    port = _free_port() if port is None else port
    return replace(network, port=port, group=network.group or _group(network))


def _free_port() -> int:
    ports = secrets.SystemRandom().sample(OWN_PORTS, len(OWN_PORTS))
    for port in ports:
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as trial:
            trial.bind(("", port + 1))
            return port
    return ports[0]


def _group(network: NetworkOptions) -> str:
    interfaces = usable_interfaces(interfaces_of(network))
    families = {each.family for each in interfaces if not each.link.is_loopback}
    # Ordinary transfers have 239.255.78.67, and switches flood any group like x.x.0.y.
    third, fourth = 80 + secrets.randbelow(160), 1 + secrets.randbelow(254)
    if families == {socket.AF_INET6} and network.ttl and not network.broadcast:
        return f"ff15::4e43:{third:x}{fourth:02x}"
    return f"239.255.{third}.{fourth}"


class Sending(PathSendJob):
    """It waits and lingers without end: the push knows better who may still come."""

    direct: DirectHosts
    """Once it is announcing."""

    def __init__(self, paths: Sequence[Path], options: SendOptions, host_count: int) -> None:
        self.key = Key.generate()
        self.is_announcing = asyncio.Event()
        waits = {"receivers": host_count, "wait_s": math.inf, "linger_s": MAX_SECONDS}
        super().__init__(paths, replace(options, key=self.key, **waits))  # type: ignore[arg-type]

    @property
    def has_started(self) -> bool:
        return bool(self._sender and self._sender.writer)

    @property
    def port(self) -> int:
        """Its own, which is the receivers' next unless that was taken."""
        return self._sockets.all[0].port if self._sockets and self._sockets.all else 0

    def transports(self) -> dict[str, str]:
        """By the name of each member."""
        shared = "broadcast" if self._options.network.broadcast else "multicast"
        return {
            member.name: shared if cast(Route, member.route).network.interface_name else "unicast"
            for member in (self._sender.members if self._sender else ())
        }

    def _after_turn(self, sender: Sender) -> None:
        for event in list(sender.events):
            if isinstance(event, ReceiverEnded) and event.member.reason == BUSY_REASON:
                sender.events.remove(event)
                log.info("%s will have its turn later: %s", event.member.name, BUSY_REASON)
        super()._after_turn(sender)

    async def _prepare(self, settings: SenderSettings, disk: DiskThread) -> SenderSettings:
        settings = await super()._prepare(settings, disk)
        assert isinstance(self._sockets, GroupSockets)
        self.direct = self._sockets.open_direct()
        self.is_announcing.set()
        return settings
