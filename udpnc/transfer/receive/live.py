"""Passes a live stream on in the same turn of the loop that brings it, and never waits to."""

import math
import select
import time
from collections.abc import Callable
from typing import Any, Protocol

from udpnc.content.format.frames import Verifier
from udpnc.content.format.live_packets import unpack
from udpnc.content.store.live import BytePlayout, MessagePlayout
from udpnc.content.store.pipe import DescriptorOutlet
from udpnc.protocol.receiver.live_stream import LiveInboundStream
from udpnc.protocol.receiver.machine import Receiver
from udpnc.text.wording import counted, format_size
from udpnc.transfer.receive.channels import Channel
from udpnc.transfer.receive.job import Holdings
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.runtime.notices import log
from udpnc.transfer.runtime.readiness import Readiness

_CHECK_GAP_S = 0.05
_NOTICE_GAP_S = 1.0
_MAX_WAITING_ITEMS = 16


class Output(Protocol):
    def offer(self, item: Any) -> Any:
        """Take what can be taken without waiting. Returns the rest, or None."""

    def watch(self, on_room: Callable[[], object] | None) -> None: ...

    def finish(self, rest: Any) -> int:
        """Returns how many bytes of this are lost."""

    def close(self) -> None: ...


class DescriptorOutput:
    def __init__(self, descriptor: int) -> None:
        self._outlet = DescriptorOutlet(descriptor)
        self._readiness = Readiness(descriptor, to_write=True)

    def offer(self, item: bytes | memoryview) -> bytes | memoryview | None:
        # A pipe that is ready takes this much without blocking.
        step = len(item) if self._readiness.is_file else select.PIPE_BUF
        while item and self._readiness.is_ready:
            data = memoryview(item)
            self._outlet.write(data[:step])
            item = data[step:]
        return item or None

    def watch(self, on_room: Callable[[], object] | None) -> None:
        self._readiness.watch(on_room)

    def finish(self, rest: bytes | memoryview) -> int:
        return len(rest)

    def close(self) -> None:
        self._readiness.close()


class ChannelOutput:
    def __init__(self, channel: Channel[Any]) -> None:
        self._channel = channel

    def offer(self, item: object) -> object:
        if self._channel.waiting_count >= _MAX_WAITING_ITEMS:
            return item
        self._channel.put(item)
        return None

    def watch(self, on_room: Callable[[], object] | None) -> None:
        self._channel.on_emptied = on_room

    def finish(self, rest: object) -> int:
        self._channel.put(rest)
        return 0

    def close(self) -> None:
        self.watch(None)


class LiveReception:
    def __init__(
        self,
        receiver: Receiver,
        verify: Verifier | None,
        max_lag_s: float | None,
        in_order: bool | None = None,
    ) -> None:
        """`in_order` is given for messages."""
        assert isinstance(receiver.stream, LiveInboundStream)
        self.complete = False
        """It has come to the end, though it may have missed some."""
        self._receiver, self._stream, self._verify = receiver, receiver.stream, verify
        terms = self._stream.start_position, max_lag_s or self._stream.max_lag_s
        self._playout = (
            BytePlayout(*terms) if in_order is None else MessagePlayout(*terms, in_order)
        )
        self._rest: Any = None
        self._moved_s = self._told_s = -math.inf
        self._told_missed = 0
        self._is_over = self._is_watching = False
        self._error: Exception | None = None

    def holdings(self) -> Holdings:
        playout = self._playout
        held_bytes, is_bytes = playout.passed_bytes, isinstance(playout, BytePlayout)
        return Holdings(
            name="live stream" if is_bytes else "messages",
            files=1 if is_bytes else playout.passed_items,
            size_bytes=held_bytes if self.complete else None,
            verified_bytes=held_bytes,
            joined_at=playout.start_position,
            missed_bytes=playout.missed * is_bytes,
            missed_messages=playout.missed * (not is_bytes),
        )

    async def run(self, output: Output, driver: Driver) -> None:
        """Until the end of the stream, or until the receiver has closed."""
        playout = self._playout

        def on_turn() -> None:
            try:
                if not (self._is_over or self._error):
                    self._turn(output, driver)
            except Exception as error:
                self._error = error

        try:
            with driver.calling(on_turn):
                while not (self._is_over or self._error):
                    await driver.until(lambda: self._is_over or self._error, _CHECK_GAP_S)
            if self._error:
                raise self._error
            while (rest := self._rest or playout.next_item()) is not None:
                self._rest, lost_bytes = None, output.finish(rest)
                playout.missed += lost_bytes
                playout.passed_bytes = max(0, playout.passed_bytes - lost_bytes)
            self.complete = playout.has_ended
        finally:
            output.close()
            self._tell_of_skips(math.inf)

    def _turn(self, output: Output, driver: Driver) -> None:
        playout, receiver, now_s = self._playout, self._receiver, time.monotonic()
        if receiver.stream is not self._stream:
            assert isinstance(receiver.stream, LiveInboundStream)
            self._take_packets(math.inf, now_s)
            self._stream = receiver.stream
        self._take_packets(math.inf if receiver.closed else self._stream.final_packet, now_s)
        while (item := self._rest or playout.next_item()) is not None:
            is_new, self._rest = self._rest is None, output.offer(item)
            if is_new or self._rest is not item:
                self._moved_s = now_s
            if self._rest is not None:
                break
        if self._is_watching != (is_blocked := self._rest is not None):
            self._is_watching = is_blocked
            output.watch(driver.wake if is_blocked else None)
        playout.drop_the_late(now_s)
        self._tell_of_skips(now_s)
        if (playout.has_ended or receiver.closed) and playout.is_empty:
            self._is_over = not is_blocked or now_s > self._moved_s + playout.max_lag_s

    def _take_packets(self, final_packet: float, now_s: float) -> None:
        new = self._stream.take_new_packets()
        packets = [(number, unpack(number, payload, self._verify)) for number, payload in new]
        self._playout.take(packets, final_packet, now_s)

    def _tell_of_skips(self, now_s: float) -> None:
        missed = self._playout.missed
        self._receiver.note_missed(missed)
        if missed > self._told_missed and now_s >= self._told_s + _NOTICE_GAP_S:
            more, self._told_missed, self._told_s = missed - self._told_missed, missed, now_s
            is_bytes = isinstance(self._playout, BytePlayout)
            log.warning("Skipped %s", format_size(more) if is_bytes else counted(more, "message"))
