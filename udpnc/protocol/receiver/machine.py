"""The receiver: listen for a sender, join it, take the stream, and say how it went.

    LISTENING -> WAITING <-> SUBSCRIBED -> LEAVING -> CLOSED

A sender that has no use for this receiver leads back to LISTENING. One that closes or falls silent
leads to CLOSED, with `failure` saying why; whatever was decoded by then can still be read.
"""

import math
from collections import deque
from enum import Enum, auto
from typing import ClassVar

from udpnc.coding.erasure import Emulator
from udpnc.errors import ProtocolError
from udpnc.protocol import tuning
from udpnc.protocol.endpoint import Arrivals, Event, Gathering, Peer, Transmit
from udpnc.protocol.mismatches import KeysDiffer, Mismatches
from udpnc.protocol.receiver.discovery import Contact, Discovery
from udpnc.protocol.receiver.events import SenderFound, SentAway
from udpnc.protocol.receiver.feedback import Feedback
from udpnc.protocol.receiver.requests import RequestWriter
from udpnc.protocol.receiver.screening import Screening
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.receiver.sorting import sort_leftovers
from udpnc.protocol.receiver.stream import InboundStream
from udpnc.protocol.receiver.subscribing import make_join, open_stream
from udpnc.protocol.retry import Retry
from udpnc.protocol.wire.fields import require
from udpnc.protocol.wire.from_receiver import KeyProblem, Outcome, Result
from udpnc.protocol.wire.from_sender import (
    Announce,
    Close,
    ContentType,
    Poll,
    Reply,
    ReplyCode,
    RequestAck,
    Welcome,
)
from udpnc.protocol.wire.header import HEADER_BYTES, SEALED_BIT, Kind, read_session
from udpnc.protocol.wire.messages import Message, decode_message, encode_message

_UNANSWERED_S = 3.0
# Several JOINs have gone by then.
_UNHEARD_S = 0.25
# A longer one is an outage, or this process was stopped.
_MAX_ANNOUNCE_GAP_S = 2.5
# Time for several RESULTs, where no answer can arrive.
_LAST_WORD_S = 0.3
# A large group ends all at once, and the sender needs a while to answer it.
_CROWD_RETRY_S = 0.05
# Three keepalives, each of which draws a reply.
_STANDBY_S = 3 * tuning.KEEPALIVE_S


class _Phase(Enum):
    LISTENING = auto()
    WAITING = auto()
    SUBSCRIBED = auto()
    LEAVING = auto()
    CLOSED = auto()


class Receiver:
    INVITED_BY: ClassVar[Kind] = Kind.ANNOUNCE

    def __init__(
        self,
        settings: ReceiverSettings,
        now_s: float,
        emulator: Emulator | None = None,
        discovery: Discovery | None = None,
        events: deque[Event] | None = None,
    ) -> None:
        self.events: deque[Event] = deque() if events is None else events
        self._contact: Contact | None = None
        self.stream: InboundStream | None = None
        """Each subscription brings a new one, whose stream starts at a frame."""
        self._feedback = Feedback(emulator)
        self._requests = RequestWriter(settings.token)
        self._mismatches = Mismatches(self.events)
        self.failure: str | None = None
        self.ignored_datagrams = 0
        self.has_shown_token = self._is_answer_overdue = False
        self._settings = settings
        self._token = settings.token
        self._phase = _Phase.LISTENING
        self._discovery = discovery or Discovery()
        self._deadline_s = now_s + settings.wait_s
        self._only_announced_since_s = math.inf
        self._screening = Screening(settings, self._discovery, self.events)
        self._result: Result | None = None
        self._retry = Retry(math.inf)

    @property
    def closed(self) -> bool:
        return self._phase is _Phase.CLOSED

    @property
    def session(self) -> int | None:
        return self._contact.session if self._contact else None

    @property
    def is_free(self) -> bool:
        """No sender has taken it on."""
        return self._phase is _Phase.LISTENING or (
            self._phase is _Phase.WAITING and not self.is_answered
        )

    @property
    def sender_name(self) -> str | None:
        return self._contact.name if self._contact else None

    @property
    def is_answered(self) -> bool:
        """The sender has heard us."""
        return bool(self._contact and self._contact.answered)

    @property
    def was_unheard(self) -> bool:
        """The sender had time to answer, and never did."""
        return self._is_answer_overdue and not self.is_answered

    @property
    def stands_by(self) -> bool:
        """It needs no multicast for now."""
        contact = self._contact
        return self._phase is _Phase.WAITING and bool(contact and contact.standby_until_s)

    @property
    def key_mismatch(self) -> KeysDiffer | None:
        return self._mismatches.latest

    @property
    def has_heard_other_content(self) -> bool:
        return self._screening.has_heard_other_content

    @property
    def loss(self) -> float:
        return self._feedback.erased_slots / max(self._feedback.slots, 1)

    @property
    def decoding_delay(self) -> int:
        return self._feedback.decoding_delay

    @property
    def is_requesting(self) -> bool:
        """The sender has yet to confirm all of a request."""
        return not self._requests.is_idle and not self.closed

    def request(self, data: bytes, now_s: float) -> None:
        """Tell the sender's application something. It replaces one that has not begun to leave."""
        self._requests.write(data, now_s)

    def note_missed(self, missed: int) -> None:
        """All the bytes or messages of a live stream that were skipped so far."""
        self._feedback.missed = missed

    def stay_away_until(self, time_s: float) -> None:
        """The receivers that follow this one in its process are not to join its sender sooner."""
        if self._contact:
            self._discovery.note_end(self._contact, time_s)

    def free_window(self) -> None:
        """At the end. It is tens of megabytes, which must not wait for a rare full collection."""
        self.stream = None

    def silent_s(self, now_s: float) -> float:
        """How long the sender that it has joined has not been heard."""
        return now_s - self._deadline_s + self._settings.timeout_s

    @property
    def gathering(self) -> Gathering:
        if stream := self._subscribed:
            # A message is wanted the moment that it is here.
            return (
                Gathering()
                if self._settings.content_type is ContentType.MESSAGES
                else stream.gathering
            )
        # Data for others may be streaming past.
        return Gathering(0.0 if self._phase is _Phase.LEAVING else tuning.IDLE_GATHER_S)

    def leave(self, outcome: Outcome, reason: str, now_s: float) -> None:
        """Tell the sender how it ended. `closed` follows once it has answered, or gone silent."""
        if self._phase is _Phase.LISTENING:
            self._phase = _Phase.CLOSED
        elif self._phase in (_Phase.WAITING, _Phase.SUBSCRIBED):
            feedback = self._feedback
            counts = (feedback.slots, feedback.erased_slots, feedback.decoding_delay)
            self._result = Result(self._token, outcome, *counts, reason, feedback.missed)
            in_crowd = self.stream and self.stream.brief_reports
            gap_s = _CROWD_RETRY_S if in_crowd else tuning.FIRST_RETRY_S
            self._phase, self._retry = _Phase.LEAVING, Retry(now_s, gap_s)
            self._hear_sender(now_s)

    def make_way(self) -> None:
        """Leave without a word, so that the sender waits for the next receiver with this id."""
        self._phase = _Phase.CLOSED

    def hear_mismatch(self, problem: KeyProblem, session: int, peer: Peer, now_s: float) -> None:
        if not self.stream:
            self._mismatches.complain(problem, session, peer, now_s)

    def receive(self, arrivals: Arrivals, now_s: float) -> None:
        if (stream := self._subscribed) and stream.receive_run(arrivals):
            self._hear_sender(now_s)
            return
        taken = stream.receive_data(arrivals) if stream else None
        left = sort_leftovers(arrivals, taken, None if self.closed else self.session)
        if left.own_data_count or (taken is not None and taken.any()):
            self._hear_sender(now_s)
        self.ignored_datagrams += left.data_count - (0 if stream else left.own_data_count)
        for row in left.control_rows:
            self._receive_control(arrivals, row, now_s)

    def tick(self, now_s: float) -> None:
        contact, timeout_s = self._contact, self._settings.timeout_s
        if self.closed:
            return
        # While it waits, it wakes at least for every JOIN.
        self._is_answer_overdue = bool(contact and now_s > contact.found_s + _UNHEARD_S)
        if contact and contact.standby_until_s and now_s >= contact.standby_until_s:
            contact.standby_until_s = None
        if now_s >= self._deadline_s:
            if contact:
                self._close(f"the sender {contact.name} was silent for {timeout_s:g} s")
            else:
                self._close(f"found no sender to join within {self._settings.wait_s:g} s")
        elif contact and not contact.answered and now_s > contact.found_s + timeout_s:
            self._close(f"the sender {contact.name} did not answer for {timeout_s:g} s")

    def next_transmit(self, now_s: float) -> Transmit | None:
        if complaint := self._mismatches.take_complaint():
            return complaint
        if (
            self._contact
            and not self.closed
            and (message := self._next_message(self._contact, now_s))
        ):
            datagram = encode_message(self._contact.session, message)
            return Transmit.single(datagram, (self._contact.peer.route,))
        return None

    def timer_s(self) -> float:
        if self.closed:
            return math.inf
        if stream := self._subscribed:
            return min(self._deadline_s, stream.keepalive_s, self._requests.retry.due_s)
        return min(self._deadline_s, self._retry.due_s) if self._contact else self._deadline_s

    @property
    def _subscribed(self) -> InboundStream | None:
        return self.stream if self._phase is _Phase.SUBSCRIBED else None

    def _next_message(self, contact: Contact, now_s: float) -> Message | None:
        if stream := self._subscribed:
            if stream.report_due or now_s >= stream.keepalive_s:
                return stream.report(now_s, contact.changed_buffer_datagrams)
            return self._requests.next_part(now_s)
        if not self._retry.fire(now_s):
            return None
        return self._result or make_join(self._settings, contact.peer, self.stream)

    def _hear_sender(self, now_s: float) -> None:
        self._only_announced_since_s = math.inf
        if not self.failure:
            self._deadline_s = now_s + self._settings.timeout_s

    def _hear_announcement(self, contact: Contact, now_s: float) -> None:
        """It may come by another way, such as IPv6, while the stream gets through no more."""
        since_s, stream = min(self._only_announced_since_s, now_s), self._subscribed
        since_s = now_s if self.silent_s(now_s) > _MAX_ANNOUNCE_GAP_S else since_s
        self._hear_sender(now_s)
        # While it is storing, it may have all that it needs.
        if stream and (stream.is_live or not stream.readable_bytes):
            self._only_announced_since_s = since_s
            if now_s > since_s + self._settings.timeout_s:
                self._leave_unreached(contact, now_s)

    def _leave_unreached(self, contact: Contact, now_s: float) -> None:
        """The sender still hears us, and would otherwise wait."""
        timeout_s = self._settings.timeout_s
        self.failure = (
            f"the calls of the sender {contact.name} arrive, but its stream has not for "
            f"{timeout_s:g} s; check for a switch that snoops IGMP without a querier, or send "
            "with --broadcast"
        )
        self.leave(Outcome.FAILED, self.failure, now_s)
        self._deadline_s = now_s + _LAST_WORD_S

    def _close(self, failure: str) -> None:
        if self._phase is not _Phase.LEAVING:
            self.failure = failure
        self._phase = _Phase.CLOSED

    def _receive_control(self, arrivals: Arrivals, row: int, now_s: float) -> None:
        datagram = arrivals.rows[row, : arrivals.lengths[row]].tobytes()
        sealed_session = read_session(datagram, Kind.ANNOUNCE | SEALED_BIT)
        if sealed_session is not None and len(datagram) > HEADER_BYTES:
            problem = KeyProblem.RECEIVER_HAS_NONE
            self.hear_mismatch(problem, sealed_session, arrivals.source(row), now_s)
        try:
            session, message = decode_message(datagram)
            if self.closed:
                return
            if self._contact and session == self._contact.session:
                if isinstance(message, Announce):
                    self._contact.hear_again(arrivals.source(row), now_s)
                    self._hear_announcement(self._contact, now_s)
                else:
                    self._hear_sender(now_s)
                    self._obey(self._contact, message, now_s)
            elif self._contact and not self._is_unanswered(self._contact, now_s):
                raise ProtocolError("another transfer")
            elif isinstance(message, Announce):
                self._consider(session, message, arrivals.source(row), now_s)
        except ProtocolError:
            self.ignored_datagrams += 1
            self._screening.note_unreadable(datagram)

    def _is_unanswered(self, contact: Contact, now_s: float) -> bool:
        """Then it may be a recording, or unable to hear us, and another sender is a better bet."""
        overdue = not contact.answered and now_s > contact.found_s + _UNANSWERED_S
        return overdue and self._phase is _Phase.WAITING

    def _consider(self, session: int, announce: Announce, peer: Peer, now_s: float) -> None:
        contact = Contact(session, announce.sender_name, peer, now_s, announce.revision)
        if self._screening.accepts(announce, contact):
            self._contact, self._phase = contact, _Phase.WAITING
            self._retry, self.has_shown_token = Retry(contact.found_s), True
            self._hear_sender(contact.found_s)
            self.events.append(SenderFound(contact.name, contact.peer.host))

    def _listen_again(self, contact: Contact, now_s: float) -> None:
        self._discovery.shun(contact)
        self._contact, self._phase = None, _Phase.LISTENING
        self._deadline_s = now_s + self._settings.wait_s

    def _obey(self, contact: Contact, message: Message, now_s: float) -> None:
        never_subscribed = self._phase is _Phase.WAITING and not self.stream
        match message:
            case Welcome() if self._token in message.subscriptions:
                contact.answered = True
                self._subscribe(contact, message)
            case Poll() if stream := self._subscribed:
                stream.receive_poll(message)
            case RequestAck() if self._token in message.parts:
                self._requests.confirm(message.parts[self._token], now_s)
            case Reply() if self._token in message.tokens:
                contact.answered = True
                self._follow(contact, message.code, never_subscribed, now_s)
            case Close(reason="") if never_subscribed:
                self._listen_again(contact, now_s)
            case Close():
                reason = message.reason or "it had given up on this receiver"
                self._close(f"the sender {contact.name} left: {reason}")
            case _:
                require(isinstance(message, Welcome | Poll | RequestAck | Reply), "not a sender's")

    def _subscribe(self, contact: Contact, welcome: Welcome) -> None:
        if self._phase is _Phase.LEAVING:
            return
        if stream := open_stream(self._settings, contact, welcome, self.stream, self._feedback):
            self.stream, self._phase, contact.standby_until_s = stream, _Phase.SUBSCRIBED, None
        elif self.stream:
            self.stream.asked = True

    def _follow(
        self, contact: Contact, code: ReplyCode, never_subscribed: bool, now_s: float
    ) -> None:
        match code:
            case ReplyCode.ADMITTED | ReplyCode.STAND_BY if self._phase is _Phase.WAITING:
                self._retry = Retry(now_s + tuning.KEEPALIVE_S)
                contact.standby_until_s = now_s + _STANDBY_S if code is ReplyCode.STAND_BY else None
            case ReplyCode.SET_ASIDE if self._subscribed:
                self._phase, self._retry = _Phase.WAITING, Retry(now_s)
                # There is no later turn in a live stream, and what it skips is told of.
                if not (self.stream and self.stream.is_live):
                    self.events.append(SentAway(code))
            case ReplyCode.GROUP_FULL | ReplyCode.ALREADY_SERVED if never_subscribed:
                self._listen_again(contact, now_s)
                self.events.append(SentAway(code))
            case ReplyCode.NO_REPLAY if never_subscribed:
                self._discovery.shun(contact)
                what = "a pipe" if self._settings.content_type is ContentType.FILES else "messages"
                self._close(
                    f"the sender {contact.name} has begun sending {what}, which it cannot replay; "
                    "start every receiver before the sender"
                )
            case ReplyCode.DROPPED:
                self._close(f"the sender {contact.name} gave up on this receiver")
            case ReplyCode.RESULT_ACK if self._phase is _Phase.LEAVING:
                self._phase = _Phase.CLOSED
