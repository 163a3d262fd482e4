"""Control messages. Any bytes either parse as one, or raise `ProtocolError`.

The sender's all go to the group, and name receivers by the random token that each chose. The
receivers' go to the sender alone. Bytes after the last field are ignored: later releases may add
fields there.
"""

import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, Self, get_args

from udpnc.coding.arrays import Bits
from udpnc.protocol import limits
from udpnc.protocol.data import Layout
from udpnc.protocol.fields import Reader, pack_bits, pack_text, require
from udpnc.protocol.header import Kind, pack_header, read_header


def _token_count(reader: Reader) -> int:
    count = reader.take(1)[0]
    require(count <= limits.MAX_TOKENS_PER_MESSAGE, "a message names too many receivers")
    return count


def _sequence_numbers(reader: Reader, count: int) -> tuple[int, ...]:
    numbers = reader.unpack(f"!{count}Q")
    require(max(numbers) < limits.MAX_SEQUENCE, "a slot or packet number is too large")
    return numbers


@dataclass(frozen=True)
class Announce:
    """A sender invites receivers."""

    KIND: ClassVar = Kind.ANNOUNCE
    sender_name: str

    def pack(self) -> bytes:
        return pack_text(self.sender_name, limits.MAX_NAME_BYTES)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(reader.text(limits.MAX_NAME_BYTES))


@dataclass(frozen=True)
class Join:
    KIND: ClassVar = Kind.JOIN
    token: int
    max_datagram_bytes: int
    buffer_datagrams: int
    """How many datagrams can wait at the receiver before it loses any."""
    name: str

    def pack(self) -> bytes:
        fixed = struct.pack("!QHI", self.token, self.max_datagram_bytes, self.buffer_datagrams)
        return fixed + pack_text(self.name, limits.MAX_NAME_BYTES)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        token, datagram_bytes, buffer_datagrams = reader.unpack("!QHI")
        require(datagram_bytes >= limits.MIN_DATAGRAM_BYTES, "a receiver's MTU is too small")
        return cls(token, datagram_bytes, buffer_datagrams, reader.text(limits.MAX_NAME_BYTES))


@dataclass(frozen=True)
class Welcome:
    """Tells receivers where the stream begins for them, and how it is cut up."""

    KIND: ClassVar = Kind.WELCOME
    layout: Layout
    lockstep: bool
    first_slot: int
    first_packet: int
    members: dict[int, int]
    """The member number for each token."""

    def pack(self) -> bytes:
        layout = self.layout
        return (
            struct.pack("!HBI", layout.payload_bytes, layout.vector_bytes, layout.window_packets)
            + struct.pack("!?QQ", self.lockstep, self.first_slot, self.first_packet)
            + bytes([len(self.members)])
            + b"".join(struct.pack("!QH", *entry) for entry in self.members.items())
        )

    @classmethod
    def read(cls, reader: Reader) -> Self:
        layout = Layout(*reader.unpack("!HBI"))
        lockstep = bool(reader.take(1)[0] & 1)
        first_slot, first_packet = _sequence_numbers(reader, 2)
        members = dict(reader.unpack("!QH") for _ in range(_token_count(reader)))
        require(max(members.values(), default=0) < limits.MAX_RECEIVERS, "too many receivers")
        return cls(layout, lockstep, first_slot, first_packet, members)


@dataclass(frozen=True)
class Poll:
    """Says how many slots were sent, so that the last can be missed too, and asks for reports."""

    KIND: ClassVar = Kind.POLL
    next_slot: int
    settled_slot: int
    excused: Bits
    """By member number: who need not answer."""

    def pack(self) -> bytes:
        return struct.pack("!QQ", self.next_slot, self.settled_slot) + pack_bits(self.excused)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        next_slot, settled_slot = _sequence_numbers(reader, 2)
        require(settled_slot <= next_slot, "a poll settles slots that were not sent")
        return cls(next_slot, settled_slot, reader.bits(limits.MAX_RECEIVERS))


@dataclass(frozen=True)
class Report:
    """One bit for each slot from `first_slot` on: heard or erased."""

    KIND: ClassVar = Kind.REPORT
    token: int
    first_slot: int
    released_packet: int
    decoding_delay: int
    arrived_us: int
    """When the last heard slot arrived, by the receiver's own clock, which wraps."""
    hold_us: int
    """From then until this report was sent."""
    heard: Bits

    def pack(self) -> bytes:
        numbers = (self.token, self.first_slot, self.released_packet, self.decoding_delay)
        fixed = struct.pack("!QQQQII", *numbers, self.arrived_us, self.hold_us)
        return fixed + pack_bits(self.heard)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        (token,) = reader.unpack("!Q")
        first_slot, released_packet, delay = _sequence_numbers(reader, 3)
        arrived_us, hold_us = reader.unpack("!II")
        heard = reader.bits(limits.MAX_REPORT_SLOTS)
        return cls(token, first_slot, released_packet, delay, arrived_us, hold_us, heard)


class Outcome(IntEnum):
    VERIFIED = 0
    FAILED = 1
    CANCELLED = 2


@dataclass(frozen=True)
class Result:
    """A receiver's last word."""

    KIND: ClassVar = Kind.RESULT
    token: int
    outcome: Outcome
    slots: int
    erased_slots: int
    decoding_delay: int
    reason: str

    def pack(self) -> bytes:
        counts = (self.slots, self.erased_slots, self.decoding_delay)
        fixed = struct.pack("!QBQQQ", self.token, self.outcome, *counts)
        return fixed + pack_text(self.reason, limits.MAX_REASON_BYTES)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        (token,) = reader.unpack("!Q")
        outcome = reader.code(Outcome)
        slots, erased_slots, delay = _sequence_numbers(reader, 3)
        require(erased_slots <= slots, "a result counts more erasures than slots")
        return cls(token, outcome, slots, erased_slots, delay, reader.text(limits.MAX_REASON_BYTES))


class Ruling(IntEnum):
    ADMITTED = 0
    TOO_LATE = 1
    GROUP_FULL = 2
    RESULT_NOTED = 3
    DROPPED = 4


@dataclass(frozen=True)
class Verdict:
    """The sender's answer to the receivers named."""

    KIND: ClassVar = Kind.VERDICT
    ruling: Ruling
    tokens: tuple[int, ...]

    def pack(self) -> bytes:
        return struct.pack(f"!BB{len(self.tokens)}Q", self.ruling, len(self.tokens), *self.tokens)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(reader.code(Ruling), reader.unpack(f"!{_token_count(reader)}Q"))


@dataclass(frozen=True)
class Close:
    """The sender is leaving."""

    KIND: ClassVar = Kind.CLOSE
    reason: str
    """Empty after a transfer that ran to its end."""

    def pack(self) -> bytes:
        return pack_text(self.reason, limits.MAX_REASON_BYTES)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(reader.text(limits.MAX_REASON_BYTES))


Message = Announce | Join | Welcome | Poll | Report | Result | Verdict | Close

_MESSAGE_TYPES: dict[Kind, type[Message]] = {each.KIND: each for each in get_args(Message)}


def encode_message(session: int, message: Message) -> bytes:
    return pack_header(message.KIND, session) + message.pack()


def decode_message(datagram: bytes) -> tuple[int, Message]:
    """The session and the message."""
    require(len(datagram) <= limits.MIN_DATAGRAM_BYTES, "a control message is too long")
    reader = Reader(datagram)
    kind, session = read_header(reader)
    require(kind in _MESSAGE_TYPES, "not a control message")
    return session, _MESSAGE_TYPES[kind].read(reader)
