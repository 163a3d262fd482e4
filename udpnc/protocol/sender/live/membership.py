"""Members of a live stream come and go. One that was away gets a new subscription, from then on."""

from collections import deque

from udpnc.protocol.endpoint import Event
from udpnc.protocol.sender.events import ReceiverSkipped
from udpnc.protocol.sender.group.member import ErasedRun, Member, Status
from udpnc.protocol.sender.group.membership import Membership
from udpnc.protocol.sender.group.roster import Roster
from udpnc.protocol.sender.live.stream import LiveStream
from udpnc.protocol.sender.outbox import Outbox
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.wire.from_receiver import Report

# Of those that have ended, the latest are listed, and the rest only counted.
MAX_LISTED_DEPARTURES = 1000
_SKIP_NOTICE_GAP_S = 5.0


class LiveMembership(Membership):
    stream: LiveStream | None

    @staticmethod
    def load_stream_type() -> type[LiveStream]:
        return LiveStream

    def __init__(
        self, settings: SenderSettings, roster: Roster, outbox: Outbox, events: deque[Event]
    ) -> None:
        super().__init__(settings, roster, outbox, events)
        self.departed: dict[int, Member] = {}
        """By token, in the order that they ended."""
        self.unlisted_count = self.unlisted_ok_count = 0
        self._skip_told_s: dict[Member, float] = {}

    def receive_report(self, member: Member, report: Report, arrival_s: float) -> None:
        if report.missed > member.missed:
            member.missed = report.missed
            if arrival_s >= self._skip_told_s.get(member, arrival_s):
                self._skip_told_s[member] = arrival_s + _SKIP_NOTICE_GAP_S
                self._events.append(ReceiverSkipped(member))
        super().receive_report(member, report, arrival_s)

    def tick(self, now_s: float) -> None:
        for member in self.stream.out_of_reach() if self.stream else ():
            self._silent[member] = now_s
            self.unsubscribe(member)
        super().tick(now_s)

    def _drop_the_unwell(self, now_s: float) -> None:
        """One that is only silent is not told, so that it can join again when it wakes."""
        timeout_s = self._settings.timeout_s
        for member in self._roster.active():
            if now_s - member.last_heard_s > timeout_s:
                member.status, member.reason = (
                    Status.DROPPED,
                    member.trouble(now_s, timeout_s) or "",
                )
                self.unsubscribe(member)
                self._roster.note_end(member)
                self._retire(member, for_good=False)
        super()._drop_the_unwell(now_s)

    def _subscribe_the_waiting(self, now_s: float) -> None:
        for token, member in list(self._roster.members.items()):
            self.departed.pop(token, None)
            if member.status is not Status.ACTIVE:
                self._retire(member, for_good=True)
        super()._subscribe_the_waiting(now_s)

    def _retire(self, member: Member, for_good: bool) -> None:
        self._roster.retire(member, for_good)
        self._silent.pop(member, None)
        self._skip_told_s.pop(member, None)
        self._narrowed.pop(member, None)
        self.departed[member.join.token] = member
        if len(self.departed) > MAX_LISTED_DEPARTURES:
            oldest = self.departed.pop(next(iter(self.departed)))
            self.unlisted_count += 1
            self.unlisted_ok_count += oldest.status is Status.OK

    def _start_stream(self, members: list[Member], now_s: float) -> None:
        if self.stream:
            self.stream.window.free_window()
        super()._start_stream(members, now_s)

    def _try_smaller_datagrams(self, now_s: float) -> None:
        """Packets are cut shorter from now on."""
        while (stream := self.stream) and stream.narrow_paths.found:
            member, smaller_bytes = stream.narrow_paths.found.popitem()
            member.path_datagram_bytes, self._narrowed[member] = smaller_bytes, None
            member.has_heard, member.erased_run = False, ErasedRun()
            stream.fit_packets()

    def _set_stragglers_aside(self, now_s: float) -> None:
        """They skip ahead instead."""
