"""What the state machines have to tell the person running them."""

from collections.abc import Hashable
from dataclasses import dataclass

from udpnc.protocol.messages import Ruling
from udpnc.protocol.roster import Member


@dataclass(frozen=True)
class SenderFound:
    name: str
    address: Hashable


@dataclass(frozen=True)
class JoinRefused:
    ruling: Ruling


@dataclass(frozen=True)
class OtherVersionHeard:
    version: int


@dataclass(frozen=True)
class ReceiverJoined:
    member: Member


@dataclass(frozen=True)
class ReceiverEnded:
    """Its `status` says how."""

    member: Member


@dataclass(frozen=True)
class StreamStarted:
    receivers: int


Event = (
    SenderFound | JoinRefused | OtherVersionHeard | ReceiverJoined | ReceiverEnded | StreamStarted
)
