"""The sender: gather receivers in a `Lobby`, serve them in a `Broadcast`, and say goodbye."""

import math
from collections import deque
from collections.abc import Hashable

from udpnc.errors import ProtocolError
from udpnc.protocol import tuning
from udpnc.protocol.broadcast import Broadcast
from udpnc.protocol.endpoint import Arrivals, Gathering, Transmit
from udpnc.protocol.events import Event, StreamStarted
from udpnc.protocol.fields import require
from udpnc.protocol.lobby import Lobby
from udpnc.protocol.messages import (
    Announce,
    Close,
    Join,
    Message,
    Report,
    Result,
    Ruling,
    decode_message,
)
from udpnc.protocol.outbox import Outbox
from udpnc.protocol.retry import Retry
from udpnc.protocol.roster import Member, Status
from udpnc.protocol.settings import SenderSettings

# A receiver that starts after the sender waits this long at most to hear of it.
_ANNOUNCE_GAP_S = 0.1


class Sender:
    gathering = Gathering()

    def __init__(self, settings: SenderSettings, now_s: float) -> None:
        self.events: deque[Event] = deque()
        self.broadcast: Broadcast | None = None
        self.failure: str | None = None
        self.gave_up_waiting = False
        self.ignored_datagrams = 0
        self._settings = settings
        self._outbox = Outbox(settings.session)
        self._lobby = Lobby(settings.expected_receivers, settings.wait_s, self.events, now_s)
        self._announce_retry = Retry(now_s, max_gap_s=_ANNOUNCE_GAP_S)
        self._goodbye_retry: Retry | None = None
        self._goodbyes_left = tuning.GOODBYE_COPIES

    @property
    def members(self) -> list[Member]:
        return list(self._lobby.members.values())

    @property
    def closing(self) -> bool:
        return self._goodbye_retry is not None

    @property
    def closed(self) -> bool:
        return not self._goodbyes_left

    def abort(self, reason: str, now_s: float) -> None:
        """Give up, and tell the receivers why."""
        if not self.closing:
            self.failure = reason
            for member in self.members:
                if member.status is Status.ACTIVE:
                    member.status = Status.ABORTED
            self._start_closing(now_s)

    def receive(self, arrivals: Arrivals, now_s: float) -> None:
        for row, length in enumerate(arrivals.lengths.tolist()):
            try:
                session, message = decode_message(arrivals.rows[row, :length].tobytes())
                require(session == self._settings.session, "another transfer")
                if self.closing:
                    continue
                if self.broadcast:
                    self._serve(self.broadcast, message, float(arrivals.times_s[row]), now_s)
                else:
                    self._gather(message, arrivals.source(row), now_s)
            except ProtocolError:
                self.ignored_datagrams += 1

    def tick(self, now_s: float) -> None:
        if not self.closing and not self.broadcast:
            self._tend_lobby(now_s)
        if not self.closing and self.broadcast:
            self.broadcast.tick(now_s)
            if self.broadcast.finished:
                self._start_closing(now_s)

    def next_transmit(self, now_s: float) -> Transmit | None:
        if transmit := self._outbox.next_transmit():
            return transmit
        if self._goodbye_retry is None:
            return self.broadcast.next_transmit(now_s) if self.broadcast else None
        if self.closed or not self._goodbye_retry.fire(now_s):
            return None
        self._goodbyes_left -= 1
        return self._outbox.transmit(Close(self.failure or ""))

    def timer_s(self) -> float:
        if self._goodbye_retry:
            return math.inf if self.closed else self._goodbye_retry.due_s
        if self.broadcast:
            return self.broadcast.timer_s()
        return min(self._announce_retry.due_s, self._lobby.closes_s)

    def _start_closing(self, now_s: float) -> None:
        self._goodbye_retry = Retry(now_s, tuning.GOODBYE_GAP_S, tuning.GOODBYE_GAP_S)

    def _tend_lobby(self, now_s: float) -> None:
        lobby = self._lobby
        if now_s < lobby.closes_s:
            if self._announce_retry.fire(now_s):
                lobby.expire(now_s)
                self._outbox.put(Announce(self._settings.name))
        elif lobby.members:
            self.broadcast = Broadcast(
                self._settings, self.members, self._outbox, self.events, now_s
            )
            self.events.append(StreamStarted(len(lobby.members)))
        else:
            self.gave_up_waiting = True
            self.abort(f"no receiver joined within {lobby.wait_s:g} s", now_s)

    def _gather(self, message: Message, source: Hashable, now_s: float) -> None:
        if isinstance(message, Join):
            self._outbox.rule(self._lobby.join(message, source, now_s), message.token)
        elif isinstance(message, Result):
            self._lobby.leave(message)
            self._outbox.rule(Ruling.RESULT_NOTED, message.token)
        else:
            raise ProtocolError("a message that does not belong in the lobby")

    def _serve(
        self, broadcast: Broadcast, message: Message, arrival_s: float, now_s: float
    ) -> None:
        if not isinstance(message, Join | Report | Result):
            raise ProtocolError("a sender's message")
        member = self._lobby.members.get(message.token)
        if member and member.status is Status.ACTIVE:
            member.last_heard_s = now_s
            if isinstance(message, Report):
                broadcast.receive_report(member, message, arrival_s)
            elif isinstance(message, Result):
                broadcast.receive_result(member, message)
        if isinstance(message, Result):
            self._outbox.rule(Ruling.RESULT_NOTED, message.token)
        elif member is None:
            require(isinstance(message, Join), "a report from a stranger")
            self._outbox.rule(Ruling.TOO_LATE, message.token)
        elif member.status is Status.DROPPED:
            self._outbox.rule(Ruling.DROPPED, message.token)
