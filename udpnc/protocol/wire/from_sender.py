"""The sender's control messages. They name receivers by the random token that each chose."""

import struct
from enum import IntEnum
from typing import NamedTuple, Self

from udpnc.coding.arrays import Bits
from udpnc.protocol.wire import limits
from udpnc.protocol.wire.bit_lists import pack_bits, read_bits
from udpnc.protocol.wire.data import Layout
from udpnc.protocol.wire.fields import Reader, pack_bytes_option, pack_option, pack_text, require

_NAMES_TAG = 3
_LIVE_TAG, _LIVE_TERMS = 4, struct.Struct("!BIQ")
_HORIZON = 5, "!Q"
_LOCKSTEP, _BRIEF_REPORTS = 1, 2


def _token_count(reader: Reader) -> int:
    count = reader.take(1)[0]
    require(count <= limits.MAX_TOKENS_PER_MESSAGE, "a message names too many receivers")
    return count


class ContentType(IntEnum):
    """What a stream carries."""

    FILES = 0
    MESSAGES = 1
    LIVE_BYTES = 2
    LIVE_MESSAGES = 3


class Announce(NamedTuple):
    """A sender invites receivers."""

    sender_name: str
    content_type: ContentType = ContentType.FILES
    revision: int = 0
    """Unless it is 0, a receiver that completed a transfer of this revision need not join."""
    names: tuple[bytes, ...] = ()
    """Those at the top of what is sent. They arrive only if all fit one option."""

    def pack(self) -> bytes:
        name = pack_text(self.sender_name, limits.MAX_NAME_BYTES)
        options = pack_bytes_option(_NAMES_TAG, b"/".join(self.names))
        return name + struct.pack("!BQ", self.content_type, self.revision) + options

    @classmethod
    def read(cls, reader: Reader) -> Self:
        name, content_type = reader.text(limits.MAX_NAME_BYTES), reader.code(ContentType)
        (revision,) = reader.unpack("!Q")
        names = reader.bytes_option(_NAMES_TAG)
        return cls(name, content_type, revision, tuple(names.split(b"/")) if names else ())


class Start(NamedTuple):
    """Where a member comes into the stream."""

    slot: int
    packet: int
    skip_bytes: int
    """From the start of that packet to the start of the next frame."""
    position: int = 0
    """In a live stream: the first byte or message that is due to it."""


class LiveTerms(NamedTuple):
    content_type: ContentType
    max_lag_ms: int


class Subscription(NamedTuple):
    number: int
    epoch: int
    """Counts the receiver's subscriptions from 1, so that word of an old one is told apart."""


class Welcome(NamedTuple):
    """Subscribes receivers, and tells them how the stream is cut up."""

    layout: Layout
    lockstep: bool
    start: Start
    subscriptions: dict[int, Subscription]
    """By token."""
    brief_reports: bool = False
    """A report may leave out what the one before had, and may use the Rice code."""
    live: LiveTerms | None = None

    def pack(self) -> bytes:
        layout = self.layout
        flags = _LOCKSTEP * self.lockstep | _BRIEF_REPORTS * self.brief_reports
        live = _LIVE_TERMS.pack(*self.live, self.start.position) if self.live else b""
        return (
            struct.pack("!HBI", layout.payload_bytes, layout.vector_bytes, layout.window_packets)
            + struct.pack("!BQQIB", flags, *self.start[:3], len(self.subscriptions))
            + b"".join(
                struct.pack("!QHH", token, *subscription)
                for token, subscription in self.subscriptions.items()
            )
            + pack_bytes_option(_LIVE_TAG, live)
        )

    @classmethod
    def read(cls, reader: Reader) -> Self:
        layout = Layout(*reader.unpack("!HBI"))
        flags = reader.take(1)[0]
        slot, packet = reader.sequence_numbers(2)
        start = Start(slot, packet, reader.unpack("!I")[0])
        subscriptions = {}
        for _ in range(_token_count(reader)):
            token, number, epoch = reader.unpack("!QHH")
            require(number < limits.MAX_RECEIVERS, "too many receivers")
            subscriptions[token] = Subscription(number, epoch)
        live = None
        if terms := reader.bytes_option(_LIVE_TAG):
            reader = Reader(terms)
            live = LiveTerms(reader.code(ContentType), *reader.unpack("!I"))
            start = start._replace(position=reader.unpack("!Q")[0])
        is_brief = bool(flags & _BRIEF_REPORTS)
        return cls(layout, bool(flags & _LOCKSTEP), start, subscriptions, is_brief, live)


class Poll(NamedTuple):
    """Says how many slots were sent, so that the last can be missed too, and asks for reports."""

    next_slot: int
    settled_slot: int
    excused: Bits
    """By member number: who need not answer."""
    horizon_packet: int = 0
    """In a live stream: those below it will not be repaired."""

    def pack(self) -> bytes:
        slots = struct.pack("!QQ", self.next_slot, self.settled_slot)
        return slots + pack_bits(self.excused) + pack_option(*_HORIZON, self.horizon_packet)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        next_slot, settled_slot = reader.sequence_numbers(2)
        require(settled_slot <= next_slot, "a poll settles slots that were not sent")
        excused, horizon = read_bits(reader, limits.MAX_RECEIVERS), reader.option(*_HORIZON)
        require(horizon < limits.MAX_SEQUENCE, "a packet number is too large")
        return cls(next_slot, settled_slot, excused, horizon)


class RequestAck(NamedTuple):
    parts: dict[int, int]
    """By token: how many parts have come."""

    def pack(self) -> bytes:
        entries = (struct.pack("!QI", *entry) for entry in self.parts.items())
        return bytes([len(self.parts)]) + b"".join(entries)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(dict(reader.unpack("!QI") for _ in range(_token_count(reader))))


class ReplyCode(IntEnum):
    ADMITTED = 0
    NO_REPLAY = 1
    """It came too late for a stream that cannot be read again."""
    GROUP_FULL = 2
    RESULT_ACK = 3
    DROPPED = 4
    SET_ASIDE = 5
    """Its subscription has ended, and it is to wait for another."""
    ALREADY_SERVED = 6
    STAND_BY = 7
    """It may leave the group while it waits, since its WELCOME will also come by unicast."""


class Reply(NamedTuple):
    """The sender's answer to the receivers named."""

    code: ReplyCode
    tokens: tuple[int, ...]

    def pack(self) -> bytes:
        return struct.pack(f"!BB{len(self.tokens)}Q", self.code, len(self.tokens), *self.tokens)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(reader.code(ReplyCode), reader.unpack(f"!{_token_count(reader)}Q"))


class Close(NamedTuple):
    """The sender is leaving."""

    reason: str
    """Empty after a transfer that ran to its end."""

    def pack(self) -> bytes:
        return pack_text(self.reason, limits.MAX_REASON_BYTES)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(reader.text(limits.MAX_REASON_BYTES))
