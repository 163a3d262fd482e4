"""Connects one side of the protocol to its sockets and a timer on the running loop."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import cast

from udpnc.coding.arrays import Bytes
from udpnc.errors import NetworkError
from udpnc.net.sockets.merging import Batch
from udpnc.net.sockets.sets import SocketSet
from udpnc.net.sockets.udp import Route, UdpSocket
from udpnc.protocol.endpoint import Arrivals, Endpoint, Peer, Transmit
from udpnc.transfer.runtime.gathering import Gatherer
from udpnc.transfer.runtime.notices import warn_of_left_out
from udpnc.transfer.runtime.timer import LOOP_STEP_S, Timer

# After this long at one job, the rest of the loop gets a turn.
_TURN_S = 0.008
# A timer this late means that the process was stopped, and that its sockets have news.
_OVERSLEPT_S = 0.1
_REFRESH_SOCKETS_S = 1.0


def _peer(sockets: SocketSet, sock: UdpSocket, batch: Batch, row: int) -> Peer:
    address = batch.source(row)
    paths = sockets.paths_to(address, sock)
    return Peer(
        paths.route,
        address[0],
        paths.datagram_bytes,
        sock.capacity.datagrams,
        paths.preferred,
        paths.better_route,
        paths.unicast_route,
        sock.interface.link.hardware_id if sock.interface else 0,
    )


class Driver:
    """Pumps datagrams until closed. `on_turn` runs after everything that may bring news."""

    def __init__(self, endpoint: Endpoint, sockets: SocketSet, on_turn: Callable[[], None]) -> None:
        self._endpoint = endpoint
        self._sockets = sockets
        self._on_turn = [on_turn]
        self._loop = asyncio.get_running_loop()
        self._unsent: deque[tuple[Route, Bytes]] = deque()
        self._blocked: UdpSocket | None = None
        self._timer = Timer(partial(self._turn, self._on_timer))
        self._timer_s = math.inf
        self._gatherers: dict[UdpSocket, Gatherer] = {}
        self._paused: dict[UdpSocket, asyncio.Handle] = {}
        self._waiters: dict[asyncio.Future[None], Callable[[], object]] = {}
        self._crash: Exception | None = None
        self._closed = self._has_warned_of_left_out = False
        self._watch_new_sockets()

    def wake(self) -> None:
        """The endpoint was given something to do."""
        self._turn(self._write)

    async def until(self, condition: Callable[[], object], limit_s: float | None = None) -> None:
        """Send what there is to send, and keep going until the condition holds or time is up."""
        future = self._loop.create_future()
        self._waiters[future] = condition
        self.wake()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(limit_s):
                    await future
        finally:
            del self._waiters[future]
        if self._crash:
            raise self._crash

    @contextmanager
    def calling(self, on_turn: Callable[[], None]) -> Iterator[None]:
        """For news that cannot wait for a task's turn. It must not raise."""
        self._on_turn.append(on_turn)
        try:
            yield
        finally:
            self._on_turn.remove(on_turn)

    def close(self) -> None:
        self._closed = True
        for sock in list(self._gatherers):
            self._release(sock)
        self._timer.close()
        self._refresh_timer.cancel()

    def _turn(self, job: Callable[..., None], *arguments: object) -> None:
        # The loop would only log an exception from a callback, and the transfer would hang.
        try:
            if not self._closed:
                job(*arguments)
                for on_turn in self._on_turn:
                    on_turn()
        except Exception as error:
            self._crash = error
            self.close()
        for future, condition in self._waiters.items():
            if not future.done() and (self._crash or condition()):
                future.set_result(None)

    def _watch_new_sockets(self) -> None:
        for sock in self._sockets.all:
            if sock not in self._gatherers:
                self._gatherers[sock] = Gatherer()
                self._loop.add_reader(sock.handle.fileno(), self._turn, self._read, sock)
        if self._sockets.left_out and not self._has_warned_of_left_out:
            self._has_warned_of_left_out = True
            warn_of_left_out(self._sockets.left_out)
        self._refresh_timer = self._loop.call_later(_REFRESH_SOCKETS_S, self._turn, self._refresh)

    def _refresh(self) -> None:
        # Short of descriptors or memory, it is enough to try again next time.
        with suppress(OSError, NetworkError):
            self._sockets.refresh(self._release)
        self._watch_new_sockets()

    def _release(self, sock: UdpSocket) -> None:
        del self._gatherers[sock]
        self._loop.remove_reader(sock.handle.fileno())
        self._loop.remove_writer(sock.handle.fileno())
        if self._blocked is sock:
            self._blocked = None
        if pause := self._paused.pop(sock, None):
            pause.cancel()

    def _take_in(self, sock: UdpSocket) -> float:
        """Hand a batch to the endpoint, and say how long the next may gather."""
        batches = sock.reader.read()
        count = sum(len(batch.lengths) for batch in batches)
        if not count:
            return 0.0
        now_s = time.monotonic()
        sock.has_heard = True
        sock.capacity.note_read(count, now_s)
        for batch in batches:
            source = partial(_peer, self._sockets, sock, batch)
            self._endpoint.receive(Arrivals(*batch[:3], source), now_s)
        allowed = self._endpoint.gathering
        sock.reader.may_merge = allowed.may_merge
        return self._gatherers[sock].pause_s(count, sock.capacity.datagrams, allowed, now_s)

    def _read(self, sock: UdpSocket) -> None:
        pause_s = self._take_in(sock)
        was_paused = self._paused.pop(sock, None)
        if pause_s >= LOOP_STEP_S:
            self._paused[sock] = self._loop.call_later(pause_s, self._turn, self._read, sock)
            if not was_paused:
                self._loop.remove_reader(sock.handle.fileno())
        elif was_paused:
            self._loop.add_reader(sock.handle.fileno(), self._turn, self._read, sock)
        self._write()

    def _write(self) -> None:
        self._catch_up_if_overslept()
        now_s = time.monotonic()
        end_of_turn_s = now_s + _TURN_S
        self._endpoint.tick(now_s)
        while self._send_unsent():
            now_s = time.monotonic()
            if now_s > end_of_turn_s:
                self._wake_at(now_s, now_s)
                return
            if not (transmit := self._endpoint.next_transmit(now_s)):
                self._wake_at(self._endpoint.timer_s(), now_s)
                return
            self._queue(transmit)
        # What is due cannot go while a socket is full, but timeouts still have to be seen.
        self._wake_at(max(self._endpoint.timer_s(), now_s + _TURN_S), now_s)

    def _queue(self, transmit: Transmit) -> None:
        routes = cast(tuple[Route, ...] | None, transmit.routes)
        if routes is None:
            routes = tuple(route for sock in self._sockets.all for route in sock.routes)
        self._unsent.extend((route, transmit.rows) for route in routes)

    def _send_unsent(self) -> bool:
        """Whether it has all gone."""
        while self._unsent and not self._blocked:
            route, rows = self._unsent.popleft()
            # What is meant for an interface that is gone is lost, like any other datagram.
            sock = self._sockets.on(route.network)
            if sock and (done := sock.writer.write(rows, route.address)) < len(rows):
                self._unsent.appendleft((route, rows[done:]))
                self._blocked = sock
                self._loop.add_writer(sock.handle.fileno(), self._turn, self._unblock, sock)
        return not self._unsent

    def _unblock(self, sock: UdpSocket) -> None:
        self._loop.remove_writer(sock.handle.fileno())
        self._blocked = None
        self._write()

    def _wake_at(self, due_s: float, now_s: float) -> None:
        # A timer that fires early does no harm, so one that is set stays unless it is too late.
        if due_s >= self._timer_s:
            return
        self._timer_s = max(due_s, now_s)
        self._timer.set(due_s - now_s)

    def _on_timer(self) -> None:
        self._catch_up_if_overslept()
        self._timer_s = math.inf
        self._write()

    def _catch_up_if_overslept(self) -> None:
        """After a freeze, what has arrived meanwhile shows that the other side was not silent."""
        if (now_s := time.monotonic()) > self._timer_s + _OVERSLEPT_S:
            self._timer_s = now_s
            for sock in self._gatherers:
                self._take_in(sock)
