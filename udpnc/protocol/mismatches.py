"""Word of keys that do not match. It is not authentic, so it is kept short and acts on nothing."""

import math
from collections import deque
from typing import NamedTuple

from udpnc.protocol.endpoint import Event, Peer, Transmit
from udpnc.protocol.tuning import KEEPALIVE_S
from udpnc.protocol.wire.from_receiver import KeyProblem, Mismatch
from udpnc.protocol.wire.messages import encode_message

# So that a stranger cannot fill the log, no more than so many are told of in such a time.
_MAX_TOLD = 16
_TOLD_FOR_S = 600.0


class KeysDiffer(NamedTuple):
    problem: KeyProblem
    host: str


class Mismatches:
    def __init__(self, events: deque[Event]) -> None:
        self.latest: KeysDiffer | None = None
        self._events = events
        self._told: set[KeysDiffer] = set()
        self._forget_s = -math.inf
        self._complaint: Transmit | None = None
        self._complain_from_s = -math.inf

    def note(self, problem: KeyProblem, host: str, now_s: float) -> None:
        if now_s >= self._forget_s:
            self._told, self._forget_s = set(), now_s + _TOLD_FOR_S
        self.latest = KeysDiffer(problem, host)
        if self.latest not in self._told and len(self._told) < _MAX_TOLD:
            self._told.add(self.latest)
            self._events.append(self.latest)

    def complain(self, problem: KeyProblem, session: int, peer: Peer, now_s: float) -> None:
        """Tell the caller too. The answer is shorter than any call."""
        if now_s >= self._complain_from_s:
            self._complain_from_s = now_s + KEEPALIVE_S
            self.note(problem, peer.host, now_s)
            datagram = encode_message(session, Mismatch(problem))
            self._complaint = Transmit.single(datagram, (peer.route,))

    def take_complaint(self) -> Transmit | None:
        complaint, self._complaint = self._complaint, None
        return complaint
