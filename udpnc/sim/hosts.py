"""Hosts in virtual time: one side of the real protocol each, with a stand-in for the disk."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from blake3 import blake3

from udpnc.coding.erasure import ErasureChannel
from udpnc.protocol.endpoint import Endpoint
from udpnc.protocol.messages import Outcome
from udpnc.protocol.receiver import Receiver, ReceiverSettings
from udpnc.protocol.sender import Sender
from udpnc.protocol.settings import SenderSettings
from udpnc.sim.link import LinkModel

# A slow disk is written to this often.
_DISK_STEP_S = 0.005
_CLEAN_LINK = LinkModel()


@dataclass(kw_only=True)
class Host(ABC):
    starts_s: float = 0.0
    dies_s: float = math.inf
    """From then on it says nothing, as after kill -9."""
    sent_datagrams: int = 0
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
        self._unwritten = memoryview(self.data)
        return self.sender

    def work(self, now_s: float) -> float:
        broadcast = self.sender.broadcast
        if broadcast and not broadcast.outbound.ended:
            self._unwritten = self._unwritten[broadcast.outbound.write(self._unwritten) :]
            if not self._unwritten:
                broadcast.outbound.end()
        return math.inf


@dataclass
class ReceivingHost(Host):
    settings: ReceiverSettings
    expected_bytes: int
    downlink: LinkModel = _CLEAN_LINK
    feedback: LinkModel = _CLEAN_LINK
    emulator: ErasureChannel | None = None
    disk_bytes_per_s: float = math.inf
    digest: bytes | None = None
    """The BLAKE3 of the stream, once all of it has come."""

    def start(self, now_s: float) -> Endpoint:
        self.receiver = Receiver(self.settings, now_s, self.emulator)
        self._hash = blake3()
        self._stored_bytes = 0
        self._disk_free_s = now_s
        return self.receiver

    def work(self, now_s: float) -> float:
        inbound = self.receiver.inbound
        if not inbound or self.digest:
            return math.inf
        while now_s >= self._disk_free_s and self._stored_bytes < self.expected_bytes:
            step_bytes = self.disk_bytes_per_s * _DISK_STEP_S
            piece = inbound.decoder.readable()
            piece = piece[: math.ceil(min(self.expected_bytes - self._stored_bytes, step_bytes))]
            if not piece:
                return math.inf
            self._hash.update(piece)
            self._stored_bytes += len(piece)
            inbound.decoder.consume(len(piece))
            self._disk_free_s = now_s + len(piece) / self.disk_bytes_per_s
        if self._stored_bytes < self.expected_bytes:
            return self._disk_free_s
        self.digest = self._hash.digest()
        self.receiver.leave(Outcome.VERIFIED, "", now_s)
        return math.inf
