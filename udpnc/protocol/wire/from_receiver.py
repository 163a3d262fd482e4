"""A receiver's control messages, which go to the sender alone."""

import struct
from enum import IntEnum
from typing import NamedTuple, Self

from udpnc.coding.arrays import Bits
from udpnc.protocol.wire import limits
from udpnc.protocol.wire.bit_lists import pack_bits, read_bits
from udpnc.protocol.wire.fields import Reader, pack_option, pack_text, require

_HOLDS_NOTHING, _CAN_STAND_BY, _TAKES_MESSAGES_AGAIN = 1, 2, 4
_CAN_SYNC, _CAN_PREVIEW = 8, 16
# The tag and the type of each optional field.
_HARDWARE_ID = 1, "!Q"
_BUFFER_DATAGRAMS = 2, "!I"
_MISSED = 6, "!Q"


class Join(NamedTuple):
    """A receiver asks for a subscription, and goes on asking while it waits for one."""

    token: int
    receiver_id: int
    """The same after a restart: it stands for the receiver's name and destination."""
    epoch: int
    """That of the last subscription that it had, or 0."""
    holds_nothing: bool
    max_datagram_bytes: int
    buffer_datagrams: int
    """How many datagrams can wait at the receiver before it loses any."""
    name: str
    can_stand_by: bool = False
    """It knows `ReplyCode.STAND_BY`."""
    takes_messages_again: bool = False
    """It can take a set of messages from a second stream."""
    hardware_id: int = 0
    """A hash of its card's MAC address, or 0."""
    can_sync: bool = False
    """It knows the frames that reuse what it holds."""
    can_preview: bool = False
    """It knows the frames of a dry run."""

    def pack(self) -> bytes:
        flags = (
            _HOLDS_NOTHING * self.holds_nothing
            | _CAN_STAND_BY * self.can_stand_by
            | _TAKES_MESSAGES_AGAIN * self.takes_messages_again
            | _CAN_SYNC * self.can_sync
            | _CAN_PREVIEW * self.can_preview
        )
        identity = struct.pack("!QQHB", self.token, self.receiver_id, self.epoch, flags)
        sizes = struct.pack("!HI", self.max_datagram_bytes, self.buffer_datagrams)
        options = pack_option(*_HARDWARE_ID, self.hardware_id)
        return identity + sizes + pack_text(self.name, limits.MAX_NAME_BYTES) + options

    @classmethod
    def read(cls, reader: Reader) -> Self:
        token, receiver_id, epoch, flags, datagram_bytes, buffer_datagrams = reader.unpack(
            "!QQHBHI"
        )
        require(datagram_bytes >= limits.MIN_DATAGRAM_BYTES, "a receiver's MTU is too small")
        return cls(
            token,
            receiver_id,
            epoch,
            bool(flags & _HOLDS_NOTHING),
            datagram_bytes,
            buffer_datagrams,
            reader.text(limits.MAX_NAME_BYTES),
            bool(flags & _CAN_STAND_BY),
            bool(flags & _TAKES_MESSAGES_AGAIN),
            reader.option(*_HARDWARE_ID),
            bool(flags & _CAN_SYNC),
            bool(flags & _CAN_PREVIEW),
        )


class Report(NamedTuple):
    """One bit for each slot from `first_slot` on: heard or erased."""

    token: int
    epoch: int
    first_slot: int
    released_packet: int
    decoding_delay: int
    arrived_us: int
    """When the last heard slot arrived, by the receiver's own clock, which wraps."""
    hold_us: int
    """From then until this report was sent."""
    busy_us: int
    """All the time that it has spent storing data. This wraps too."""
    heard: Bits
    buffer_datagrams: int = 0
    """Unless it is 0, it replaces the number in the JOIN."""
    may_use_rice: bool = False
    """The sender has said that it reads that form of the bits."""
    missed: int = 0
    """The bytes or messages of a live stream that it has skipped."""

    def pack(self) -> bytes:
        position = struct.pack(
            "!QHQQ", self.token, self.epoch, self.first_slot, self.released_packet
        )
        delay = min(self.decoding_delay, 0xFFFFFFFF)
        counters = struct.pack("!IIII", delay, self.arrived_us, self.hold_us, self.busy_us)
        options = pack_option(*_BUFFER_DATAGRAMS, self.buffer_datagrams)
        options += pack_option(*_MISSED, self.missed)
        return position + counters + pack_bits(self.heard, self.may_use_rice) + options

    @classmethod
    def read(cls, reader: Reader) -> Self:
        fields = *reader.unpack("!QHQQIIII"), read_bits(reader, limits.MAX_REPORT_SLOTS)
        options = reader.option(*_BUFFER_DATAGRAMS), False, reader.option(*_MISSED)
        report = cls._make(fields + options)
        highest = report.first_slot | report.released_packet
        require(highest < limits.MAX_SEQUENCE, "a slot or packet number is too large")
        return report


class Request(NamedTuple):
    """The next part of what a member has to tell the sender."""

    token: int
    part: int
    """Parts are numbered on through all of a receiver's requests."""
    last: bool
    data: bytes

    def pack(self) -> bytes:
        return struct.pack("!QI?H", self.token, self.part, self.last, len(self.data)) + self.data

    @classmethod
    def read(cls, reader: Reader) -> Self:
        token, part, last, length = reader.unpack("!QI?H")
        require(length <= limits.MAX_REQUEST_PART_BYTES, "a request's part is too long")
        return cls(token, part, last, reader.take(length))


class Outcome(IntEnum):
    VERIFIED = 0
    FAILED = 1
    CANCELLED = 2


class Result(NamedTuple):
    """A receiver's last word."""

    token: int
    outcome: Outcome
    slots: int
    erased_slots: int
    decoding_delay: int
    reason: str
    missed: int = 0

    def pack(self) -> bytes:
        counts = (self.slots, self.erased_slots, self.decoding_delay)
        fixed = struct.pack("!QBQQQ", self.token, self.outcome, *counts)
        options = pack_option(*_MISSED, self.missed)
        return fixed + pack_text(self.reason, limits.MAX_REASON_BYTES) + options

    @classmethod
    def read(cls, reader: Reader) -> Self:
        (token,) = reader.unpack("!Q")
        outcome = reader.code(Outcome)
        slots, erased_slots, delay = reader.sequence_numbers(3)
        require(erased_slots <= slots, "a result counts more erasures than slots")
        reason = reader.text(limits.MAX_REASON_BYTES)
        return cls(token, outcome, slots, erased_slots, delay, reason, reader.option(*_MISSED))


class KeyProblem(IntEnum):
    RECEIVER_HAS_NONE = 0
    SENDER_HAS_NONE = 1
    DIFFERENT = 2
    NOT_SIGNED = 3
    """The sender knows the secret that receivers share, but is not the one who may send."""


class Mismatch(NamedTuple):
    """Why a receiver does not join. It is never sealed, and is only ever shown to the user."""

    problem: KeyProblem

    def pack(self) -> bytes:
        return bytes([self.problem])

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(reader.code(KeyProblem))
