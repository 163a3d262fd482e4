"""Gathers receivers before a transfer, and decides when it starts."""

from collections import deque
from collections.abc import Hashable

from udpnc.protocol import tuning
from udpnc.protocol.events import Event, ReceiverEnded, ReceiverJoined
from udpnc.protocol.limits import MAX_RECEIVERS
from udpnc.protocol.messages import Join, Result, Ruling
from udpnc.protocol.roster import Member, Status


class Lobby:
    def __init__(
        self, expected: int | None, wait_s: float | None, events: deque[Event], now_s: float
    ) -> None:
        self.members: dict[int, Member] = {}
        """By token, in the order that they came."""
        self.wait_s = tuning.DEFAULT_WAIT_S if wait_s is None else wait_s
        self._expected = expected
        self._starts_when_quiet = expected is None and wait_s is None
        self._events = events
        self._deadline_s = now_s + self.wait_s
        self._last_join_s = now_s
        # A JOIN that was overtaken by its own RESULT must not bring the receiver back.
        self._departed: deque[int] = deque(maxlen=MAX_RECEIVERS)

    def join(self, join: Join, address: Hashable, now_s: float) -> Ruling:
        if member := self.members.get(join.token):
            member.last_heard_s = now_s
        elif join.token in self._departed:
            return Ruling.RESULT_NOTED
        elif len(self.members) == MAX_RECEIVERS:
            return Ruling.GROUP_FULL
        else:
            self.members[join.token] = member = Member(join, address, now_s)
            self._last_join_s = now_s
            self._events.append(ReceiverJoined(member))
        return Ruling.ADMITTED

    def leave(self, result: Result) -> None:
        if member := self.members.pop(result.token, None):
            member.status, member.reason = Status.CANCELLED, result.reason
            self._departed.append(result.token)
            self._events.append(ReceiverEnded(member))

    def expire(self, now_s: float) -> None:
        for token, member in list(self.members.items()):
            if trouble := member.trouble(now_s, tuning.LOBBY_EXPIRY_S):
                member.status, member.reason = Status.DROPPED, trouble
                del self.members[token]
                self._events.append(ReceiverEnded(member))

    @property
    def closes_s(self) -> float:
        """When to start with whoever is here."""
        if self._expected is not None and len(self.members) >= self._expected:
            return self._last_join_s
        if self._starts_when_quiet and self.members:
            return min(self._deadline_s, self._last_join_s + tuning.QUIET_LOBBY_S)
        return self._deadline_s
