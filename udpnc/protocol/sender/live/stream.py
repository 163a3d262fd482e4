"""A live stream to the members subscribed to it. The window moves on without those that lag."""

import math
from dataclasses import replace
from itertools import groupby

import numpy as np

from udpnc.coding.arrays import Bits
from udpnc.coding.encoder.live_needs import LiveNeeds
from udpnc.coding.encoder.live_scheduler import Choice, LiveScheduler
from udpnc.coding.encoder.rewards import Rewards
from udpnc.coding.encoder.scheduler import Tally
from udpnc.coding.solvers.catalogue import greedy
from udpnc.protocol.sender.group.member import Member
from udpnc.protocol.sender.live.flow import LiveFlow
from udpnc.protocol.sender.live.narrow_paths import NarrowPaths
from udpnc.protocol.sender.live.window import LiveWindow
from udpnc.protocol.sender.outbox import Outbox
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.sender.stream.stream import OutboundStream
from udpnc.protocol.wire.from_receiver import Report
from udpnc.protocol.wire.from_sender import LiveTerms, Poll, Start, Welcome
from udpnc.protocol.wire.header import Kind
from udpnc.protocol.wire.limits import MAX_EPOCH, MAX_FLIGHT_SLOTS
from udpnc.protocol.wire.live_data import LIVE_LAYOUT, MAX_HEADER_BYTES, LiveCodec, LiveSlot

# Beyond a few members, the whole group reports losses no more often than this.
_REPORTS_PER_S, _FREE_MEMBERS = 1500, 4
# A member that is silent for this long fills neither the flight nor the window.
_PATIENCE_S = 0.1
# After this long without data, a poll shows whether the last slot was lost.
_PAUSE_S = 0.003
# What waits to be sent. The rest stays with the source, where small writes gather.
_QUEUE_S, _LEAST_QUEUE_PACKETS, _MAX_QUEUE_PACKETS = 0.005, 16, 256
# A source that has kept the queue from emptying for this long is faster than the link.
_PRESSED_S = 0.1
_MAX_BATCH_SLOTS = 128
_TUNING_GAP_S = 0.05


class LiveStream(OutboundStream):
    """The application uses `put`, `finish`, and the properties before them."""

    needs: LiveNeeds
    scheduler: LiveScheduler
    window: LiveWindow
    flow: LiveFlow

    def __init__(
        self,
        settings: SenderSettings,
        members: list[Member],
        tally: Tally,
        outbox: Outbox,
        now_s: float,
    ) -> None:
        assert settings.live
        self.narrow_paths = NarrowPaths()
        self._live = settings.live
        self._codec = LiveCodec(settings.session)
        self._payload_bytes = LIVE_LAYOUT.payload_bytes
        self._last_packet: int | None = None
        self._latest_start_packet = 0
        self._backlog_since_s = math.inf
        self._is_flight_full = False
        self._tuned_s, self._tuned_head, self._packets_per_s = now_s, settings.first_packet, 0.0
        settings = replace(settings, adjust_layout=lambda _: LIVE_LAYOUT)
        super().__init__(settings, members, tally, outbox, now_s)
        self.poller.slack_s = _PAUSE_S

    @property
    def payload_bytes(self) -> int:
        return self._payload_bytes

    @property
    def next_packet(self) -> int:
        return self.scheduler.available

    @property
    def room_packets(self) -> int:
        needs = self.needs
        queue = min(max(self.flow.pacer.rate * _QUEUE_S, _LEAST_QUEUE_PACKETS), _MAX_QUEUE_PACKETS)
        end_packet = min(needs.head + int(queue), needs.base + needs.window_packets)
        return max(0, end_packet - self.next_packet)

    @property
    def lacks_end(self) -> bool:
        """Some subscriber starts after any packet that was the last."""
        return self._last_packet is None or self._last_packet < self._latest_start_packet

    def put(
        self, payload: bytes, position: int, priority: float = 1.0, expires_s: float = math.inf
    ) -> None:
        """One packet. `position` is the first that is due to a member who starts with it."""
        self.scheduler.describe(self.next_packet, priority, expires_s)
        self.window.put(payload, position)

    def finish(self) -> None:
        """The packet that was just put is the last, and is never given up."""
        self._last_packet = self.next_packet - 1
        self.await_members()

    def fits(self, member: Member) -> bool:
        return True

    def remove(self, member: Member) -> None:
        self.narrow_paths.forget(member)
        super().remove(member)

    def fit_packets(self) -> None:
        """Those put from now on suit every subscriber's path."""
        sizes = (each.datagram_bytes - MAX_HEADER_BYTES for each in self.subscribers.values())
        self._payload_bytes = min([LIVE_LAYOUT.payload_bytes, *sizes])

    def out_of_reach(self) -> list[Member]:
        """Those so far behind that no report could cover the slots since their last."""
        needs = self.needs
        least_slot = needs.next_slot - MAX_FLIGHT_SLOTS + 2 * _MAX_BATCH_SLOTS
        if needs.settled_slot >= least_slot:
            return []
        behind = np.flatnonzero(needs.active & (needs.reported_slot < least_slot))
        return [self.subscribers[number] for number in behind.tolist()]

    def receive_report(self, number: int, report: Report, arrival_s: float) -> None:
        reported_slot = self.needs.reported_slot.item(number)
        super().receive_report(number, report, arrival_s)
        if self.needs.reported_slot.item(number) > reported_slot:
            news = report.heard[reported_slot - report.first_slot :]
            self.narrow_paths.observe(self.subscribers[number], reported_slot, news)
        if not report.heard.all():
            self.scheduler.due_s = -math.inf

    def tick(self, now_s: float) -> None:
        super().tick(now_s)
        if self.subscribers:
            self._move_horizon(now_s)
            if now_s >= self._tuned_s + _TUNING_GAP_S:
                self._tune(now_s)

    def review_solver(self) -> None:
        """Pools are small, so `greedy` stays."""

    def timer_s(self) -> float:
        is_free = not (self._built or self._waiting_for_pacer or self._is_flight_full)
        return min(super().timer_s(), self.scheduler.due_s if is_free else math.inf)

    @property
    def _report_gap_s(self) -> float:
        return max(0, len(self.subscribers) - _FREE_MEMBERS) / _REPORTS_PER_S

    def _make_parts(
        self, settings: SenderSettings, members: int, rewards: Rewards, now_s: float
    ) -> tuple[LiveScheduler, LiveWindow, LiveFlow]:
        layout, solver = self.layout, settings.solver or greedy
        needs = LiveNeeds(members, layout.window_packets, settings.first_packet, self.first_slot)
        scheduler = LiveScheduler(needs, solver, layout.max_packets_per_slot, rewards)
        window = LiveWindow(settings.session, layout, scheduler, self._live)
        return (
            scheduler,
            window,
            LiveFlow(needs, settings, layout.datagram_bytes(Kind.CODED), now_s),
        )

    def _terms(self) -> Welcome:
        live = LiveTerms(self._settings.content_type, round(1000 * self._live.max_lag_s))
        return Welcome(self.layout, False, Start(0, 0, 0), {}, brief_reports=True, live=live)

    def _next_poll(self, now_s: float) -> Poll | None:
        poll = super()._next_poll(now_s)
        return poll and poll._replace(horizon_packet=self.needs.base)

    def _subscribe(self, member: Member, number: int, now_s: float) -> None:
        # Epochs wrap, and one that comes back after it was dropped has had some already.
        member.epoch = (member.epoch or member.join.epoch) % MAX_EPOCH
        super()._subscribe(member, number, now_s)
        self._latest_start_packet = member.start.packet

    def _note_change(self) -> None:
        super()._note_change()
        self.fit_packets()

    def _keeping_up(self, now_s: float) -> Bits:
        since_s = now_s - _PATIENCE_S - self._report_gap_s
        flags = np.zeros(len(self.needs.active), np.bool_)
        flags[[n for n, each in self.subscribers.items() if each.last_heard_s > since_s]] = True
        flags[self.scheduler.laggards + self.scheduler.overrun] = False
        return flags

    def _move_horizon(self, now_s: float) -> None:
        """Give up what is too old, and what only those that lag keep in a full window."""
        needs, sent_s = self.needs, self.scheduler.sent_s
        window, oldest_s = needs.window_packets, now_s - self._live.max_lag_s
        horizon = base = needs.base
        limit = needs.head if self._last_packet is None else min(needs.head, self._last_packet)
        while horizon < limit and sent_s.item(horizon % window) < oldest_s:
            horizon += 1
        wanted = self.next_packet + _MAX_QUEUE_PACKETS - window
        if wanted > horizon:
            released = needs.released_packet.min(where=self._keeping_up(now_s), initial=limit)
            horizon = max(horizon, min(wanted, int(released)))
        if horizon > base:
            needs.give_up(horizon)

    def _tune(self, now_s: float) -> None:
        needs, scheduler, control = self.needs, self.scheduler, self.flow.control
        packets_per_s = (needs.head - self._tuned_head) / (now_s - self._tuned_s)
        self._packets_per_s += (packets_per_s - self._packets_per_s) / 2
        self._tuned_s, self._tuned_head = now_s, needs.head
        scheduler.tune(self._packets_per_s, self._report_gap_s, self._live.max_lag_s)
        control.note_pressure(is_pressed := now_s > self._backlog_since_s + _PRESSED_S)
        scheduler.is_link_full = is_pressed or control.is_congested(now_s)
        # One that has nothing to report is quiet for longer than one that is waited for.
        least_slot = needs.next_slot - 4 * self.flow.spacing_slots
        current = np.flatnonzero(needs.active & (needs.reported_slot >= least_slot)).tolist()
        control.choose_leader({each: needs.recent_loss.item(each) for each in current})
        # Where others fill a member's link, repairs do help. So they go until they fill ours.
        overrun = set(control.overrun(needs.recent_loss))
        scheduler.overrun = list(
            overrun if scheduler.is_link_full else overrun & {*scheduler.overrun}
        )

    def _room_slots(self, now_s: float) -> int:
        needs, flight_slots = self.needs, self.flow.flight_slots
        unsettled = needs.next_slot - needs.settled_slot
        if unsettled + _MAX_BATCH_SLOTS <= flight_slots:
            return _MAX_BATCH_SLOTS
        least = needs.reported_slot.min(where=self._keeping_up(now_s), initial=needs.next_slot)
        room = min(int(least) + flight_slots - needs.next_slot, MAX_FLIGHT_SLOTS - unsettled)
        return min(max(room, 0), _MAX_BATCH_SLOTS)

    def _build_data(self, now_s: float) -> bool:
        flow, head, choices = self.flow, self.needs.head, []
        self._waiting_for_pacer = self._is_flight_full = False
        if self.next_packet > head or now_s >= self.scheduler.due_s:
            allowance_slots, room_slots = flow.allowance_slots(now_s), self._room_slots(now_s)
            self._waiting_for_pacer, self._is_flight_full = not allowance_slots, not room_slots
            self._backlog_since_s = min(self._backlog_since_s, now_s)
            if not allowance_slots:
                return False
            if room_slots:
                choices = self.scheduler.choose(min(allowance_slots, room_slots), now_s)
        if choices:
            self.poller.resume()
            self.last_progress_s = now_s
            self._build(choices, head)
            return True
        if not self._is_flight_full:
            self._backlog_since_s, flow.pacer.has_backlog = math.inf, False
        self.poller.stall(self.scheduler.flushing, flow.control.round_trip_s, now_s)
        return False

    def _build(self, choices: list[Choice], head: int) -> None:
        """`head` is as it was before they were chosen."""
        needs, flow, datagrams = self.needs, self.flow, []
        gap_ms = round(1000 * self._report_gap_s)
        news = (needs.base, needs.settled_slot, flow.spacing_slots, flow.control.leader, gap_ms)
        for slot, choice in enumerate(choices, needs.next_slot - len(choices)):
            head = max(head, choice.packets[0] + 1)
            live = LiveSlot(slot, head, *news, choice.packets, self.window.payload_of(choice))
            datagrams.append(self._codec.encode(live))
            self.narrow_paths.on_built(slot, len(datagrams[-1]))
        for length, alike in groupby(datagrams, len):
            self._built.append(np.frombuffer(b"".join(alike), np.uint8).reshape(-1, length))
