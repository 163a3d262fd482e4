"""Puts the protocol's events into words, on the `udpnc` logger."""

import logging
from collections import deque

from udpnc.content.manifest import Manifest
from udpnc.protocol import events
from udpnc.protocol.limits import MAX_RECEIVERS, VERSION
from udpnc.protocol.member import Status
from udpnc.protocol.messages import Ruling

log = logging.getLogger("udpnc")


def title(manifest: Manifest) -> str:
    first, *others = manifest.top_names
    return f"{first} and {len(others)} more" if others else first


def announce(queue: deque[events.Event]) -> None:
    while queue:
        match queue.popleft():
            case events.SenderFound(name, host):
                log.info("Joining %s at %s", name, host)
            case events.SentAway(Ruling.GROUP_FULL):
                log.warning("That sender has %d receivers; waiting for another", MAX_RECEIVERS)
            case events.SentAway(Ruling.ALREADY_SERVED):
                log.info("That transfer has arrived here already; waiting for the next")
            case events.SentAway():
                log.info("Set aside, so as not to hold the others back; catching up later")
            case events.OtherVersionHeard(version):
                log.warning(
                    "Ignoring a sender with protocol version %d, as this udpnc has version %d; "
                    "install the same release on both",
                    version,
                    VERSION,
                )
            case events.ReceiverJoined(member):
                log.info("%s joined from %s", member.join.name, member.peer.host)
            case events.ReceiverParked(member, reason):
                log.info("%s will catch up later: %s", member.join.name, reason)
            case events.ReceiverEnded(member) if member.status is not Status.OK:
                log.warning("%s %s: %s", member.join.name, member.status, member.reason)
            case events.StreamStarted(receivers):
                log.info("Sending to %d receiver%s", receivers, "" if receivers == 1 else "s")
