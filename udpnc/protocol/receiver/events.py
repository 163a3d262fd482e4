"""What a receiver has to tell the person running it."""

from dataclasses import dataclass

from udpnc.protocol.endpoint import Event
from udpnc.protocol.wire.from_sender import ContentType, ReplyCode


@dataclass(frozen=True)
class SenderFound(Event):
    name: str
    host: str


@dataclass(frozen=True)
class SentAway(Event):
    """The receiver has to wait: for its turn if it was set aside, or else for another sender."""

    code: ReplyCode


@dataclass(frozen=True)
class OtherVersionHeard(Event):
    version: int


@dataclass(frozen=True)
class OtherContentHeard(Event):
    host: str
    content_type: ContentType


@dataclass(frozen=True)
class OtherNamesHeard(Event):
    """A sender has none of the names that this receiver waits for."""

    sender_name: str
    names: tuple[bytes, ...]
