"""A live stream on the virtual LAN: the real protocol and packets, with a clock for a source."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from udpnc.content.format import live_packets
from udpnc.content.source.records import RecordCutter
from udpnc.content.store.live import BytePlayout
from udpnc.protocol.endpoint import Endpoint
from udpnc.protocol.receiver.live_stream import LiveInboundStream
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.sender.live.machine import LiveSender
from udpnc.protocol.sender.settings import LiveSettings, SenderSettings
from udpnc.protocol.wire.from_receiver import Outcome
from udpnc.protocol.wire.from_sender import ContentType
from udpnc.sim.virtual.hosts import ReceivingHost, SendingHost
from udpnc.sim.virtual.lan import VirtualLan
from udpnc.sim.virtual.link import LinkModel

RECORD_BYTES = 1316
# That is 10 Mbit/s.
RECORDS_PER_S = 950
CLEAN = LinkModel()


def record(number: int) -> bytes:
    return number.to_bytes(4) * (RECORD_BYTES // 4)


@dataclass
class Source(SendingHost):
    """Record n is due n / `records_per_s` after the start, and waits if there is no room."""

    records: int = 0
    records_per_s: float = RECORDS_PER_S
    max_lag_s: float = 2.0
    started_s: float = math.inf
    worst_wait_s: float = 0.0
    written: int = 0

    def start(self, now_s: float) -> Endpoint:
        self._cutter = RecordCutter(RECORD_BYTES)
        live = LiveSettings(self.max_lag_s, lambda: self._cutter.position)
        settings = replace(self.settings, live=live, content_type=ContentType.LIVE_BYTES)
        self.sender = self.live = LiveSender(settings, now_s)
        return self.live

    def due_s(self, number: int) -> float:
        return self.started_s + number / self.records_per_s

    def work(self, now_s: float) -> float:
        if not self.live.has_started:
            return math.inf
        self.started_s, stream = min(self.started_s, now_s), self.live.outlet
        while not stream or stream.room_packets:
            room = stream.payload_bytes - live_packets.overhead_bytes(False) if stream else 1 << 20
            if packet := self._cutter.cut(room):
                if stream:
                    stream.put(packet.pack(stream.next_packet, None), packet.position)
            elif self.written == self.records:
                if stream and stream.lacks_end:
                    packet = self._cutter.last_packet()
                    stream.put(packet.pack(stream.next_packet, None), packet.position)
                    stream.finish()
                self.live.source_has_ended = True
                return math.inf
            elif (due_s := self.due_s(self.written)) > now_s + 1e-9:
                return due_s
            else:
                self.worst_wait_s = max(self.worst_wait_s, now_s - due_s)
                self._cutter.feed(record(self.written))
                self.written += 1
        return now_s + 0.001


@dataclass
class Reader(ReceivingHost):
    leaves_s: float = math.inf
    blocked_s: tuple[float, float] = (math.inf, math.inf)
    """Between these times nothing reads its output."""
    read_s: dict[int, float] = field(default_factory=dict)
    """When each record was read, in that order."""
    playout: BytePlayout | None = None

    def work(self, now_s: float) -> float:
        receiver, stream = self.receiver, self.receiver.stream
        if now_s >= self.leaves_s:
            receiver.leave(Outcome.CANCELLED, "it was interrupted", now_s)
        if not isinstance(stream, LiveInboundStream):
            return self.leaves_s
        playout = self.playout = self.playout or BytePlayout(
            stream.start_position, stream.max_lag_s
        )
        new = [(n, live_packets.unpack(n, data, None)) for n, data in stream.take_new_packets()]
        playout.take(new, stream.final_packet, now_s)
        while not self.blocked_s[0] <= now_s < self.blocked_s[1] and (data := playout.next_item()):
            for at in range(0, len(data), RECORD_BYTES):
                number = int.from_bytes(data[at : at + 4])
                assert data[at : at + RECORD_BYTES] == record(number)
                assert number > next(reversed(self.read_s), -1)
                self.read_s[number] = now_s
        playout.drop_the_late(now_s)
        receiver.note_missed(playout.missed)
        if playout.has_ended and playout.is_empty:
            receiver.leave(Outcome.VERIFIED, "", now_s)
        return self.leaves_s if playout.is_empty else now_s + 0.01


def make_lan(
    receivers: int,
    seconds: float,
    downlink: LinkModel = CLEAN,
    *,
    feedback: LinkModel = CLEAN,
    records_per_s: float = RECORDS_PER_S,
    link_bits_per_s: float = 100e6,
    max_lag_s: float = 2.0,
    tick_s: float = 0.0002,
    seed: int = 1,
    adjust: Callable[[Source, list[Reader]], object] = lambda source, readers: None,
    **settings: Any,
) -> tuple[VirtualLan, Source, list[Reader]]:
    source = Source(
        SenderSettings(1, "sender", **{"expected_receivers": receivers} | settings),
        b"",
        LinkModel(bits_per_s=link_bits_per_s),
        round(seconds * records_per_s),
        records_per_s,
        max_lag_s,
    )
    readers = [
        Reader(ReceiverSettings(n, f"r{n}", n, takes_live_bytes=True), 0, downlink, feedback)
        for n in range(1, receivers + 1)
    ]
    adjust(source, readers)
    return VirtualLan(source, list(readers), seed, tick_s), source, readers


def delays_s(source: Source, readers: list[Reader]) -> list[float]:
    return [at - source.due_s(number) for each in readers for number, at in each.read_s.items()]
