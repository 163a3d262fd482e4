"""The receiver: listen for a sender, join it, take the stream, and say how it went.

    LISTENING -> JOINING -> RECEIVING -> LEAVING -> CLOSED

A refused JOIN leads back to LISTENING. A sender that closes or falls silent leads to CLOSED, with
`failure` saying why; whatever was decoded by then can still be read.
"""

import math
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from udpnc.coding.erasure import ErasureChannel
from udpnc.errors import ProtocolError
from udpnc.protocol import tuning
from udpnc.protocol.endpoint import Arrivals, Gathering, Transmit
from udpnc.protocol.events import Event, JoinRefused, OtherVersionHeard, SenderFound
from udpnc.protocol.fields import require
from udpnc.protocol.header import Kind, other_version
from udpnc.protocol.inbound import Inbound
from udpnc.protocol.limits import VERSION
from udpnc.protocol.messages import (
    Announce,
    Close,
    Join,
    Message,
    Outcome,
    Poll,
    Result,
    Ruling,
    Verdict,
    Welcome,
    decode_message,
    encode_message,
)
from udpnc.protocol.retry import Retry

# Enough to remember every sender that is on a LAN at one time.
_REMEMBERED_REFUSALS = 16


class _Phase(Enum):
    LISTENING = auto()
    JOINING = auto()
    RECEIVING = auto()
    LEAVING = auto()
    CLOSED = auto()


@dataclass(frozen=True)
class ReceiverSettings:
    join: Join
    wait_s: float = math.inf
    """How long to listen for a sender."""
    timeout_s: float = tuning.DEFAULT_TIMEOUT_S
    """How long a sender that was found may stay silent."""


class Receiver:
    def __init__(
        self, settings: ReceiverSettings, now_s: float, emulator: ErasureChannel | None = None
    ) -> None:
        self.events: deque[Event] = deque()
        self.inbound: Inbound | None = None
        self.failure: str | None = None
        self.sender_name: str | None = None
        self.ignored_datagrams = 0
        self._settings = settings
        self._token = settings.join.token
        self._emulator = emulator
        self._phase = _Phase.LISTENING
        self._deadline_s = now_s + settings.wait_s
        self._session = 0
        self._sender_address: Hashable = None
        self._refused_sessions: deque[int] = deque(maxlen=_REMEMBERED_REFUSALS)
        self._warned_of_version = False
        self._repeated: Join | Result = settings.join
        self._retry = Retry(math.inf)

    @property
    def closed(self) -> bool:
        return self._phase is _Phase.CLOSED

    @property
    def gathering(self) -> Gathering:
        receiving = self._phase is _Phase.RECEIVING
        return self.inbound.gathering if self.inbound and receiving else Gathering()

    def leave(self, outcome: Outcome, reason: str, now_s: float) -> None:
        """Tell the sender how it ended. `closed` follows once it has answered, or gone silent."""
        if self._phase is _Phase.LISTENING:
            self._phase = _Phase.CLOSED
        elif self._phase in (_Phase.JOINING, _Phase.RECEIVING):
            counts = (0, 0, 0)
            if self.inbound:
                hearing = self.inbound.hearing
                counts = (hearing.slots, hearing.erased_slots, hearing.decoding_delay)
            self._phase = _Phase.LEAVING
            self._repeated = Result(self._token, outcome, *counts, reason)
            self._retry = Retry(now_s)
            self._hear_sender(now_s)

    def receive(self, arrivals: Arrivals, now_s: float) -> None:
        other_rows = np.arange(len(arrivals.lengths))
        if self.inbound and self._phase is _Phase.RECEIVING:
            taken = self.inbound.receive_data(arrivals)
            if taken.any():
                self._hear_sender(now_s)
            other_rows = other_rows[~taken]
        if len(other_rows):
            # Data that is not for us can be a flood, so it is weeded out in bulk.
            versions, kinds = arrivals.rows[other_rows, 2:4].T
            is_data = (versions == VERSION) & (kinds <= Kind.CODED)
            if self._phase is not _Phase.LEAVING:
                self.ignored_datagrams += int(is_data.sum())
            for row in other_rows[~is_data].tolist():
                self._receive_control(arrivals, row, now_s)

    def tick(self, now_s: float) -> None:
        if self.closed or now_s < self._deadline_s:
            return
        if self._phase is _Phase.LISTENING:
            self._close(f"found no sender to join within {self._settings.wait_s:g} s")
        else:
            self._close(f"the sender {self.sender_name} was silent for {self._patience_s:g} s")

    def next_transmit(self, now_s: float) -> Transmit | None:
        message: Message
        if self._phase in (_Phase.JOINING, _Phase.LEAVING) and self._retry.fire(now_s):
            message = self._repeated
        elif self._phase is _Phase.RECEIVING and self.inbound and self.inbound.report_due:
            message = self.inbound.report(now_s)
        else:
            return None
        return Transmit.single(encode_message(self._session, message), self._sender_address)

    def timer_s(self) -> float:
        if self._phase in (_Phase.JOINING, _Phase.LEAVING):
            return min(self._deadline_s, self._retry.due_s)
        return math.inf if self.closed else self._deadline_s

    @property
    def _patience_s(self) -> float:
        timeout_s = self._settings.timeout_s
        return min(timeout_s, tuning.LINGER_S) if self._phase is _Phase.LEAVING else timeout_s

    def _hear_sender(self, now_s: float) -> None:
        self._deadline_s = now_s + self._patience_s

    def _close(self, failure: str) -> None:
        if self._phase is not _Phase.LEAVING:
            self.failure = failure
        self._phase = _Phase.CLOSED

    def _receive_control(self, arrivals: Arrivals, row: int, now_s: float) -> None:
        datagram = arrivals.rows[row, : arrivals.lengths[row]].tobytes()
        try:
            session, message = decode_message(datagram)
            if self._phase is _Phase.LISTENING:
                self._consider(session, message, arrivals.source(row), now_s)
            elif not self.closed:
                require(session == self._session, "another transfer")
                self._hear_sender(now_s)
                self._obey(message, now_s)
        except ProtocolError:
            self.ignored_datagrams += 1
            if not self._warned_of_version and (version := other_version(datagram)) is not None:
                self._warned_of_version = True
                self.events.append(OtherVersionHeard(version))

    def _consider(self, session: int, message: Message, source: Hashable, now_s: float) -> None:
        require(session not in self._refused_sessions, "a transfer that refused us")
        if isinstance(message, Poll):
            self._refused_sessions.append(session)
            self.events.append(JoinRefused(Ruling.TOO_LATE))
            return
        if not isinstance(message, Announce):
            raise ProtocolError("another transfer")
        self._phase = _Phase.JOINING
        self._session, self._sender_address = session, source
        self.sender_name = message.sender_name
        self._retry = Retry(now_s)
        self._hear_sender(now_s)
        self.events.append(SenderFound(message.sender_name, source))

    def _obey(self, message: Message, now_s: float) -> None:
        match message:
            case Welcome() if self._token in message.members:
                self._accept(message)
            case Poll() if self.inbound and self._phase is _Phase.RECEIVING:
                self.inbound.receive_poll(message)
            case Verdict() if self._token in message.tokens:
                self._follow(message.ruling, now_s)
            case Close(reason="") if self._phase is _Phase.JOINING:
                self._follow(Ruling.TOO_LATE, now_s)
            case Close():
                reason = message.reason or "it had given up on this receiver"
                self._close(f"the sender {self.sender_name} left: {reason}")
            case Announce() | Welcome() | Poll() | Verdict():
                pass
            case _:
                raise ProtocolError("a receiver's message")

    def _accept(self, welcome: Welcome) -> None:
        if self._phase is _Phase.JOINING:
            fits = (
                welcome.layout.datagram_bytes(Kind.CODED) <= self._settings.join.max_datagram_bytes
            )
            require(fits, "the datagrams are longer than we asked for")
            self.inbound = Inbound(self._session, welcome, self._token, self._emulator)
            self._phase = _Phase.RECEIVING
        elif self.inbound:
            self.inbound.asked = True

    def _follow(self, ruling: Ruling, now_s: float) -> None:
        joining = self._phase is _Phase.JOINING
        if ruling is Ruling.ADMITTED and joining:
            self._retry = Retry(now_s + tuning.LOBBY_KEEPALIVE_S)
        elif ruling in (Ruling.TOO_LATE, Ruling.GROUP_FULL) and joining:
            self._phase = _Phase.LISTENING
            self._deadline_s = now_s + self._settings.wait_s
            self._refused_sessions.append(self._session)
            self.events.append(JoinRefused(ruling))
        elif ruling is Ruling.DROPPED:
            self._close(f"the sender {self.sender_name} gave up on this receiver")
        elif ruling is Ruling.RESULT_NOTED and self._phase is _Phase.LEAVING:
            self._phase = _Phase.CLOSED
