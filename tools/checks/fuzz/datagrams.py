"""Datagrams into both sides of a running transfer and of a probe, plain and sealed. No sockets."""

from collections import deque
from collections.abc import Callable

import numpy as np

from checks.fuzz import piece, pieces
from udpnc.probe.machines.hosts import Reach, Way
from udpnc.probe.machines.prober import Prober, ProbeSettings
from udpnc.probe.machines.responder import Responder, ResponderSettings
from udpnc.probe.results import summarise
from udpnc.protocol.endpoint import Arrivals, Endpoint, Peer
from udpnc.protocol.mismatches import Mismatches
from udpnc.protocol.receiver.demultiplexer import Demultiplexer
from udpnc.protocol.receiver.machine import Receiver
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.sealing.keys import Key, TransferKeys
from udpnc.protocol.sealing.receiving import SealedReceiver
from udpnc.protocol.sealing.sending import SealedSender
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.wire.data import Layout

KEY = Key.generate()
PEER = Peer("route", "host", 1472, 2048)
LAYOUT = Layout(16, 6, 64)
PROBE = ProbeSettings(1, duration_s=0.1, bits_per_s=1e6)
MAX_PIECES, MAX_TRANSMITS = 24, 5000
# Bits of a selector. Without INJECT, the hosts hear each other.
INJECT, SEALED, PROBING, LOSE = 1, 2, 4, 8
STEPS_S = (0.0, 0.001, 0.01, 0.05, 0.1, 0.3, 1.0, 4.0)


def arrivals(datagrams: list[bytes], now_s: float) -> Arrivals:
    rows = np.zeros((len(datagrams), PEER.datagram_bytes), np.uint8)
    for row, datagram in zip(rows, datagrams, strict=True):
        row[: len(datagram)] = np.frombuffer(datagram, np.uint8)[: len(row)]
    lengths = np.array(list(map(len, datagrams)))
    return Arrivals(rows, lengths, np.full(len(rows), now_s), lambda row: PEER)


class Pair:
    """The first selector chooses what they are."""

    def __init__(self, selector: int) -> None:
        self.sender = Sender(SenderSettings(7, "s", 1, adjust_layout=lambda _: LAYOUT), 0.0)
        self.prober = Prober(7, PROBE, [Way("route", Reach.MULTICAST, 1100, 0)], 0.0)
        self.receiver = Receiver(ReceiverSettings(1, "r", 1), 0.0)
        self.caller: Endpoint = self.prober if selector & PROBING else self.sender
        seal: Callable = lambda inner: inner  # noqa: E731
        if selector & SEALED:
            self.caller = SealedSender(self.caller, TransferKeys(KEY, bytes(16)))
            seal = lambda inner: SealedReceiver(inner, [KEY], b"r" * 16)  # noqa: E731
        settings = ResponderSettings(1, "r")
        self.listener = Demultiplexer(
            lambda: seal(Responder(settings, deque(), Mismatches(deque())))
        )
        self.listener.add(seal(self.receiver))
        self.now_s = 0.0
        self.said: list[bytes] = []

    def step(self, selector: int, datagram: bytes) -> None:
        self.now_s += STEPS_S[selector >> 5]
        for speaker, hearer in ((self.caller, self.listener), (self.listener, self.caller)):
            speaker.tick(self.now_s)
            if stream := self.sender.stream:
                stream.write(bytes(200))
                stream.flush()
            batch: list[bytes] = []
            for _ in range(MAX_TRANSMITS):
                if not (transmit := speaker.next_transmit(self.now_s)):
                    break
                batch += map(bytes, transmit.rows)
            else:
                raise AssertionError("it never stops sending")
            self.said += batch
            batch = (batch[::2] if selector & LOSE else batch) + [datagram] * (selector & INJECT)
            if batch:
                hearer.receive(arrivals(batch, self.now_s), self.now_s)
        if stream := self.receiver.stream:
            stream.consume(len(stream.readable()), 0)


def run(data: bytes) -> None:
    steps = list(pieces(data))[:MAX_PIECES]
    pair = Pair(steps[0][0] if steps else 0)
    for step in steps:
        pair.step(*step)
    if pair.prober.closed and not pair.prober.stream:
        summarise(pair.prober, PROBE, [], [], "")


def seeds() -> list[bytes]:
    """Each kind of genuine datagram, put in again after a conversation."""
    found = []
    for flavour in (0, SEALED, PROBING, PROBING | SEALED):
        pair, selector = Pair(flavour), flavour | LOSE | 3 << 5
        for _ in range(12):
            pair.step(selector, b"")
        for datagram in {each[3]: each for each in pair.said}.values():
            talk = piece(selector, b"")
            found.append(talk * 5 + piece(selector | INJECT, datagram) + talk * 2)
    return found
