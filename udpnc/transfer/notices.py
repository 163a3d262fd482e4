"""Puts the protocol's events into words, on the `udpnc` logger."""

import logging
from collections import deque
from collections.abc import Hashable

from udpnc.protocol import events
from udpnc.protocol.limits import MAX_RECEIVERS, VERSION
from udpnc.protocol.messages import Ruling
from udpnc.protocol.roster import Status

log = logging.getLogger("udpnc")


def host_of(address: Hashable) -> str:
    return str(address[0] if isinstance(address, tuple) else address)


def announce(queue: deque[events.Event]) -> None:
    while queue:
        match queue.popleft():
            case events.SenderFound(name, address):
                log.info("Joining %s at %s", name, host_of(address))
            case events.JoinRefused(Ruling.GROUP_FULL):
                log.warning("That sender has %d receivers; waiting for another", MAX_RECEIVERS)
            case events.JoinRefused():
                log.warning("A transfer started without this receiver; waiting for the next")
            case events.OtherVersionHeard(version):
                log.warning(
                    "Ignoring a sender with protocol version %d, as this udpnc has version %d; "
                    "install the same release on both",
                    version,
                    VERSION,
                )
            case events.ReceiverJoined(member):
                log.info("%s joined from %s", member.join.name, host_of(member.address))
            case events.ReceiverEnded(member) if member.status is not Status.OK:
                log.warning("%s %s: %s", member.join.name, member.status, member.reason)
            case events.StreamStarted(receivers):
                log.info("Sending to %d receiver%s", receivers, "" if receivers == 1 else "s")
