"""The sender of a live stream. It carries on, whoever listens, until its source ends."""

import math

from udpnc.protocol.sender.group.member import Member
from udpnc.protocol.sender.live.membership import LiveMembership
from udpnc.protocol.sender.live.stream import LiveStream
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.wire.from_sender import ReplyCode

# Time for four announcements, so that those who were listening already get the first byte.
_HEAD_START_S = 0.1


class LiveSender(Sender):
    MEMBERSHIP = LiveMembership
    _membership: LiveMembership

    def __init__(self, settings: SenderSettings, now_s: float) -> None:
        super().__init__(settings, now_s)
        self.source_has_ended = False
        self.waits = bool(settings.expected_receivers or settings.expected_names or settings.wait_s)
        self._starts_s = math.inf if self.waits else now_s + _HEAD_START_S
        self._has_started = False

    @property
    def has_started(self) -> bool:
        return self._has_started

    @property
    def outlet(self) -> LiveStream | None:
        """None while nobody listens."""
        stream = self._membership.stream
        return stream if stream and stream.subscribers and not self.closing else None

    @property
    def members(self) -> list[Member]:
        return list((self._membership.departed | self._roster.members).values())

    @property
    def unlisted_counts(self) -> tuple[int, int]:
        """How many ended too long ago to be among `members`, and how many of those were ok."""
        return self._membership.unlisted_count, self._membership.unlisted_ok_count

    def tick(self, now_s: float) -> None:
        if not self._has_started and not self.closing:
            all_are_here = bool(self._roster.members) and now_s >= self.join_period.ends_s
            self._has_started = all_are_here or now_s >= self._starts_s
        if not self._has_started:
            super().tick(now_s)
        elif not self.closing:
            self._membership.tick(now_s)
            if self.source_has_ended and self._membership.finished:
                self._start_closing(now_s)
            elif self._announce_retry.fire(now_s):
                self._outbox.put(self._announce)

    def timer_s(self) -> float:
        if self._has_started and not self.closing:
            return min(self._announce_retry.due_s, self._membership.timer_s())
        return min(super().timer_s(), math.inf if self.closing else self._starts_s)

    @property
    def _answer_to_stranger(self) -> ReplyCode:
        """It may have been dropped while it was frozen, and then joins again."""
        return ReplyCode.SET_ASIDE

    def _forget_the_superseded(self, now_s: float) -> None:
        """Later on, a host that has restarted has missed something, which must not be forgotten."""
        if not self._has_started:
            super()._forget_the_superseded(now_s)
