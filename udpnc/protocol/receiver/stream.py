"""A member's end of the stream: data datagrams in; bytes and reports out.

The application uses `readable`, `consume`, `take_new_packets` and the properties beside them.
"""

from typing import ClassVar

import numpy as np

from udpnc.coding.arrays import Bits
from udpnc.coding.decoder import Decoder
from udpnc.protocol.endpoint import Arrivals, Gathering
from udpnc.protocol.receiver.feedback import Feedback
from udpnc.protocol.wire.data import DataCodec
from udpnc.protocol.wire.fields import require
from udpnc.protocol.wire.from_receiver import Report
from udpnc.protocol.wire.from_sender import Poll, Welcome
from udpnc.protocol.wire.header import Kind
from udpnc.protocol.wire.limits import MAX_FLIGHT_SLOTS

# Having read this share of the window, a member tells the sender that there is room again.
_RELEASE_SHARE = 1 / 8
# Multiples of the golden ratio spread the members' reports evenly, however many there are.
_GOLDEN_RATIO = 0.6180339887498949
_MAX_US = (1 << 32) - 1
# The leader reports as often as this, if so many slots have come meanwhile.
_LEADER_GAP_S = 0.004
_LEADER_SLOTS = 6
# A batch costs as much as some 100 datagrams, whatever its size.
_GATHER_S = 0.04
_LEADER_GATHER_S = 0.005
_HURRIED_GATHER_S = 0.002
_HURRIED_SLOTS = 32
_KEEPALIVE_S = 2.0


class InboundStream:
    """It lasts as long as one subscription does."""

    DECODER: ClassVar[type[Decoder]] = Decoder

    def __init__(self, session: int, welcome: Welcome, token: int, feedback: Feedback) -> None:
        layout, start = welcome.layout, welcome.start
        self.decoder = self.DECODER(layout.window_packets, layout.payload_bytes, start.packet)
        self.is_live = welcome.live is not None
        self.feedback = feedback
        feedback.start_at(start.slot)
        self.subscription = welcome.subscriptions[token]
        self.asked = True
        """The sender wants a report now."""
        self.keepalive_s = 0.0
        """When to report even so: if the sender has set us aside, it will answer that."""
        self._token = token
        self._first_slot = start.slot
        self._lockstep = welcome.lockstep
        self.brief_reports = welcome.brief_reports
        """The group is large, and the sender wants little feedback."""
        self._skip_bytes = start.skip_bytes
        self._busy_s = 0.0
        self._layout = layout
        self._codec = DataCodec(session, layout)
        self._spacing_slots = 1
        self._leading = False
        self._polled_at_slot = -_HURRIED_SLOTS
        self._release_packets = max(1, int(layout.window_packets * _RELEASE_SHARE))
        self._reported_slot = start.slot
        self._reported_heard_s = 0.0
        self._reported_release = start.packet

    def readable(self) -> memoryview:
        """The next bytes of the stream. They stay as they are until `consume` passes them."""
        while self._skip_bytes and (skipped := len(self.decoder.readable()[: self._skip_bytes])):
            self.decoder.consume(skipped)
            self._skip_bytes -= skipped
        return self.decoder.readable()

    @property
    def readable_bytes(self) -> int:
        return self.decoder.readable_bytes

    @property
    def waiting_bytes(self) -> int:
        """All that has arrived and is not consumed, also behind a gap."""
        return self.decoder.waiting_bytes

    @property
    def has_new_packets(self) -> bool:
        return bool(self.decoder.log)

    def take_new_packets(self) -> list[tuple[int, bytes]]:
        """For messages: the number and payload of each that was decoded, in that order."""
        packets, self.decoder.log = self.decoder.log or [], []
        return [(packet, self.decoder.payload(packet)) for packet in packets]

    def consume(self, byte_count: int, busy_s: float) -> None:
        """These bytes are dealt with, and that took so long."""
        self.decoder.consume(byte_count)
        self._busy_s += busy_s

    def receive_run(self, arrivals: Arrivals) -> bool:
        """Take in a batch if it is all fresh packets, as most are. `receive_data` takes any."""
        feedback, released = self.feedback, self.decoder.released_packet
        if feedback.emulator or not feedback.last_heard_s or self._is_cut_off(Kind.PLAIN, arrivals):
            return False
        run = self._codec.decode_run(arrivals.rows, arrivals.lengths, feedback.next_slot, released)
        if not run or not self.decoder.absorb_fresh(run.first_packet, run.offsets, run.payloads):
            return False
        feedback.advance(run.first_slot + run.offsets.item(-1) + 1, run.settled_slot)
        feedback.record_run(run.first_slot, run.offsets, arrivals.times_s.item(-1))
        self._spacing_slots, self._leading = (
            run.spacing_slots,
            run.leader == self.subscription.number,
        )
        return True

    def receive_data(self, arrivals: Arrivals) -> Bits:
        """Take in the data datagrams of a batch, and say which rows those were."""
        taken = np.zeros(len(arrivals.lengths), np.bool_)
        heard = []
        for kind in (Kind.PLAIN, Kind.CODED):
            matching = self._codec.matches(kind, arrivals.rows, arrivals.lengths).nonzero()[0]
            if not len(matching) or self._is_cut_off(kind, arrivals):
                continue
            # Most batches are one unbroken run of a kind, which needs no copy.
            first, last = matching.item(0), matching.item(-1)
            run = slice(first, last + 1) if last - first < len(matching) else matching
            batch, sound = self._codec.decode(
                kind, arrivals.rows[run], self.feedback.next_slot, self.decoder.released_packet
            )
            # Slots from before this subscription may be cut up in another way.
            taken[run] = sound
            sound &= batch.slots >= self._first_slot
            if not (sound_slots := batch.slots[sound].tolist()):
                continue
            self.feedback.advance(max(sound_slots) + 1, batch.settled_slot)
            self._spacing_slots, self._leading = (
                batch.spacing_slots,
                batch.leader == self.subscription.number,
            )
            admitted = self.feedback.admit(batch.slots, sound)
            known, innovative = self.decoder.absorb(batch.combinations, batch.payloads, admitted)
            usable = admitted[known]
            if len(usable):
                times_s = arrivals.times_s[matching[usable]]
                heard.append((batch.slots[usable], innovative[known], times_s))
        if heard:
            # The first slots meet no queue, so they show the sender this path's least delay.
            self.asked |= not self.feedback.last_heard_s
            joined = map(np.concatenate, zip(*heard, strict=True)) if len(heard) > 1 else heard[0]
            self.feedback.record(*joined)
        return taken

    def _is_cut_off(self, kind: Kind, arrivals: Arrivals) -> bool:
        """As on another of this host's cards, which has a smaller MTU."""
        return bool(arrivals.rows.shape[1] < self._layout.datagram_bytes(kind))

    def receive_poll(self, poll: Poll) -> None:
        too_far = poll.next_slot > self.feedback.next_slot + MAX_FLIGHT_SLOTS
        require(not too_far, "a poll runs too far ahead")
        if poll.next_slot < self._first_slot:
            return
        self.feedback.advance(poll.next_slot, poll.settled_slot)
        if (
            self.subscription.number < len(poll.excused)
            and not poll.excused[self.subscription.number]
        ):
            self.asked = True
            self._polled_at_slot = poll.next_slot

    @property
    def hurried(self) -> bool:
        """The sender has just polled, so it is out of data or mending the last losses."""
        return self.feedback.next_slot < self._polled_at_slot + _HURRIED_SLOTS

    @property
    def gathering(self) -> Gathering:
        if self._lockstep:
            return Gathering()
        if self.hurried or self._leading:
            return Gathering(_HURRIED_GATHER_S if self.hurried else _LEADER_GATHER_S)
        return Gathering(_GATHER_S, self._spacing_slots)

    @property
    def report_due(self) -> bool:
        feedback, spacing = self.feedback, self._spacing_slots
        phase = int(self.subscription.number * _GOLDEN_RATIO % 1 * spacing)
        # In a large group the sender would rather ask, when it runs out of room.
        release_packets = max(self._release_packets, 4 * spacing)
        leading_news = (
            self._leading
            and feedback.next_slot >= self._reported_slot + _LEADER_SLOTS
            and feedback.last_heard_s >= self._reported_heard_s + _LEADER_GAP_S
        )
        return (
            self.asked
            or leading_news
            or (feedback.next_slot + phase) // spacing > (self._reported_slot + phase) // spacing
            or self.decoder.released_packet >= self._reported_release + release_packets
        )

    def report(self, now_s: float, buffer_datagrams: int = 0) -> Report:
        feedback = self.feedback
        # The sender asks when it has missed a report.
        is_brief = self.brief_reports and not self.asked
        first_slot, heard = feedback.unsettled_bits(self._reported_slot if is_brief else 0)
        self.asked = False
        self.keepalive_s = now_s + _KEEPALIVE_S
        self._reported_slot, self._reported_heard_s = feedback.next_slot, feedback.last_heard_s
        self._reported_release = self.decoder.released_packet
        return Report(
            self._token,
            self.subscription.epoch,
            first_slot,
            self._reported_release,
            feedback.decoding_delay,
            arrived_us=round(1e6 * feedback.last_heard_s) & _MAX_US,
            hold_us=min(max(0, round(1e6 * (now_s - feedback.last_heard_s))), _MAX_US),
            busy_us=round(1e6 * self._busy_s) & _MAX_US,
            heard=heard,
            buffer_datagrams=buffer_datagrams,
            may_use_rice=self.brief_reports,
            missed=feedback.missed,
        )
