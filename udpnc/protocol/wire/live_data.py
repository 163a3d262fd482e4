"""The data datagrams of a live stream. They come one at a time, each with its own length."""

import struct
from typing import NamedTuple

from udpnc.protocol.wire.data import Layout
from udpnc.protocol.wire.header import HEADER_BYTES, Kind, pack_header

_FIELDS = struct.Struct("!IIHHHHB")
_FIXED_BYTES = HEADER_BYTES + _FIELDS.size
_IS_WAIVER = 0x80
_LEADER_BITS = 12
_LOW_RANGE = 1 << 32
# This leaves room for a signed record of 1316 bytes on Ethernet.
_MAX_PACKETS = 14
MAX_HEADER_BYTES = _FIXED_BYTES + 2 * _MAX_PACKETS
# Packets are cut to suit the members of the moment, and are never longer than Ethernet carries.
LIVE_LAYOUT = Layout(1472 - MAX_HEADER_BYTES, 2 * (_MAX_PACKETS - 1), window_packets=1 << 13)


class LiveSlot(NamedTuple):
    slot: int
    head_packet: int
    """The first that has not been sent."""
    horizon_packet: int
    """Those below it will not be repaired."""
    settled_slot: int
    spacing_slots: int
    leader: int
    report_gap_ms: int
    """A member that lacks something says so no more often than this."""
    packets: list[int]
    payload: bytes | None
    """Their XOR. None makes it a *waiver*: they have expired, and will not come."""


def _widen(low_bits: int, near: int) -> int:
    return near + (low_bits - near + _LOW_RANGE // 2) % _LOW_RANGE - _LOW_RANGE // 2


class LiveCodec:
    def __init__(self, session: int) -> None:
        self._header = pack_header(Kind.CODED, session)

    def encode(self, live: LiveSlot) -> bytes:
        head, count = live.head_packet, len(live.packets)
        fields = _FIELDS.pack(
            live.slot % _LOW_RANGE,
            head % _LOW_RANGE,
            head - live.horizon_packet,
            live.slot - live.settled_slot,
            (live.spacing_slots.bit_length() - 1) << _LEADER_BITS | live.leader,
            live.report_gap_ms,
            count | _IS_WAIVER * (live.payload is None),
        )
        vector = struct.pack(f"!{count}H", *[head - packet for packet in live.packets])
        return self._header + fields + vector + (live.payload or b"")

    def decode(self, datagram: bytes, near_slot: int, near_packet: int) -> LiveSlot | None:
        """None unless it is a well-formed one of this session."""
        if len(datagram) < _FIXED_BYTES or not datagram.startswith(self._header):
            return None
        slot, head, horizon_lag, settled_lag, feedback, gap_ms, tag = _FIELDS.unpack_from(
            datagram, HEADER_BYTES
        )
        count = tag & ~_IS_WAIVER
        start = _FIXED_BYTES + 2 * count
        if not count or not 0 <= len(datagram) - start <= LIVE_LAYOUT.payload_bytes:
            return None
        lags = struct.unpack_from(f"!{count}H", datagram, _FIXED_BYTES)
        if not 0 < min(lags) <= max(lags) <= horizon_lag <= LIVE_LAYOUT.window_packets:
            return None
        slot, head = _widen(slot, near_slot), _widen(head, near_packet)
        if head < horizon_lag:
            return None
        spacing_log2, leader = divmod(feedback, 1 << _LEADER_BITS)
        return LiveSlot(
            slot,
            head,
            head - horizon_lag,
            slot - settled_lag,
            1 << spacing_log2,
            leader,
            gap_ms,
            [head - lag for lag in lags],
            None if tag & _IS_WAIVER else datagram[start:],
        )
