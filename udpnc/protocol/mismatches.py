"""Word of keys that do not match. It is not authentic, so it is kept short and acts on nothing."""

from collections import deque

from udpnc.protocol.events import Event, KeysDiffer
from udpnc.protocol.messages import KeyProblem

# So that a stranger cannot fill the log.
_MAX_TOLD = 16


class Mismatches:
    def __init__(self, events: deque[Event]) -> None:
        self.latest: KeysDiffer | None = None
        self._events = events
        self._told: set[KeysDiffer] = set()

    def note(self, problem: KeyProblem, host: str) -> None:
        self.latest = KeysDiffer(problem, host)
        if self.latest not in self._told and len(self._told) < _MAX_TOLD:
            self._told.add(self.latest)
            self._events.append(self.latest)
