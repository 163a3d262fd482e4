"""Subscribes the members to a stream, and sets aside those that hinder it.

A member that was set aside is subscribed again after a while, and at the latest when all
the others have ended: then a new stream starts, with sizes and a rate that suit those left.
"""

from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING

from udpnc.coding.encoder.scheduler import Tally
from udpnc.protocol import tuning
from udpnc.protocol.endpoint import Event
from udpnc.protocol.sender.events import (
    NarrowPathFound,
    PolicerFound,
    ReceiverSetAside,
    StreamStarted,
)
from udpnc.protocol.sender.group.member import Member, Status
from udpnc.protocol.sender.group.roster import Roster
from udpnc.protocol.sender.group.stragglers import CHECK_GAP_S, Hindrance, Stragglers
from udpnc.protocol.sender.outbox import Outbox
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.tuning import SlowPolicy
from udpnc.protocol.wire.from_receiver import Report
from udpnc.protocol.wire.from_sender import ContentType, ReplyCode
from udpnc.protocol.wire.limits import MAX_WINDOW_PACKETS

if TYPE_CHECKING:
    from udpnc.protocol.sender.stream.stream import OutboundStream

# Each try of a slow member costs the others about half a second. This wait, which doubles every
# time, keeps that to a tenth of their time, and still lets a member back in after a hiccup.
_SET_ASIDE_S = 5.0
# A link seldom gets faster, and each try floods its port.
_SLOW_LINK_SET_ASIDE_S = 20.0
# A check goes through all members, and those of a large group report seldom.
_CHECK_S_PER_MEMBER = 0.00025


class Membership:
    @staticmethod
    def load_stream_type() -> "type[OutboundStream]":
        """Coding and rate control are loaded only when receivers have been called."""
        from udpnc.protocol.sender.stream.stream import OutboundStream

        return OutboundStream

    def __init__(
        self, settings: SenderSettings, roster: Roster, outbox: Outbox, events: deque[Event]
    ) -> None:
        self.stream: OutboundStream | None = None
        self.tally = Tally()
        self.finished = False
        self._settings = settings
        self._roster = roster
        self._outbox = outbox
        self._events = events
        self._stragglers: Stragglers | None = None
        self._check_s = 0.0
        self._has_told_of_policer = False
        self._has_news = True
        # Those set aside for silence, with the time. They stay so until they speak again.
        self._silent: dict[Member, float] = {}
        # Those that were given a smaller size, until they hear it.
        self._narrowed: dict[Member, None] = {}
        can_catch_up = settings.replayable and not settings.lockstep
        waits = settings.slow is SlowPolicy.WAIT
        self._waits = waits or (settings.slow is SlowPolicy.CATCH_UP and not can_catch_up)

    def unsubscribe(self, member: Member) -> None:
        if self.stream:
            self.stream.remove(member)
        self._has_news = True

    def can_start_over(self, member: Member) -> bool:
        """Whether another subscription would be of any use to it."""
        is_messages = self._settings.content_type is ContentType.MESSAGES
        return self._settings.replayable or (is_messages and member.join.takes_messages_again)

    def notice_arrival(self) -> None:
        self._has_news = True

    def drop(self, member: Member, reason: str) -> None:
        member.status, member.reason = Status.DROPPED, reason
        self.unsubscribe(member)
        self._roster.note_end(member)
        self._outbox.reply(ReplyCode.DROPPED, member.join.token)

    def receive_report(self, member: Member, report: Report, arrival_s: float) -> None:
        if member.subscription is None:
            self._outbox.reply(ReplyCode.SET_ASIDE, member.join.token)
        elif report.epoch == member.epoch and self.stream and self._stragglers:
            self.stream.receive_report(member.subscription.number, report, arrival_s)
            self._stragglers.speed_test.observe(member.subscription.number)

    def tick(self, now_s: float) -> None:
        self._try_smaller_datagrams(now_s)
        if now_s >= self._check_s:
            gap_s = min(_CHECK_S_PER_MEMBER * len(self._roster.members), tuning.HEARTBEAT_S)
            self._check_s = now_s + max(CHECK_GAP_S, gap_s)
            self._drop_the_unwell(now_s)
            self._set_stragglers_aside(now_s)
            if self.stream:
                self.stream.review_solver()
                self._tell_of_policer(self.stream)
            self._has_news = True
        if self._has_news:
            self._has_news = False
            self._tell_of_narrow_paths()
            self._subscribe_the_waiting(now_s)
        if self.stream:
            self.stream.tick(now_s)

    def timer_s(self) -> float:
        if self.stream and self.stream.subscribers:
            return min(self._check_s, self.stream.timer_s())
        return self._check_s

    def _tell_of_policer(self, stream: "OutboundStream") -> None:
        if not self._has_told_of_policer and (bits_per_s := stream.flow.policed_bits_per_s):
            self._has_told_of_policer = True
            self._events.append(PolicerFound(bits_per_s))

    def _waiting(self) -> list[Member]:
        return [
            member
            for member in self._roster.active()
            if member.subscription is None and member.last_heard_s > self._silent.get(member, -1)
        ]

    def _subscribe_the_waiting(self, now_s: float) -> None:
        self.finished = not any(self._roster.active())
        waiting = self._waiting()
        if self.stream and self.stream.subscribers:
            # Messages cannot be taken up midway.
            for member in waiting if self._settings.replayable else ():
                if now_s >= member.set_aside_until_s and self.stream.fits(member):
                    self.stream.add(member, now_s)
        elif waiting:
            self._start_stream(waiting, now_s)
            self._events.append(StreamStarted(len(waiting)))

    def _start_stream(self, members: list[Member], now_s: float) -> None:
        settings = self._settings
        if self.stream:
            # A member that missed being set aside must not take these packets for its own.
            first_packet = self.stream.needs.head + MAX_WINDOW_PACKETS
            settings = replace(settings, first_packet=first_packet)
        self.stream = self.load_stream_type()(settings, members, self.tally, self._outbox, now_s)
        self._stragglers = Stragglers(self.stream)

    def _try_smaller_datagrams(self, now_s: float) -> None:
        """For all if little is lost by starting again; otherwise for the deaf, afterwards."""
        stream = self.stream
        if not stream or not stream.deafness.deaf:
            return
        if not (smaller_bytes := stream.deafness.smaller_datagram_bytes):
            return
        restarts = stream.holds_only_padding
        deaf = [
            each for each in stream.deafness.deaf.values() if restarts or self.can_start_over(each)
        ]
        for member in deaf:
            member.path_datagram_bytes, self._narrowed[member] = smaller_bytes, None
            is_early = member.start.slot == stream.first_slot and not member.has_heard
            restarts |= is_early and self._settings.replayable
        if deaf and restarts:
            members = list(stream.subscribers.values())
            for member in members:
                self.unsubscribe(member)
            self._start_stream(members, now_s)
        else:
            for member in deaf:
                self._set_aside(member, Hindrance.NARROW_PATH, now_s)

    def _tell_of_narrow_paths(self) -> None:
        """Only once the smaller size has helped, so that it is said once, and is true."""
        for member in list(self._narrowed):
            if member.status is Status.OK or (member.subscription and member.has_heard):
                del self._narrowed[member]
                self._events.append(NarrowPathFound(member, member.datagram_bytes))

    def _set_stragglers_aside(self, now_s: float) -> None:
        if self._waits or not self._stragglers:
            return
        for member, hindrance in self._stragglers.check(bool(self._waiting()), now_s).items():
            if self._settings.slow is SlowPolicy.DROP:
                self.drop(member, hindrance.value)
            else:
                self._set_aside(member, hindrance, now_s)

    def _set_aside(self, member: Member, hindrance: Hindrance, now_s: float) -> None:
        wait_s = _SET_ASIDE_S
        if hindrance is Hindrance.FROZEN:
            self._silent[member] = now_s
            wait_s *= bool(member.times_set_aside)
        elif hindrance is Hindrance.SLOW_LINK:
            member.may_stand_by, wait_s = True, _SLOW_LINK_SET_ASIDE_S
        member.set_aside_until_s = now_s + wait_s * 2**member.times_set_aside
        member.times_set_aside += 1
        # It may be subscribed again before a new JOIN says so.
        if member.has_heard:
            member.join = member.join._replace(holds_nothing=False)
        self.unsubscribe(member)
        self._events.append(ReceiverSetAside(member, hindrance.value))
        self._outbox.reply(ReplyCode.SET_ASIDE, member.join.token)

    def _drop_the_unwell(self, now_s: float) -> None:
        timeout_s = self._settings.timeout_s
        for member in self._roster.active():
            if trouble := member.trouble(now_s, timeout_s):
                self.drop(member, trouble)
        if stream := self.stream:
            for member, since_welcome_s in list(stream.unwelcomed.items()):
                if now_s - since_welcome_s > timeout_s + CHECK_GAP_S:
                    self.drop(member, f"it asks to join, but never reported in {timeout_s:g} s")
            self._drop_the_stuck(stream, timeout_s * tuning.STUCK_TIMEOUTS, now_s)

    def _drop_the_stuck(self, stream: "OutboundStream", patience_s: float, now_s: float) -> None:
        needs = stream.needs
        if not (needs.window_full or stream.window.awaits_members):
            stream.last_progress_s = now_s
        elif now_s - stream.last_progress_s > patience_s:
            stream.last_progress_s, base = now_s, needs.base
            for number, member in list(stream.subscribers.items()):
                if needs.released_packet[number] == base:
                    reason = f"it answers, but stored nothing for {patience_s:g} s; check its disk"
                    self.drop(member, reason)
