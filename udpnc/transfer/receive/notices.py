"""Puts a receiver's events into words."""

import os
from collections import deque
from collections.abc import Sequence

from udpnc.probe.machines.responder import ProbeHeard
from udpnc.protocol.endpoint import Event
from udpnc.protocol.mismatches import KeysDiffer
from udpnc.protocol.receiver.events import (
    OtherContentHeard,
    OtherNamesHeard,
    OtherVersionHeard,
    SenderFound,
    SentAway,
)
from udpnc.protocol.wire.from_sender import ContentType, ReplyCode
from udpnc.protocol.wire.limits import MAX_RECEIVERS, VERSION
from udpnc.text.wording import listed
from udpnc.transfer.runtime.notices import explain_mismatch, log


def warn_of_other_names(sender_name: str, names: Sequence[str]) -> None:
    log.warning("Ignoring %s, which sends %s", sender_name, listed(names, 10))


def announce(queue: deque[Event]) -> None:
    while queue:
        match queue.popleft():
            case SenderFound(name, host):
                log.info("Joining %s at %s", name, host)
            case SentAway(ReplyCode.GROUP_FULL):
                log.warning("That sender has %d receivers; waiting for another", MAX_RECEIVERS)
            case SentAway(ReplyCode.ALREADY_SERVED):
                log.info("That transfer has arrived here already; waiting for the next")
            case SentAway():
                log.info("Set aside, so as not to hold the others back; catching up later")
            case OtherVersionHeard(version):
                log.warning(
                    "Ignoring a sender with protocol version %d, as this udpnc has version %d; "
                    "install the same release on both",
                    version,
                    VERSION,
                )
            case OtherContentHeard(host, ContentType.LIVE_BYTES):
                log.warning(
                    "Ignoring %s, whose live stream can only go to a pipe: receive -, with no "
                    "block device as the output",
                    host,
                )
            case OtherContentHeard(host, ContentType.LIVE_MESSAGES):
                log.warning("Ignoring %s, which sends a feed of messages for receive_feed", host)
            case OtherContentHeard(host, content_type):
                log.warning("Ignoring %s, which sends %s", host, content_type.name.lower())
            case OtherNamesHeard(sender_name, names):
                warn_of_other_names(sender_name, list(map(os.fsdecode, names)))
            case ProbeHeard(host):
                log.info("Answering a probe from %s", host)
            case KeysDiffer() as mismatch:
                log.warning("Keys do not match: %s", explain_mismatch(mismatch, to_sender=False))
