"""The sender's running phase: welcome the members, then serve them until each has ended."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from udpnc.coding.arrays import Bytes
from udpnc.coding.forecast import Forecast
from udpnc.coding.needs import Needs
from udpnc.coding.rewards import Rewards
from udpnc.coding.scheduler import Scheduler
from udpnc.protocol import tuning
from udpnc.protocol.data import Layout
from udpnc.protocol.endpoint import Transmit
from udpnc.protocol.events import Event, ReceiverEnded
from udpnc.protocol.fields import require
from udpnc.protocol.flow import Flow
from udpnc.protocol.header import Kind
from udpnc.protocol.messages import Report, Result, Ruling
from udpnc.protocol.outbound import Outbound
from udpnc.protocol.outbox import Outbox
from udpnc.protocol.polling import Poller
from udpnc.protocol.retry import Retry
from udpnc.protocol.roster import Member, Status
from udpnc.protocol.settings import SenderSettings

# A batch leaves in parts that fit one segmented send, so that each has its own time of leaving.
_MAX_TRANSMIT_BYTES = 65507


class Broadcast:
    def __init__(
        self,
        settings: SenderSettings,
        members: list[Member],
        outbox: Outbox,
        events: deque[Event],
        now_s: float,
    ) -> None:
        self._settings = settings
        self._members = members
        self._outbox = outbox
        self._events = events
        for number, member in enumerate(members):
            member.number, member.last_heard_s = number, now_s
        joins = [member.join for member in members]
        datagram_bytes = min(settings.max_datagram_bytes, *(j.max_datagram_bytes for j in joins))
        self.layout = layout = settings.layout or Layout.fitting(datagram_bytes, len(members))
        self._needs = needs = Needs(
            len(members), layout.window_packets, settings.first_packet, settings.first_slot
        )
        rewards = Rewards(Forecast(len(members)) if settings.weights == "channel" else None)
        if settings.priorities:
            priorities = [settings.priorities.get(join.name.casefold(), 1.0) for join in joins]
            rewards.receiver_priorities = np.array(priorities)
        self.scheduler = Scheduler(needs, settings.solver, layout.max_packets_per_slot, rewards)
        self.outbound = Outbound(settings.session, layout, self.scheduler)
        buffer_datagrams = min(join.buffer_datagrams for join in joins)
        self._flow = Flow(
            needs, settings, layout.datagram_bytes(Kind.CODED), buffer_datagrams, now_s
        )
        self._poller = Poller(needs, members, settings.timeout_s, now_s)
        self._unwelcomed = len(members)
        self._welcome_retry = Retry(now_s)
        self._health_check_s = now_s
        self._last_progress_s = now_s
        self._waiting_for_pacer = False
        self._built: deque[Bytes] = deque()

    @property
    def finished(self) -> bool:
        return not self._needs.active.any()

    def receive_report(self, member: Member, report: Report, arrival_s: float) -> None:
        needs = self._needs
        reported_slot = int(needs.reported_slot[member.number])
        require(report.first_slot <= reported_slot, "a report leaves slots out")
        require(report.first_slot + len(report.heard) <= needs.next_slot, "a report runs ahead")
        require(report.released_packet <= needs.head, "a report releases unsent packets")
        self._note_welcomed(member)
        member.decoding_delay = max(member.decoding_delay, report.decoding_delay)
        news = report.heard[reported_slot - report.first_slot :]
        if len(news):
            member.count_slots(news, arrival_s)
            if forecast := self.scheduler.rewards.forecast:
                forecast.observe(member.number, news)
            echo_s = arrival_s - report.hold_us / 1e6
            self._flow.control.on_report(
                member.number, reported_slot, news, report.arrived_us, echo_s
            )
        if report.released_packet > needs.released_packet[member.number]:
            self._last_progress_s = arrival_s
        needs.report(member.number, report.first_slot, report.heard)
        needs.release(member.number, report.released_packet)

    def receive_result(self, member: Member, result: Result) -> None:
        member.take_result(result)
        self._retire(member)

    def tick(self, now_s: float) -> None:
        if self._unwelcomed and self._welcome_retry.fire(now_s):
            waiting = [member for member in self._active() if not member.welcomed]
            self._outbox.welcome(self._settings, self.layout, waiting)
        if now_s >= self._health_check_s:
            self._health_check_s = now_s + tuning.HEARTBEAT_S
            self._drop_the_unwell(now_s)

    def next_transmit(self, now_s: float) -> Transmit | None:
        self._flow.control.on_sent(now_s)
        if not self._built:
            # Running out of data can make a poll due at once.
            poll = self._poller.next_poll(now_s)
            if not poll and not self._build_data(now_s):
                poll = self._poller.next_poll(now_s)
            if poll:
                transmit = self._outbox.transmit(poll)
                self._flow.pacer.spend(1, transmit.rows.size, now_s)
                return transmit
        if not self._built:
            return None
        rows = self._built.popleft()
        self._flow.control.on_sending(len(rows), now_s)
        return Transmit(rows)

    def timer_s(self) -> float:
        timers = [self._health_check_s, self._poller.due_s]
        if self._unwelcomed:
            timers.append(self._welcome_retry.due_s)
        if self._waiting_for_pacer:
            timers.append(self._flow.pacer.ready_s)
        return min(timers)

    def _build_data(self, now_s: float) -> bool:
        flow, needs = self._flow, self._needs
        allowance_slots = flow.allowance_slots(now_s)
        self._waiting_for_pacer = not allowance_slots
        if self._unwelcomed or self._waiting_for_pacer:
            return False
        slot_count = min(allowance_slots, flow.room_slots)
        rows = None
        if slot_count:
            rows = self.outbound.next_datagrams(slot_count, flow.spacing_slots, flow.control.leader)
        if rows is None:
            out_of_data = slot_count > 0 and (self.scheduler.flushing or needs.window_full)
            self._poller.stall(out_of_data, flow.control.round_trip_s, now_s)
            return False
        self._poller.resume()
        self._last_progress_s = now_s
        flow.pacer.spend(len(rows), rows.shape[1], now_s)
        step = _MAX_TRANSMIT_BYTES // rows.shape[1]
        self._built.extend(rows[start : start + step] for start in range(0, len(rows), step))
        return True

    def _active(self) -> Iterator[Member]:
        return (member for member in self._members if member.status is Status.ACTIVE)

    def _note_welcomed(self, member: Member) -> None:
        self._unwelcomed -= not member.welcomed
        member.welcomed = True

    def _retire(self, member: Member) -> None:
        self._note_welcomed(member)
        self._needs.remove(member.number)
        self._flow.control.on_left(member.number)
        self._events.append(ReceiverEnded(member))

    def _drop_the_unwell(self, now_s: float) -> None:
        needs, timeout_s = self._needs, self._settings.timeout_s
        stuck_s = timeout_s * tuning.STUCK_TIMEOUTS
        if not (needs.window_full or self.outbound.ended):
            self._last_progress_s = now_s
        stuck_at = needs.base if now_s - self._last_progress_s > stuck_s else None
        for member in self._active():
            trouble = member.trouble(now_s, timeout_s)
            if not trouble and needs.released_packet[member.number] == stuck_at:
                trouble = f"it answers, but stored nothing for {stuck_s:g} s; check its disk"
            if trouble:
                member.status, member.reason = Status.DROPPED, trouble
                self._retire(member)
                self._outbox.rule(Ruling.DROPPED, member.join.token)
                self._last_progress_s = now_s
