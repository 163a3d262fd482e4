"""Puts the sender's events into words."""

from collections import deque

from udpnc.protocol.endpoint import Event
from udpnc.protocol.mismatches import KeysDiffer
from udpnc.protocol.sender.events import (
    NarrowPathFound,
    PolicerFound,
    ReceiverEnded,
    ReceiverJoined,
    ReceiverSetAside,
    ReceiverSkipped,
    StreamStarted,
)
from udpnc.protocol.sender.group.member import Status
from udpnc.text.wording import format_bit_rate
from udpnc.transfer.runtime.notices import explain_mismatch, log


def announce(queue: deque[Event]) -> None:
    while queue:
        match queue.popleft():
            case KeysDiffer() as mismatch:
                log.warning("Keys do not match: %s", explain_mismatch(mismatch, to_sender=True))
            case ReceiverJoined(member):
                log.info("%s joined from %s", member.name, member.address)
            case ReceiverSetAside(member, reason):
                log.info("%s will catch up later: %s", member.name, reason)
            case NarrowPathFound(member, datagram_bytes):
                log.warning(
                    "%s hears no full-size datagrams, so it gets ones of %d bytes; "
                    "a switch port or tunnel on the way has a smaller MTU than the hosts",
                    member.name,
                    datagram_bytes,
                )
            case ReceiverSkipped(member):
                log.warning("%s fell behind, and has skipped ahead", member.name)
            case ReceiverEnded(member) if member.status is Status.PARTIAL:
                log.warning("%s reached the end, and missed some", member.name)
            case ReceiverEnded(member) if member.status is not Status.OK:
                log.warning("%s %s: %s", member.name, member.status, member.reason)
            case PolicerFound(bits_per_s):
                log.warning(
                    "Something drops what exceeds %s, as a switch's storm control does; keeping "
                    "under that",
                    format_bit_rate(bits_per_s),
                )
            case StreamStarted(receivers):
                log.info("Sending to %d receiver%s", receivers, "" if receivers == 1 else "s")
