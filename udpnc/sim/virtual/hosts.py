"""Hosts in virtual time: one side of the real protocol each, with a stand-in for the disk."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from blake3 import blake3

from udpnc.coding.erasure import ErasureChannel
from udpnc.protocol.endpoint import Endpoint
from udpnc.protocol.receiver.machine import Receiver
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.receiver.stream import InboundStream
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.sender.stream.stream import OutboundStream
from udpnc.protocol.wire.from_receiver import Outcome
from udpnc.sim.virtual.link import LinkModel

# A slow disk is written to this often.
_DISK_STEP_S = 0.005
_CLEAN_LINK = LinkModel()


@dataclass(kw_only=True)
class Host(ABC):
    starts_s: float = 0.0
    dies_s: float = math.inf
    """From then on it says nothing, as after kill -9."""
    frozen_s: tuple[float, float] = (math.inf, math.inf)
    """Between these times it neither hears nor says anything."""
    datagram_bytes: int = 1472
    buffer_datagrams: int = 2700
    hardware_id: int = 0
    sent_frame_bytes: int = 0
    ended_s: float | None = None

    @abstractmethod
    def start(self, now_s: float) -> Endpoint: ...

    @abstractmethod
    def work(self, now_s: float) -> float:
        """Play the application's part, and say when there will be more to do."""


@dataclass
class SendingHost(Host):
    settings: SenderSettings
    data: bytes
    uplink: LinkModel = _CLEAN_LINK

    def start(self, now_s: float) -> Endpoint:
        self.sender = Sender(self.settings, now_s)
        self._stream: OutboundStream | None = None
        return self.sender

    def work(self, now_s: float) -> float:
        """Each stream carries the data as one frame, and again while a latecomer is subscribed."""
        stream = self.sender.stream
        if stream is not self._stream:
            self._stream, self._unwritten, self._frame_start = stream, memoryview(b""), -1
        if not stream or not stream.subscribers:
            return math.inf
        window = stream.window
        if not self._unwritten and self._has_latecomer(stream):
            padded = self.data + bytes(-len(self.data) % stream.layout.payload_bytes)
            self._unwritten, self._frame_start = memoryview(padded), window.position
            window.begin_frame(len(padded))
        if not window.awaits_members or self._unwritten:
            self._unwritten = self._unwritten[window.write(self._unwritten) :]
            if not self._unwritten and not self._has_latecomer(stream):
                window.await_members()
        return math.inf

    def _has_latecomer(self, stream: OutboundStream) -> bool:
        payload_bytes = stream.layout.payload_bytes
        starts = (member.start for member in stream.subscribers.values())
        return any(
            each.packet * payload_bytes + each.skip_bytes > self._frame_start for each in starts
        )


@dataclass
class ReceivingHost(Host):
    settings: ReceiverSettings
    expected_bytes: int
    downlink: LinkModel = _CLEAN_LINK
    feedback: LinkModel = _CLEAN_LINK
    emulator: ErasureChannel | None = None
    port_datagram_bytes: float = math.inf
    """Its switch port drops longer ones without a word."""
    port_frame_bytes: int = 0
    """What the switch has tried to send through that port."""
    disk_bytes_per_s: float = math.inf
    digest: bytes | None = None
    """The BLAKE3 of the stream, once all of it has come."""
    stored_s: float = math.inf

    def start(self, now_s: float) -> Endpoint:
        self.receiver = Receiver(self.settings, now_s, self.emulator)
        self._stream: InboundStream | None = None
        self._disk_free_s = now_s
        return self.receiver

    def work(self, now_s: float) -> float:
        stream = self.receiver.stream
        if not stream or self.digest:
            return math.inf
        if stream is not self._stream:
            self._stream, self._hash, self._stored_bytes = stream, blake3(), 0
        while now_s >= self._disk_free_s and self._stored_bytes < self.expected_bytes:
            step_bytes = self.disk_bytes_per_s * _DISK_STEP_S
            piece = stream.readable()
            piece = piece[: math.ceil(min(self.expected_bytes - self._stored_bytes, step_bytes))]
            if not piece:
                return math.inf
            self._hash.update(piece)
            self._stored_bytes += len(piece)
            stream.consume(len(piece), len(piece) / self.disk_bytes_per_s)
            self._disk_free_s = now_s + len(piece) / self.disk_bytes_per_s
        if self._stored_bytes < self.expected_bytes:
            return self._disk_free_s
        self.digest, self.stored_s = self._hash.digest(), now_s
        self.receiver.leave(Outcome.VERIFIED, "", now_s)
        return math.inf
