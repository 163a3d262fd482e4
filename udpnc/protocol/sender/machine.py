"""The sender: gather receivers, have a `Membership` serve them, and say goodbye."""

import math
from collections import deque
from collections.abc import Hashable
from typing import TYPE_CHECKING, ClassVar

from udpnc.coding.encoder.scheduler import Tally
from udpnc.errors import ProtocolError
from udpnc.protocol import tuning
from udpnc.protocol.endpoint import Arrivals, Event, Gathering, Peer, Transmit
from udpnc.protocol.mismatches import KeysDiffer, Mismatches
from udpnc.protocol.retry import Retry
from udpnc.protocol.sender.group.member import Member, Status
from udpnc.protocol.sender.group.membership import Membership
from udpnc.protocol.sender.group.roster import Roster
from udpnc.protocol.sender.group.waiting import JoinPeriod, Lingering
from udpnc.protocol.sender.outbox import Outbox
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.sender.stream.writer import StreamWriter
from udpnc.protocol.wire.fields import Reader, require
from udpnc.protocol.wire.from_receiver import Join, Mismatch, Report, Request, Result
from udpnc.protocol.wire.from_sender import Announce, Close, Reply, ReplyCode
from udpnc.protocol.wire.header import HEADER_BYTES, Kind, pack_header
from udpnc.protocol.wire.limits import MAX_CONTROL_BYTES, MAX_RECEIVERS
from udpnc.protocol.wire.messages import decode_message, encode_message

if TYPE_CHECKING:
    from udpnc.protocol.sender.stream.stream import OutboundStream

# A receiver that starts after the sender waits this long at most to hear of it.
_ANNOUNCE_GAP_S = 0.1
# Once it has started, a network without receivers is called less often.
_QUIET_ROUTE_GAP_S = 1.0
_MAX_ROUTES = 2 * MAX_RECEIVERS
_NO_DRY_RUN = "its udpnc is too old for a dry run, so it was left alone; upgrade it"


class Sender:
    MEMBERSHIP: ClassVar[type[Membership]] = Membership
    gathering = Gathering()

    def __init__(self, settings: SenderSettings, now_s: float) -> None:
        self.events: deque[Event] = deque()
        self._roster = Roster(settings.expected_names, self.events)
        self._mismatches = Mismatches(self.events)
        self.failure: str | None = None
        self.gave_up_waiting = False
        self.ignored_datagrams = 0
        self.request_count = 0
        """Goes up when a member's request may have become whole."""
        self._settings = settings
        self._outbox = Outbox()
        self._report_header = pack_header(Kind.REPORT, settings.session)
        self.join_period = JoinPeriod(settings, self._roster, now_s)
        self.lingering = Lingering(settings, self._roster)
        self._membership = self.MEMBERSHIP(settings, self._roster, self._outbox, self.events)
        gap_s = tuning.STANDING_GAP_S if settings.revision else _ANNOUNCE_GAP_S
        self._announce = Announce(
            settings.name, settings.content_type, settings.revision, settings.top_names
        )
        self._announce_retry = Retry(now_s, max_gap_s=gap_s)
        self._goodbye_retry: Retry | None = None
        self._routes: dict[Hashable, None] = {}
        """Those on which a receiver has spoken."""
        self._call_everywhere_s = now_s
        self._goodbyes_left = tuning.GOODBYE_COPIES

    @property
    def members(self) -> list[Member]:
        return list(self._roster.members.values())

    @property
    def stream(self) -> "OutboundStream | None":
        """None until the join period ends. A later one may take its place."""
        return self._membership.stream

    @property
    def writer(self) -> StreamWriter | None:
        """The stream, for the application."""
        return self.stream

    @property
    def has_started(self) -> bool:
        """The wait for receivers is over."""
        return self.stream is not None

    @property
    def absent_names(self) -> list[str]:
        """Those expected that have not joined."""
        return self._roster.absent_names

    @property
    def key_mismatch(self) -> KeysDiffer | None:
        return self._mismatches.latest

    @property
    def tally(self) -> Tally:
        return self._membership.tally

    @property
    def closing(self) -> bool:
        return self._goodbye_retry is not None

    @property
    def closed(self) -> bool:
        return not self._goodbyes_left

    def load_stream(self) -> None:
        """Ahead of the first stream, which would otherwise wait for that."""
        self.MEMBERSHIP.load_stream_type()

    def drop(self, member: Member, reason: str) -> None:
        self._membership.drop(member, reason)

    def free_window(self) -> None:
        """At the end. It is tens of megabytes, which must not wait for a rare full collection."""
        if self.stream:
            self.stream.window.free_window()

    def abort(self, reason: str, now_s: float) -> None:
        """Give up, and tell the receivers why."""
        if not self.closing:
            self.failure = reason
            for member in self._roster.active():
                member.status = Status.ABORTED
            self._start_closing(now_s)

    def receive(self, arrivals: Arrivals, now_s: float) -> None:
        times_s = arrivals.times_s.tolist()
        for row, datagram in enumerate(arrivals.datagrams()):
            try:
                if self._take_report(datagram, times_s[row], now_s):
                    continue
                session, message = decode_message(datagram)
                require(session == self._settings.session, "another transfer")
                if isinstance(message, Mismatch):
                    self._mismatches.note(message.problem, arrivals.source(row).host, now_s)
                    continue
                if not isinstance(message, Join | Report | Result | Request):
                    raise ProtocolError("a sender's message")
                if self.closing:
                    continue
                if member := self._roster.members.get(message.token):
                    self._hear_member(member, message, arrivals, row, now_s)
                    continue
                self._note_route(peer := arrivals.source(row))
                if isinstance(message, Join):
                    self._outbox.reply(self._consider(message, peer, now_s), message.token)
                elif isinstance(message, Result):
                    self._outbox.reply(ReplyCode.RESULT_ACK, message.token)
                else:
                    self._outbox.reply(self._answer_to_stranger, message.token)
                    raise ProtocolError("a stranger's message")
            except ProtocolError:
                self.ignored_datagrams += 1

    def tick(self, now_s: float) -> None:
        if self.closing:
            return
        self._forget_the_superseded(now_s)
        if self.stream or (now_s >= self.join_period.ends_s and self._roster.members):
            self._membership.tick(now_s)
            if self._membership.finished:
                self._forget_the_superseded(now_s)
                if self.lingering.is_over(now_s):
                    self._start_closing(now_s)
                    return
        elif now_s >= self.join_period.ends_s:
            self.gave_up_waiting = True
            self.abort(f"no receiver joined within {self.join_period.wait_s:g} s", now_s)
            return
        if self._announce_retry.fire(now_s):
            self._outbox.put(self._announce)
            if not self.stream:
                self._forget_the_silent(now_s)

    def next_transmit(self, now_s: float) -> Transmit | None:
        message, routes = self._outbox.next_message() or (None, None)
        if message is None:
            if self._goodbye_retry is None:
                return self.stream.next_transmit(now_s) if self.stream else None
            if self.closed or not self._goodbye_retry.fire(now_s):
                return None
            self._goodbyes_left -= 1
            message = Close(self.failure or "")
            if not self.closed and (standby_routes := self._standby_routes()):
                self._outbox.put(message, standby_routes)
        datagram = encode_message(self._settings.session, message)
        if self.stream:
            self.stream.flow.pacer.spend(0, len(datagram), now_s)
        calls = isinstance(message, Announce) and now_s >= self._call_everywhere_s
        if calls and self.stream:
            self._call_everywhere_s = now_s + _QUIET_ROUTE_GAP_S
        everywhere = calls or isinstance(message, Close)
        return Transmit.single(datagram, routes or (None if everywhere else tuple(self._routes)))

    def timer_s(self) -> float:
        if self._goodbye_retry:
            return math.inf if self.closed else self._goodbye_retry.due_s
        own_s = self._membership.timer_s() if self.stream else self.join_period.ends_s
        return min(self._announce_retry.due_s, own_s)

    @property
    def _answer_to_stranger(self) -> ReplyCode:
        return ReplyCode.DROPPED

    def _take_report(self, datagram: bytes, arrival_s: float, now_s: float) -> bool:
        """If it is an active member's report, as nearly all are."""
        if not datagram.startswith(self._report_header) or len(datagram) > MAX_CONTROL_BYTES:
            return False
        report = Report.read(Reader(datagram, HEADER_BYTES))
        member = self._roster.members.get(report.token)
        if not member or member.status is not Status.ACTIVE:
            return False
        member.last_heard_s = now_s
        self._membership.receive_report(member, report, arrival_s)
        return True

    def _note_route(self, peer: Peer) -> None:
        if len(self._routes) < _MAX_ROUTES:
            self._routes[peer.route] = None
            if peer.better_route is not None:
                self._routes[peer.better_route] = None

    def _standby_routes(self) -> tuple[Hashable, ...]:
        routes = (member.standby_route for member in self.members)
        return tuple(route for route in routes if route is not None)

    def _forget_the_superseded(self, now_s: float) -> None:
        for member in self._roster.forget_the_superseded(now_s):
            self._membership.unsubscribe(member)

    def _start_closing(self, now_s: float) -> None:
        self._goodbye_retry = Retry(now_s, tuning.GOODBYE_GAP_S, tuning.GOODBYE_GAP_S)

    def _forget_the_silent(self, now_s: float) -> None:
        for member in self._roster.active():
            if trouble := member.trouble(now_s, tuning.JOIN_EXPIRY_S):
                member.status, member.reason = Status.DROPPED, trouble
                self._roster.note_end(member)
                self._roster.forget(member, for_good=False)

    def _consider(self, join: Join, peer: Peer, now_s: float) -> ReplyCode:
        if refusal := self._roster.refusal(join, peer):
            return refusal
        if self.stream and not self._settings.replayable:
            return ReplyCode.NO_REPLAY
        if self._settings.revision and not self._roster.members:
            self._announce_retry = Retry(now_s, _ANNOUNCE_GAP_S, _ANNOUNCE_GAP_S)
        member = self._roster.admit(join, peer, now_s)
        if self._settings.is_dry_run and not join.can_preview:
            # It goes on waiting, and listens for another sender when this one closes.
            member.status, member.reason = Status.FAILED, _NO_DRY_RUN
        self._forget_the_superseded(now_s)
        self._membership.notice_arrival()
        return ReplyCode.ADMITTED

    def _hear_member(
        self,
        member: Member,
        message: Join | Report | Result | Request,
        arrivals: Arrivals,
        row: int,
        now_s: float,
    ) -> None:
        token = message.token
        if isinstance(message, Result):
            self._outbox.reply(ReplyCode.RESULT_ACK, token)
        elif member.status is Status.DROPPED:
            self._outbox.reply(ReplyCode.DROPPED, token)
        elif member.reason is _NO_DRY_RUN:
            self._outbox.reply(ReplyCode.ADMITTED, token)
        if member.status is not Status.ACTIVE:
            return
        member.last_heard_s = now_s
        match message:
            case Request() if member.subscription:
                member.requests.receive(message, self._settings.max_request_bytes)
                self.request_count += message.last
                self._outbox.acknowledge_request(member)
            case Result():
                member.take_result(message)
                self._membership.unsubscribe(member)
                self._roster.note_end(member)
                if not self.stream:
                    self._roster.forget(member)
            case Join():
                self._hear_join_again(member, message, arrivals.source(row))

    def _hear_join_again(self, member: Member, join: Join, peer: Peer) -> None:
        membership = self._membership
        if member.subscription and join.epoch == member.epoch and membership.can_start_over(member):
            # It has given this subscription up, on hearing an old SET_ASIDE.
            membership.unsubscribe(member)
        if member.subscription is None:
            # The roster has filed it under its first receiver id.
            member.join, member.peer = join._replace(receiver_id=member.join.receiver_id), peer
            member.reported_buffer_datagrams = 0
            self._note_route(peer)
            if member.standby_route is not None:
                self._outbox.put(Reply(ReplyCode.STAND_BY, (join.token,)), (member.standby_route,))
                return
        self._outbox.reply(ReplyCode.ADMITTED, join.token)
