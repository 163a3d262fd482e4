"""Connects one side of the protocol to a socket and a timer on the running loop."""

import asyncio
import math
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from udpnc.net.reading import Address, BatchReader
from udpnc.net.writing import BatchWriter
from udpnc.protocol.endpoint import Arrivals, Endpoint, Transmit

_READ_BATCH_DATAGRAMS = 512
# After this long at one job, the rest of the loop gets a turn.
_TURN_S = 0.003
# Reading pauses to let a batch gather, but not for more than this share of the socket's buffer.
_GATHER_SHARE = 1 / 4
# uvloop rounds delays to whole milliseconds, and would spin on a shorter one.
_TIMER_STEP_S = 0.001


class Driver:
    """Pumps datagrams until closed. `on_turn` runs after everything that may bring news."""

    def __init__(
        self,
        endpoint: Endpoint,
        handle: socket.socket,
        group: Address,
        row_bytes: int,
        buffer_datagrams: int,
        on_turn: Callable[[], None],
    ) -> None:
        self.writer = BatchWriter(handle)
        self._endpoint = endpoint
        self._descriptor = handle.fileno()
        self._group = group
        self._on_turn = on_turn
        self._reader = BatchReader(handle, _READ_BATCH_DATAGRAMS, row_bytes)
        self._full_batch = min(_READ_BATCH_DATAGRAMS * 3 / 4, buffer_datagrams * _GATHER_SHARE)
        self._loop = asyncio.get_running_loop()
        self._unsent: Transmit | None = None
        self._timer: asyncio.Handle | None = None
        self._timer_s = math.inf
        self._gathering: asyncio.Handle | None = None
        self._watching = False
        self._last_read_s = 0.0
        self._waiter: tuple[Callable[[], object], asyncio.Future[None]] | None = None
        self._crash: Exception | None = None
        self._watch(True)

    def wake(self) -> None:
        """The endpoint was given something to do."""
        self._turn(self._write)

    async def until(self, condition: Callable[[], object], limit_s: float | None = None) -> None:
        """Send what there is to send, and keep going until the condition holds or time is up."""
        future = self._loop.create_future()
        self._waiter = (condition, future)
        self.wake()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(limit_s):
                    await future
        finally:
            self._waiter = None
        if self._crash:
            raise self._crash

    def close(self) -> None:
        self._watch(False)
        self._loop.remove_writer(self._descriptor)
        for handle in (self._timer, self._gathering):
            if handle:
                handle.cancel()

    def _turn(self, job: Callable[[], None]) -> None:
        # The loop would only log an exception from a callback, and the transfer would hang.
        try:
            if not self._crash:
                job()
                self._on_turn()
        except Exception as error:
            self._crash = error
            self.close()
        if self._waiter:
            condition, future = self._waiter
            if not future.done() and (self._crash or condition()):
                future.set_result(None)

    def _watch(self, watching: bool) -> None:
        if watching and not self._watching:
            self._loop.add_reader(self._descriptor, self._turn, self._read)
        elif self._watching and not watching:
            self._loop.remove_reader(self._descriptor)
        self._watching = watching

    def _read(self) -> None:
        reader = self._reader
        lengths, times_s = reader.read()
        count = len(lengths)
        pause_s = 0.0
        if count:
            now_s = time.monotonic()
            arrivals = Arrivals(reader.rows[:count], lengths, times_s, reader.source)
            self._endpoint.receive(arrivals, now_s)
            max_s, max_datagrams = self._endpoint.gathering
            wanted = min(max_datagrams, self._full_batch)
            if count < min(2 * wanted, _READ_BATCH_DATAGRAMS):
                pause_s = min(max_s, (now_s - self._last_read_s) * wanted / count)
            self._last_read_s = now_s
        self._watch(pause_s < _TIMER_STEP_S)
        if not self._watching:
            self._gathering = self._loop.call_later(pause_s, self._turn, self._read)
        self._write()

    def _write(self) -> None:
        now_s = time.monotonic()
        end_of_turn_s = now_s + _TURN_S
        self._endpoint.tick(now_s)
        while not self._unsent and (transmit := self._endpoint.next_transmit(now_s)):
            self._send(transmit)
            now_s = time.monotonic()
            if now_s > end_of_turn_s:
                self._wake_at(now_s, now_s)
                return
        due_s = self._endpoint.timer_s()
        # What is due cannot go while the socket is full, but timeouts still have to be seen.
        self._wake_at(max(due_s, now_s + _TURN_S) if self._unsent else due_s, now_s)

    def _send(self, transmit: Transmit) -> None:
        destination = cast(Address | None, transmit.destination) or self._group
        done = self.writer.write(transmit.rows, destination)
        if done < len(transmit.rows):
            self._unsent = transmit._replace(rows=transmit.rows[done:])
            self._loop.add_writer(self._descriptor, self._turn, self._resume_writing)

    def _resume_writing(self) -> None:
        self._loop.remove_writer(self._descriptor)
        transmit, self._unsent = self._unsent, None
        if transmit:
            self._send(transmit)
        self._write()

    def _wake_at(self, due_s: float, now_s: float) -> None:
        # A timer that fires early does no harm, so one that is set stays unless it is too late.
        if due_s >= self._timer_s:
            return
        if self._timer:
            self._timer.cancel()
        self._timer_s = due_s
        delay_s = max(due_s - now_s, _TIMER_STEP_S) if due_s > now_s else 0
        self._timer = self._loop.call_later(delay_s, self._turn, self._on_timer)

    def _on_timer(self) -> None:
        self._timer, self._timer_s = None, math.inf
        self._write()
