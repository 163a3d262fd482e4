"""Data datagrams, built and parsed a batch at a time.

The header names the slot and the first packet of the combination. A PLAIN datagram carries just
that packet. A CODED one adds the coefficient vector for the others, in a field of fixed size, so
that a run of repairs can leave in one segmented send.
"""

import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from udpnc.coding.arrays import NO_PACKET, Bits, Bytes, Numbers
from udpnc.protocol import tuning
from udpnc.protocol.wire import limits
from udpnc.protocol.wire.bit_lists import from_bitmap, to_bitmap
from udpnc.protocol.wire.fields import require
from udpnc.protocol.wire.header import HEADER_BYTES, Kind, pack_header

_HEADER = np.dtype(
    [
        ("prefix", "<u8"),
        ("slot", ">u4"),
        ("packet", ">u4"),
        ("settled_lag", ">u2"),
        ("feedback", ">u2"),
        ("vector", "u1"),
    ]
)
DATA_HEADER_BYTES = _HEADER.itemsize
_SLOT_AND_PACKET, _LAG_AND_FEEDBACK = struct.Struct("!II"), struct.Struct("!HH")
_NUMBERED_BYTES = HEADER_BYTES + _SLOT_AND_PACKET.size
# How the words of those bytes differ from the first row's, where no datagram was lost.
_UNBROKEN_STEPS = np.outer(np.arange(1024, dtype=np.int64), [0, 0, 1, 1]).tobytes()
_LOW_RANGE = 1 << 32
_VECTOR_IS_BITMAP = 0x80
# The feedback field has the leader in its low bits, and the log of the spacing above.
_LEADER_BITS = 12


@dataclass(frozen=True)
class Layout:
    """The sizes that hold for a whole transfer."""

    payload_bytes: int
    vector_bytes: int
    window_packets: int

    def __post_init__(self) -> None:
        require(self.payload_bytes > 0 and self.window_packets > 0, "an empty packet or window")
        require(self.vector_bytes <= limits.MAX_VECTOR_BYTES, "the vector field is too long")
        require(self.vector_bytes % 2 == 0, "the vector field has an odd length")
        require(self.datagram_bytes(Kind.CODED) <= limits.MAX_DATAGRAM_BYTES, "too long a datagram")
        require(self.window_packets <= limits.MAX_WINDOW_PACKETS, "too many packets in the window")
        window_bytes = self.window_packets * self.payload_bytes
        require(window_bytes <= limits.MAX_WINDOW_BYTES, "too many bytes in the window")

    @classmethod
    def fitting(cls, datagram_bytes: int, receivers: int) -> "Layout":
        """The largest packets that leave room to mend a different loss at every receiver."""
        vector_bytes = min(2 * (max(receivers, tuning.LEAST_GROUP) - 1), limits.MAX_VECTOR_BYTES)
        payload_bytes = datagram_bytes - DATA_HEADER_BYTES - vector_bytes
        packets = min(tuning.WINDOW_BYTES // payload_bytes, tuning.WINDOW_PACKETS)
        packets *= 2 if receivers > tuning.LARGE_GROUP else 1
        return cls(payload_bytes, vector_bytes, 1 << packets.bit_length() - 1)

    @property
    def max_packets_per_slot(self) -> int:
        return 1 + self.vector_bytes // 2

    def datagram_bytes(self, kind: Kind) -> int:
        vector_bytes = self.vector_bytes if kind is Kind.CODED else 0
        return DATA_HEADER_BYTES + vector_bytes + self.payload_bytes


class DataBatch(NamedTuple):
    slots: Numbers
    combinations: Numbers
    payloads: Bytes
    settled_slot: int
    """Reports need not go back further than this."""
    spacing_slots: int
    """How often the sender wants a report: a power of two."""
    leader: int
    """The member that should report more often than that."""


class Run(NamedTuple):
    """Uncoded packets that left one after another. Some between them may be missing."""

    first_slot: int
    first_packet: int
    offsets: Numbers
    """Of each row's slot from the first slot, and of its packet from the first packet."""
    payloads: Bytes
    settled_slot: int
    spacing_slots: int
    leader: int


def _prefix(kind: Kind, session: int) -> int:
    return int.from_bytes(pack_header(kind, session), "little")


def _headers(rows: Bytes) -> np.ndarray:
    return rows[:, :DATA_HEADER_BYTES].view(_HEADER)[:, 0]


def _read_feedback_fields(row: Bytes) -> tuple[int, int, int]:
    """How far the settled slot lags, the slots between reports, and the leader."""
    lag, feedback = _LAG_AND_FEEDBACK.unpack_from(row.data, _NUMBERED_BYTES)
    spacing_log2, leader = divmod(feedback, 1 << _LEADER_BITS)
    return lag, 1 << spacing_log2, leader


def _run_offsets(heads: bytes) -> Numbers | None:
    """If every row has the first one's header, and moves on as far in packets as in slots."""
    words = np.frombuffer(heads, ">u4").astype(np.int64).reshape(-1, _NUMBERED_BYTES // 4)
    steps = words - words[0]
    offsets = steps[:, 2]
    is_run = _UNBROKEN_STEPS.startswith(steps.data) or not (
        np.count_nonzero(steps[:, :2])
        or offsets.tobytes() != steps[:, 3].tobytes()
        or np.count_nonzero(offsets[1:] <= offsets[:-1])
    )
    return offsets if is_run else None


def _widen(low_bits: np.ndarray, near: int) -> Numbers:
    """The numbers closest to `near` that end in these 32 bits."""
    distance = (low_bits.astype(np.uint32) - np.uint32(near & 0xFFFFFFFF)).view(np.int32)
    return distance.astype(np.int64) + near


class DataCodec:
    def __init__(self, session: int, layout: Layout) -> None:
        self._layout = layout
        self._plain_header = pack_header(Kind.PLAIN, session)
        self._prefixes = {kind: _prefix(kind, session) for kind in (Kind.PLAIN, Kind.CODED)}

    def encode(self, batch: DataBatch, rows: Bytes | None = None) -> Bytes:
        """The datagrams, one a row. They are all CODED if any of them joins packets.

        `rows`, if given, have the payloads in place already.
        """
        kind = Kind.CODED if batch.combinations.shape[1] > 1 else Kind.PLAIN
        if rows is None:
            rows = np.empty((len(batch.slots), self._layout.datagram_bytes(kind)), np.uint8)
            rows[:, -self._layout.payload_bytes :] = batch.payloads
        headers = _headers(rows)
        headers["prefix"] = self._prefixes[kind]
        headers["slot"] = batch.slots
        headers["packet"] = batch.combinations[:, 0]
        headers["settled_lag"] = batch.slots - batch.settled_slot
        headers["feedback"] = (batch.spacing_slots.bit_length() - 1) << _LEADER_BITS | batch.leader
        headers["vector"] = 0
        if kind is Kind.CODED:
            headers["vector"] = _write_vectors(self._vectors(rows), batch.combinations)
        return rows

    def matches(self, kind: Kind, rows: Bytes, lengths: Numbers) -> Bits:
        """Which rows are this session's datagrams of that kind, and of the right length."""
        matching: Bits = lengths == self._layout.datagram_bytes(kind)
        if np.count_nonzero(matching):
            matching &= _headers(rows)["prefix"] == self._prefixes[kind]
        return matching

    def decode_run(
        self, rows: Bytes, lengths: Numbers, next_slot: int, released_packet: int
    ) -> Run | None:
        """The usual batch, at a fraction of the cost: PLAIN datagrams in new slots, in order."""
        end = self._layout.datagram_bytes(Kind.PLAIN)
        heads = rows[:, :_NUMBERED_BYTES].tobytes()
        if heads[:HEADER_BYTES] != self._plain_header or lengths.tolist().count(end) < len(rows):
            return None
        if (offsets := _run_offsets(heads)) is None:
            return None
        slot, packet = _SLOT_AND_PACKET.unpack_from(heads, HEADER_BYTES)
        first_slot = next_slot + (slot - next_slot) % _LOW_RANGE
        first_packet = released_packet + (packet - released_packet) % _LOW_RANGE
        end_slot = first_slot + offsets.item(-1) + 1
        if end_slot > next_slot + limits.MAX_FLIGHT_SLOTS:
            return None
        lag, spacing_slots, leader = _read_feedback_fields(rows[-1])
        payloads = rows[:, DATA_HEADER_BYTES:end]
        settled_slot = end_slot - 1 - lag
        return Run(first_slot, first_packet, offsets, payloads, settled_slot, spacing_slots, leader)

    def decode(
        self, kind: Kind, rows: Bytes, next_slot: int, released_packet: int
    ) -> tuple[DataBatch, Bits]:
        """Parse rows that `matches` chose. The bits say which of them keep within the limits."""
        headers = _headers(rows)
        slots = _widen(headers["slot"], next_slot)
        packets = _widen(headers["packet"], released_packet)
        sound = (slots < next_slot + limits.MAX_FLIGHT_SLOTS) & (packets >= 0)
        if kind is Kind.CODED:
            offsets, well_formed = _read_vectors(self._vectors(rows), headers["vector"])
            others = np.where(offsets > 0, packets[:, None] + offsets, NO_PACKET)
            combinations = np.concatenate((packets[:, None], others), axis=1)
            sound &= well_formed
        else:
            combinations = packets[:, None]
        end = self._layout.datagram_bytes(kind)
        newest = np.where(sound, slots, -1).argmax()
        lag, spacing_slots, leader = _read_feedback_fields(rows[newest])
        batch = DataBatch(
            slots,
            combinations,
            rows[:, end - self._layout.payload_bytes : end],
            settled_slot=(slots.item(newest) if sound.item(newest) else 0) - lag,
            spacing_slots=spacing_slots,
            leader=leader,
        )
        return batch, sound

    def _vectors(self, rows: Bytes) -> Bytes:
        return rows[:, DATA_HEADER_BYTES : DATA_HEADER_BYTES + self._layout.vector_bytes]


def _write_vectors(vectors: Bytes, combinations: Numbers) -> Numbers:
    """Fill in each vector as offsets or as a bitmap, whichever is shorter; return the tags."""
    others = combinations[:, 1:]
    offsets = np.where(others == NO_PACKET, 0, others - combinations[:, :1])
    vectors[:] = 0
    vectors.view(">u2")[:, : offsets.shape[1]] = offsets
    tags: Numbers = 2 * np.count_nonzero(offsets, axis=1)
    bitmap_bytes = (offsets.max(axis=1) + 7) // 8
    for row in np.flatnonzero(bitmap_bytes < tags):
        bits = np.zeros(8 * vectors.shape[1] + 1, np.bool_)
        bits[offsets[row]] = True
        vectors[row] = np.frombuffer(to_bitmap(bits[1:]), np.uint8)
        tags[row] = _VECTOR_IS_BITMAP | bitmap_bytes[row]
    return tags


def _read_vectors(vectors: Bytes, tags: Bytes) -> tuple[Numbers, Bits]:
    """Each row's offsets from its first packet, padded with 0, and whether they are well formed."""
    is_bitmap = tags >= _VECTOR_IS_BITMAP
    lengths = (tags % _VECTOR_IS_BITMAP).astype(np.int64)
    fits = lengths <= vectors.shape[1]
    in_use = np.arange(vectors.shape[1] // 2) < np.where(is_bitmap, 0, lengths // 2)[:, None]
    offsets = np.where(in_use, vectors.view(">u2"), 0).astype(np.int64)
    before = np.zeros_like(offsets)
    before[:, 1:] = offsets[:, :-1]
    ascending = ~((offsets <= before) & in_use).any(axis=1)
    well_formed = fits & ascending & (is_bitmap | (lengths % 2 == 0))
    for row in (is_bitmap & fits).nonzero()[0]:
        listed = 1 + np.flatnonzero(from_bitmap(vectors[row, : lengths[row]].tobytes()))
        if len(listed) > offsets.shape[1]:
            well_formed[row] = False
        else:
            offsets[row, : len(listed)] = listed
    return offsets[:, : np.count_nonzero(offsets, axis=1).max()], well_formed
