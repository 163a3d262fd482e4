"""What a receiver has to tell the person running it."""

from typing import NamedTuple

from udpnc.protocol.wire.from_sender import ContentType, ReplyCode


class SenderFound(NamedTuple):
    name: str
    host: str


class SentAway(NamedTuple):
    """The receiver has to wait: for its turn if it was set aside, or else for another sender."""

    code: ReplyCode


class OtherVersionHeard(NamedTuple):
    version: int


class OtherContentHeard(NamedTuple):
    host: str
    content_type: ContentType


class OtherNamesHeard(NamedTuple):
    """A sender has none of the names that this receiver waits for."""

    sender_name: str
    names: tuple[bytes, ...]
