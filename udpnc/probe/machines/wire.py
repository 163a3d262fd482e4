"""A probe's three datagrams."""

import struct
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from udpnc.coding.arrays import Bits, Bytes, Numbers
from udpnc.protocol.wire.bit_lists import pack_bits, read_bits
from udpnc.protocol.wire.fields import Reader, pack_text, require
from udpnc.protocol.wire.header import HEADER_BYTES, Kind, pack_header, read_header
from udpnc.protocol.wire.limits import MAX_NAME_BYTES

# A call is padded to the longest answer, so that it cannot draw more than it cost.
CALL_BYTES = 1100
MAX_ASKED_SAMPLES = 6144
# A responder remembers this many of the latest samples.
REMEMBERED_SAMPLES = 1 << 17
# The number of a sample that only tries a size.
UNNUMBERED = 0xFFFFFFFF

_SAMPLE = np.dtype([("path", "u1"), ("number", ">u4")])
SAMPLE_HEADER_BYTES = HEADER_BYTES + _SAMPLE.itemsize


def _reader(datagram: bytes, wanted: Kind) -> tuple[int, Reader]:
    reader = Reader(datagram)
    kind, session = read_header(reader)
    require(kind is wanted, "not that kind of probe datagram")
    return session, reader


class Call(NamedTuple):
    path: int
    """The prober's label for the way that this came by."""
    number: int
    first_sample: int
    sample_count: int

    def encode(self, session: int) -> bytes:
        fields = struct.pack("!BIIH", *self)
        return (pack_header(Kind.CALL, session) + fields).ljust(CALL_BYTES, b"\0")

    @classmethod
    def decode(cls, datagram: bytes) -> tuple[int, Self]:
        session, reader = _reader(datagram, Kind.CALL)
        call = cls(*reader.unpack("!BIIH"))
        require(len(datagram) >= CALL_BYTES, "a call is shorter than its answer")
        require(call.sample_count <= MAX_ASKED_SAMPLES, "a call asks for too much")
        return session, call


class Counts(NamedTuple):
    """Running totals, which wrap at 32 bits."""

    reordered: int = 0
    duplicates: int = 0
    socket_drops: int = 0


@dataclass(frozen=True)
class Answer:
    token: int
    path: int
    call_number: int
    hold_us: int
    """From the call's arrival until this was sent."""
    largest_bytes: int
    counts: Counts
    first_sample: int
    heard: Bits
    name: str

    def encode(self, session: int) -> bytes:
        about = (self.token, self.path, self.call_number, self.hold_us, self.largest_bytes)
        counts = (count & 0xFFFFFFFF for count in self.counts)
        return (
            pack_header(Kind.ANSWER, session)
            + struct.pack("!QBIIHIIII", *about, *counts, self.first_sample)
            + pack_bits(self.heard)
            + pack_text(self.name, MAX_NAME_BYTES)
        )

    @classmethod
    def decode(cls, datagram: bytes) -> tuple[int, Self]:
        session, reader = _reader(datagram, Kind.ANSWER)
        token, path, call_number, hold_us, largest_bytes = reader.unpack("!QBIIH")
        counts, (first,) = Counts(*reader.unpack("!III")), reader.unpack("!I")
        heard, name = read_bits(reader, MAX_ASKED_SAMPLES), reader.text(MAX_NAME_BYTES)
        return session, cls(
            token, path, call_number, hold_us, largest_bytes, counts, first, heard, name
        )


def encode_samples(session: int, path: int, numbers: Numbers, datagram_bytes: int) -> Bytes:
    rows = np.zeros((len(numbers), datagram_bytes), np.uint8)
    rows[:, :HEADER_BYTES] = np.frombuffer(pack_header(Kind.SAMPLE, session), np.uint8)
    fields = _fields(rows)
    fields["path"], fields["number"] = path, numbers
    return rows


def decode_samples(session: int, rows: Bytes, lengths: Numbers) -> tuple[Bits, Bytes, Numbers]:
    """Which rows are whole samples of this session; and the path and number of every row."""
    header = np.frombuffer(pack_header(Kind.SAMPLE, session), np.uint8)
    ours = (rows[:, :HEADER_BYTES] == header).all(axis=1)
    ours &= (lengths >= SAMPLE_HEADER_BYTES) & (lengths <= rows.shape[1])
    return ours, _fields(rows)["path"], _fields(rows)["number"].astype(np.int64)


def _fields(rows: Bytes) -> np.ndarray:
    return rows[:, HEADER_BYTES:SAMPLE_HEADER_BYTES].view(_SAMPLE)[:, 0]
