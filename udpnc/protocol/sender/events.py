"""What the sender has to tell the person running it."""

from typing import NamedTuple

from udpnc.protocol.sender.group.member import Member


class ReceiverJoined(NamedTuple):
    member: Member


class ReceiverSetAside(NamedTuple):
    member: Member
    reason: str


class NarrowPathFound(NamedTuple):
    """The member hears datagrams of this size, and heard no longer ones."""

    member: Member
    datagram_bytes: int


class ReceiverEnded(NamedTuple):
    """Its `status` says how."""

    member: Member


class StreamStarted(NamedTuple):
    receivers: int


class PolicerFound(NamedTuple):
    bits_per_s: float


class ReceiverSkipped(NamedTuple):
    """Its `missed` has grown."""

    member: Member
