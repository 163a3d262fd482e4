"""One stream to the members subscribed to it. Members may come and go while it runs."""

import math
from collections import deque
from collections.abc import Callable, Hashable

import numpy as np

from udpnc.coding.arrays import Bits, Bytes, Floats, Numbers
from udpnc.coding.encoder.forecast import Forecast
from udpnc.coding.encoder.packed_needs import PackedNeeds
from udpnc.coding.encoder.rewards import Rewards
from udpnc.coding.encoder.scheduler import Scheduler, Tally
from udpnc.coding.solvers.catalogue import greedy
from udpnc.protocol.endpoint import Transmit
from udpnc.protocol.sender.group.member import ErasedRun, Member
from udpnc.protocol.sender.outbox import Outbox
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.sender.stream.coding_choice import make_needs, tune
from udpnc.protocol.sender.stream.deafness import Deafness
from udpnc.protocol.sender.stream.flow import Flow
from udpnc.protocol.sender.stream.polling import Poller
from udpnc.protocol.sender.stream.welcoming import Welcomer
from udpnc.protocol.sender.stream.window import SendWindow
from udpnc.protocol.wire.data import Layout
from udpnc.protocol.wire.fields import require
from udpnc.protocol.wire.from_receiver import Report
from udpnc.protocol.wire.from_sender import ContentType, Poll, Start, Subscription, Welcome
from udpnc.protocol.wire.header import Kind
from udpnc.protocol.wire.limits import MAX_EPOCH
from udpnc.protocol.wire.messages import encode_message

# A batch leaves in parts that fit one segmented send even when sealed, so that each has its own
# time of leaving.
_MAX_TRANSMIT_BYTES = 64_000
# At high rates several make a part, up to this much time.
_PART_S = 0.0015
# A heartbeat asks those who were silent for this share of the timeout, which leaves many tries.
_QUIET_SHARE = 1 / 8
# Padding is repaired like any data, so each round trip tries the size this often.
_PADDING_PACKETS = 8


class OutboundStream:
    """It is the `StreamWriter` too."""

    def __init__(
        self,
        settings: SenderSettings,
        members: list[Member],
        tally: Tally,
        outbox: Outbox,
        now_s: float,
    ) -> None:
        """Slot numbers carry on from `tally`, which earlier streams of the transfer share."""
        self.subscribers: dict[int, Member] = {}
        """By member number."""
        self.changes = 0
        """Goes up whenever `subscribers` changes."""
        self.last_progress_s = now_s
        self.pipelined = not settings.lockstep
        datagram_bytes = min(member.datagram_bytes for member in members)
        self.layout = layout = settings.adjust_layout(Layout.fitting(datagram_bytes, len(members)))
        self.first_slot = settings.first_slot + tally.slots
        rewards = Rewards(Forecast(len(members)) if settings.weights == "channel" else None)
        self.scheduler, self.window, self.flow = self._make_parts(
            settings, len(members), rewards, now_s
        )
        self.needs = needs = self.scheduler.needs
        self.scheduler.tally = tally
        self.deafness = Deafness(layout, settings.lockstep)
        self.poller = Poller(needs, self._quiet, self.deafness.doubtful, now_s)
        self._settings = settings
        terms = self._terms()
        self._takes_brief_reports = terms.brief_reports
        self._welcomer = Welcomer(terms, outbox)
        self._padding_end: int | None = None
        self._routes: tuple[Hashable, ...] = ()
        self._is_fitted = self._waiting_for_pacer = self._waiting_for_trickle = False
        self._built: deque[Bytes] = deque()
        for number, member in enumerate(members):
            self._subscribe(member, number, now_s)

    @property
    def payload_bytes(self) -> int:
        return self.layout.payload_bytes

    @property
    def bytes_per_s(self) -> float:
        return self.flow.capacity * self.payload_bytes

    @property
    def position(self) -> int:
        return self.window.position

    @property
    def room_bytes(self) -> int:
        return self.window.room_bytes

    @property
    def unsent_bytes(self) -> int:
        return self.window.unsent_bytes

    @property
    def lacking_packets(self) -> int:
        return int(self.needs.lacking_counts().max())

    @property
    def unwelcomed(self) -> dict[Member, float]:
        """Those that have not reported yet, and since when."""
        return self._welcomer.unwelcomed

    @property
    def size_is_settled(self) -> bool:
        return self.deafness.size_is_settled

    @property
    def holds_only_padding(self) -> bool:
        return self.position == self._padding_end

    def try_size(self) -> None:
        if not self.size_is_settled:
            self.write(bytes(_PADDING_PACKETS * self.payload_bytes))
            self.flush()
            self._padding_end = self.position

    def begin_frame(self, frame_bytes: int) -> None:
        self.window.begin_frame(frame_bytes)

    def write(self, data: bytes | memoryview) -> int:
        return self.window.write(data)

    def flush(self) -> None:
        self.window.flush()

    def await_members(self) -> None:
        self.window.await_members()

    def prioritise(self, worth: Callable[[Numbers], Floats]) -> None:
        first_packet, members = self.needs.head, len(self.needs.active)
        self.scheduler.fresh_first = False
        self.scheduler.rewards.packet_priorities = lambda packets: _with_rows(
            worth(packets - first_packet), members
        )

    def fits(self, member: Member) -> bool:
        return member.datagram_bytes >= self.layout.datagram_bytes(Kind.CODED)

    def add(self, member: Member, now_s: float) -> None:
        number = self.needs.add()
        if forecast := self.scheduler.rewards.forecast:
            forecast.reset(number, len(self.needs.active))
        self._subscribe(member, number, now_s)

    def remove(self, member: Member) -> None:
        if member.subscription:
            number, member.subscription = member.subscription.number, None
            del self.subscribers[number]
            self.unwelcomed.pop(member, None)
            self.needs.remove(number)
            self.deafness.forget(number)
            self.flow.control.on_left(number)
            self._note_change()

    def receive_report(self, number: int, report: Report, arrival_s: float) -> None:
        needs, member = self.needs, self.subscribers[number]
        first_slot, heard = report.first_slot, report.heard
        reported_slot = needs.reported_slot.item(number)
        if first_slot > reported_slot:
            require(self._takes_brief_reports, "a report leaves slots out")
            self.poller.note_gap(number)
            return
        require(first_slot + len(heard) <= needs.next_slot, "a report runs ahead")
        require(report.released_packet <= needs.head, "a report releases unsent packets")
        if member in self._welcomer.unwelcomed:
            self._welcomer.note_first_report(member, arrival_s)
        if report.buffer_datagrams and report.buffer_datagrams != member.buffer_datagrams:
            member.reported_buffer_datagrams, self._is_fitted = report.buffer_datagrams, False
        if report.decoding_delay > member.decoding_delay:
            member.decoding_delay = report.decoding_delay
        news = heard[reported_slot - first_slot :]
        if len(news):
            heard_count = int(np.count_nonzero(news))
            member.count_slots(len(news), heard_count, arrival_s)
            if forecast := self.scheduler.rewards.forecast:
                forecast.observe(number, news)
            echo_s = arrival_s - report.hold_us / 1e6
            self.flow.control.on_report(
                number, reported_slot, news, heard_count, report.arrived_us, echo_s
            )
        if not member.has_heard and len(heard) and heard.any():
            # A poll had overtaken the slots.
            member.has_heard, member.erased_run = True, ErasedRun()
        self.deafness.observe(number, member, arrival_s)
        if report.busy_us != member.busy_us:
            member.busy_us, self.last_progress_s = report.busy_us, arrival_s
        needs.report(number, first_slot, heard)
        if report.released_packet > needs.released_packet.item(number):
            self.last_progress_s = arrival_s
            needs.release(number, report.released_packet)

    def tick(self, now_s: float) -> None:
        if self._welcomer.tick(now_s):
            self._is_fitted = False

    def review_solver(self) -> None:
        if self.pipelined and self._settings.solver is None:
            # The oldest losses are those of the deaf, and would keep the others' from their turn.
            in_order = self._settings.content_type is ContentType.FILES and not self.deafness.deaf
            tune(self.scheduler, self.subscribers.values(), self.flow.capacity, in_order)

    def next_transmit(self, now_s: float) -> Transmit | None:
        self.flow.control.on_sent(now_s)
        if not self.subscribers:
            return None
        self._fit_group()
        if not self._built:
            # Running out of data can make a poll due at once.
            poll = self._next_poll(now_s)
            if not poll and not self._build_data(now_s):
                poll = self._next_poll(now_s)
            if poll:
                datagram = encode_message(self._settings.session, poll)
                self.flow.pacer.spend(0, len(datagram), now_s)
                return Transmit.single(datagram, self._routes)
        if not self._built:
            return None
        rows = self._built.popleft()
        slot_count = self.flow.take_burst(len(rows), rows.shape[1], now_s)
        self._waiting_for_pacer = not slot_count
        if slot_count < len(rows):
            self._built.appendleft(rows[slot_count:])
        return Transmit(rows[:slot_count], self._routes) if slot_count else None

    def timer_s(self) -> float:
        # A poll counts the slots that are built, so it waits until they have left.
        timers = [math.inf if self._built else self.poller.due_s, self._welcomer.due_s]
        if self._waiting_for_trickle:
            timers.append(self.deafness.resume_s)
        if self._waiting_for_pacer:
            timers.append(self.flow.pacer.ready_s)
        return min(timers)

    def _make_parts(
        self, settings: SenderSettings, members: int, rewards: Rewards, now_s: float
    ) -> tuple[Scheduler, SendWindow, Flow]:
        layout = self.layout
        needs = make_needs(settings, members, layout, self.first_slot)
        solver = settings.solver or greedy
        scheduler = Scheduler(needs, solver, layout.max_packets_per_slot, rewards)
        flow = Flow(needs, settings, layout.datagram_bytes(Kind.CODED), now_s)
        return scheduler, SendWindow(settings.session, layout, scheduler), flow

    def _terms(self) -> Welcome:
        is_large = isinstance(self.needs, PackedNeeds)
        return Welcome(self.layout, self._settings.lockstep, Start(0, 0, 0), {}, is_large)

    def _next_poll(self, now_s: float) -> Poll | None:
        return self.poller.next_poll(now_s)

    def _subscribe(self, member: Member, number: int, now_s: float) -> None:
        member.epoch = min(member.epoch + 1, MAX_EPOCH)
        member.subscription, member.start = Subscription(number, member.epoch), self.window.start()
        self.subscribers[number] = member
        member.has_heard, member.erased_run = False, ErasedRun()
        self.deafness.observe(number, member, now_s)
        self._welcomer.add(member, now_s)
        self._note_change()

    def _note_change(self) -> None:
        self.changes += 1
        self._is_fitted = False

    def _fit_group(self) -> None:
        if self._is_fitted:
            return
        self._is_fitted = True
        members = self.subscribers.values()
        self._routes = tuple(dict.fromkeys(member.route for member in members))
        least_buffer = min(member.buffer_datagrams for member in members)
        self.flow.fit(len(members), least_buffer, len(self._routes))
        if self._settings.priorities:
            priorities = np.ones(len(self.needs.active))
            for number, member in self.subscribers.items():
                priorities[number] = self._settings.priorities.get(member.join.name.casefold(), 1)
            self.scheduler.rewards.receiver_priorities = priorities

    def _quiet(self, now_s: float) -> Bits:
        since_s = now_s - self._settings.timeout_s * _QUIET_SHARE
        quiet = np.zeros(len(self.needs.active), np.bool_)
        quiet[
            [number for number, each in self.subscribers.items() if each.last_heard_s < since_s]
        ] = True
        return quiet

    def _build_data(self, now_s: float) -> bool:
        flow, needs = self.flow, self.needs
        allowance_slots = flow.allowance_slots(now_s)
        self._waiting_for_pacer, self._waiting_for_trickle = not allowance_slots, False
        # What is sent before a member is ready is lost to it. Only the first are waited for.
        if self._waiting_for_pacer or (self.unwelcomed and needs.next_slot == self.first_slot):
            return False
        room_slots, head = flow.room_slots(allowance_slots), needs.head
        slot_count = int(min(room_slots, self.deafness.allowance_slots(now_s)))
        self._waiting_for_trickle = bool(room_slots) and not slot_count
        rows = None
        if slot_count:
            rows = self.window.next_datagrams(slot_count, flow.spacing_slots, flow.control.leader)
        if rows is None:
            flow.pacer.has_backlog = False
            out_of_data = room_slots > 0 and (self.scheduler.flushing or needs.window_full)
            self.poller.stall(out_of_data, flow.control.round_trip_s, now_s)
            return False
        self.poller.resume()
        self.last_progress_s = now_s
        if (deaf := self.deafness.deaf) and (
            needs.head == head or len(deaf) == len(self.subscribers)
        ):
            self.deafness.spend(len(rows), now_s)
        rows = self.deafness.at_full_size(rows)
        step = _MAX_TRANSMIT_BYTES // rows.shape[1]
        step *= max(1, int(min(flow.pacer.rate * _PART_S, len(rows)) // step))
        self._built.extend(rows[start : start + step] for start in range(0, len(rows), step))
        return True


def _with_rows(priorities: Floats, members: int) -> Floats:
    """Members that have left may have had the last numbers."""
    return np.pad(priorities, ((0, members - len(priorities)), (0, 0)), constant_values=1)
