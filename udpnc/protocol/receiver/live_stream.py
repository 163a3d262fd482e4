"""A member's end of a live stream. It takes each datagram as it comes, and reports a loss at once.

The application uses `take_new_packets`, `final_packet`, `start_position` and `max_lag_s`.
"""

import math

import numpy as np

from udpnc.coding.arrays import Bits
from udpnc.coding.live_decoder import LiveDecoder
from udpnc.protocol.endpoint import Arrivals, Gathering
from udpnc.protocol.receiver.feedback import Feedback
from udpnc.protocol.receiver.stream import InboundStream
from udpnc.protocol.wire.fields import require
from udpnc.protocol.wire.from_receiver import Report
from udpnc.protocol.wire.from_sender import Poll, Welcome
from udpnc.protocol.wire.limits import MAX_FLIGHT_SLOTS
from udpnc.protocol.wire.live_data import LIVE_LAYOUT, LiveCodec, LiveSlot

# While it lacks something it says so again after this long, in case the report was lost.
_REMINDER_S = 0.02


class LiveInboundStream(InboundStream):
    DECODER = LiveDecoder
    decoder: LiveDecoder

    def __init__(self, session: int, welcome: Welcome, token: int, feedback: Feedback) -> None:
        assert welcome.live
        require(welcome.layout == LIVE_LAYOUT, "not the layout of a live stream")
        super().__init__(session, welcome, token, feedback)
        self.start_position = welcome.start.position
        self.max_lag_s = welcome.live.max_lag_ms / 1000
        self._live_codec = LiveCodec(session)
        self._new_packets: list[tuple[int, bytes]] = []
        self._head_packet = welcome.start.packet
        self._report_gap_s, self._reported_s = 0.0, -math.inf
        self._is_polled, self._reported_erasures = False, feedback.erased_slots
        self._taken: list[int] = []

    @property
    def final_packet(self) -> int:
        """Each packet below this has been decoded, or never will be."""
        return self.decoder.released_packet

    @property
    def gathering(self) -> Gathering:
        return Gathering()

    def take_new_packets(self) -> list[tuple[int, bytes]]:
        packets, self._new_packets = self._new_packets, []
        return packets

    def receive_run(self, arrivals: Arrivals) -> bool:
        """Takes all the data of a batch, and says whether that was all of it."""
        lengths, times_s = arrivals.lengths.tolist(), arrivals.times_s.tolist()
        feedback = self.feedback
        self._taken, has_news = [], False
        for row, datagram in enumerate(arrivals.datagrams()):
            live = self._live_codec.decode(datagram, feedback.next_slot, self._head_packet)
            if live and len(datagram) == lengths[row]:
                self._taken.append(row)
                has_news |= self._take(live, times_s[row])
        if has_news and self.final_packet < self._head_packet:
            self._report_after(
                0 if feedback.erased_slots > self._reported_erasures else _REMINDER_S
            )
        return len(self._taken) == len(lengths)

    def receive_data(self, arrivals: Arrivals) -> Bits:
        """The rows that `receive_run` has just taken."""
        taken = np.zeros(len(arrivals.lengths), np.bool_)
        taken[self._taken] = True
        return taken

    def receive_poll(self, poll: Poll) -> None:
        if poll.next_slot > self.feedback.next_slot + MAX_FLIGHT_SLOTS:
            self._report_after(_REMINDER_S)
        was_asked, self.asked = self.asked, False
        try:
            super().receive_poll(poll)
            if self.asked:
                self._is_polled = True
                self._report_after(0)
        finally:
            self.asked = was_asked
        self.decoder.skip_to(poll.horizon_packet)

    def report(self, now_s: float, buffer_datagrams: int = 0) -> Report:
        self.asked |= self._is_polled
        self._is_polled, self._reported_s = False, now_s
        self._reported_erasures = self.feedback.erased_slots
        return super().report(now_s, buffer_datagrams)

    def _report_after(self, gap_s: float) -> None:
        """After the last report, that is."""
        self.keepalive_s = min(self.keepalive_s, self._reported_s + max(gap_s, self._report_gap_s))

    def _take(self, live: LiveSlot, time_s: float) -> bool:
        """Whether it is news: not stale, a duplicate or an emulated erasure."""
        feedback, decoder = self.feedback, self.decoder
        if live.slot >= feedback.next_slot + MAX_FLIGHT_SLOTS:
            # The sender has gone on without us, and answers a report with a new subscription.
            self._report_after(_REMINDER_S)
            return False
        feedback.advance(live.slot + 1, live.settled_slot)
        if not feedback.is_new(live.slot):
            return False
        self._head_packet = max(self._head_packet, live.head_packet)
        self._spacing_slots, self._report_gap_s = live.spacing_slots, live.report_gap_ms / 1000
        self._leading = live.leader == self.subscription.number
        decoder.skip_to(live.horizon_packet)
        is_heard, decoded = True, None
        if live.payload is None:
            decoder.waive(live.packets)
        else:
            is_heard, decoded = decoder.absorb_one(live.packets, live.payload)
        if decoded:
            self._new_packets.append(decoded)
        if is_heard:
            self.asked |= not feedback.last_heard_s
            feedback.record_one(live.slot, decoded is not None, time_s)
        return True
