"""Receives one file."""

import asyncio
import math
import secrets
import time
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from udpnc.coding.erasure import ErasureChannel
from udpnc.content.sink import FileSink
from udpnc.errors import ContentError
from udpnc.net.interfaces import receiving_interfaces
from udpnc.net.sockets import buffer_datagrams, open_receiving_socket
from udpnc.protocol.messages import Join, Outcome
from udpnc.protocol.receiver import Receiver, ReceiverSettings
from udpnc.protocol.tuning import DEFAULT_TIMEOUT_S
from udpnc.transfer.driver import Driver
from udpnc.transfer.notices import announce, log
from udpnc.transfer.options import MIN_MTU_BYTES, ReceiveOptions
from udpnc.transfer.results import ReceiveResult
from udpnc.transfer.stopwatch import Stopwatch
from udpnc.transfer.worker import Worker

# The window reopens after each piece, so a piece is a small part of it.
_MAX_PIECE_BYTES = 2 << 20
# Handing less than this to the disk thread costs more than it saves; it waits for more a while.
_MIN_PIECE_BYTES = 1 << 20
_PIECE_WAIT_S = 0.25
# Someone who pressed Ctrl-C does not wait long for the sender to confirm it.
_INTERRUPTED_GOODBYE_S = 1.0


class Receiving:
    """Await `run` once. `result` can be read at any time, also after `run` was cancelled."""

    def __init__(self, folder: Path, options: ReceiveOptions) -> None:
        self.listening = asyncio.Event()
        self._folder = folder
        self._options = options
        self._sink: FileSink | None = None
        self._receiver: Receiver | None = None
        self._error: str | None = None
        self._stopwatch = Stopwatch()

    async def run(self) -> ReceiveResult:
        """Raises `UdpncError` if it cannot begin. What goes wrong later is in the result."""
        async with AsyncExitStack() as stack:
            self._sink = sink = FileSink(self._folder)
            worker = Worker()
            stack.push_async_callback(worker.finish, sink.close)
            receiver, driver = self._listen(stack)
            outcome, goodbye_s = Outcome.CANCELLED, _INTERRUPTED_GOODBYE_S
            reason = "it was interrupted"
            try:
                await self._store(receiver, driver, sink, worker)
                outcome, reason, goodbye_s = Outcome.VERIFIED, "", self._timeout_s
            except ContentError as error:
                outcome, reason, goodbye_s = Outcome.FAILED, str(error), self._timeout_s
            finally:
                self._stopwatch.stop()
                self._error = reason or None
                receiver.leave(outcome, reason, time.monotonic())
                await driver.until(lambda: receiver.closed, goodbye_s)
        return self.result()

    def result(self) -> ReceiveResult:
        receiver, sink = self._receiver, self._sink
        inbound = receiver.inbound if receiver else None
        hearing = inbound.hearing if inbound else None
        manifest = sink.manifest if sink else None
        path = sink.path if sink else None
        size_bytes = manifest.size_bytes if manifest else None
        decoded_bytes = inbound.decoder.decoded_bytes if inbound else 0
        return ReceiveResult(
            status="ok" if path else "failed" if self._error else "active",
            sender=receiver.sender_name if receiver else None,
            name=manifest.name if manifest else None,
            path=str(path) if path else None,
            size_bytes=size_bytes,
            received_bytes=decoded_bytes if size_bytes is None else min(decoded_bytes, size_bytes),
            loss=hearing.erased_slots / hearing.slots if hearing and hearing.slots else 0.0,
            decoding_delay=hearing.decoding_delay if hearing else 0,
            ignored_datagrams=receiver.ignored_datagrams if receiver else 0,
            seconds=self._stopwatch.seconds,
            error=None if path else self._error,
        )

    @property
    def _timeout_s(self) -> float:
        return self._options.timeout_s or DEFAULT_TIMEOUT_S

    def _listen(self, stack: AsyncExitStack) -> tuple[Receiver, Driver]:
        options, network = self._options, self._options.network
        interfaces = receiving_interfaces(network.interface)
        interfaces = [each for each in interfaces if each.mtu_bytes >= MIN_MTU_BYTES] or interfaces
        handle, interfaces = open_receiving_socket(
            interfaces, network.group, network.port, network.socket_buffer_bytes
        )
        stack.enter_context(handle)
        real = [each for each in interfaces if "loopback" not in each.flags] or interfaces
        datagram_bytes = min(map(network.datagram_bytes, real))
        capacity = buffer_datagrams(handle, datagram_bytes)
        join = Join(secrets.randbits(64), datagram_bytes, capacity, options.name)
        settings = ReceiverSettings(join, options.timeout_s or math.inf, self._timeout_s)
        emulator = ErasureChannel(options.erasure, options.seed) if options.erasure else None
        self._receiver = receiver = Receiver(settings, time.monotonic(), emulator)
        group = (network.group, network.port)
        on_turn = partial(announce, receiver.events)
        driver = Driver(receiver, handle, group, datagram_bytes, capacity, on_turn)
        stack.callback(driver.close)
        log.info("Waiting for a sender on %s, group %s:%d", ", ".join(map(str, interfaces)), *group)
        self.listening.set()
        return receiver, driver

    async def _store(
        self, receiver: Receiver, driver: Driver, sink: FileSink, worker: Worker
    ) -> None:
        await driver.until(lambda: receiver.inbound or receiver.closed)
        if inbound := receiver.inbound:
            self._stopwatch.start()
            decoder = inbound.decoder

            def worth_storing() -> bool:
                least_bytes = 1 if inbound.hurried else _MIN_PIECE_BYTES
                return receiver.closed or len(decoder.readable()) >= least_bytes

            while not sink.path:
                await driver.until(worth_storing, _PIECE_WAIT_S)
                if not (piece := decoder.readable()[:_MAX_PIECE_BYTES]):
                    if receiver.closed:
                        break
                    continue
                await worker.start(sink.feed, piece)
                decoder.consume(len(piece))
        if not sink.path:
            advice = "; start `udpnc send`, and check that its --group and --port are the same"
            raise ContentError(f"{receiver.failure}{'' if receiver.sender_name else advice}")
