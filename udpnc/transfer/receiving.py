"""Receives one transfer, into a folder or a pipe."""

import asyncio
import math
import os
import secrets
import time
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from blake3 import blake3

from udpnc.coding.erasure import ErasureChannel
from udpnc.content.folder_store import FolderStore, prepare_folder
from udpnc.content.frames import Verifier
from udpnc.content.pipe_store import PipeStore
from udpnc.content.sink import Sink
from udpnc.errors import ContentError
from udpnc.net.lanes import Lanes, ReceivingLanes
from udpnc.protocol.inbound import Inbound
from udpnc.protocol.messages import Outcome
from udpnc.protocol.receiver import Receiver, ReceiverSettings
from udpnc.protocol.tuning import DEFAULT_TIMEOUT_S
from udpnc.transfer.advice import no_sender_heard, sender_cannot_hear
from udpnc.transfer.driver import Driver
from udpnc.transfer.keys import seal_receiver
from udpnc.transfer.notices import announce, explain_mismatch, log, title
from udpnc.transfer.options import ReceiveOptions
from udpnc.transfer.results import ReceiveResult
from udpnc.transfer.stopwatch import Stopwatch
from udpnc.transfer.worker import Worker

# The window reopens after each piece, so a piece is a small part of it.
_MAX_PIECE_BYTES = 6 << 20
# Handing less than this to the disk thread costs more than it saves; it waits for more a while.
_MIN_PIECE_BYTES = 3 << 20
_PIECE_WAIT_S = 0.25
_SIGN_OF_WORK_S = 1.0
# Someone who pressed Ctrl-C does not wait long for the sender to confirm it.
_INTERRUPTED_GOODBYE_S = 1.0


class Receiving:
    """Await `run` once. `result` can be read at any time, also after `run` was cancelled."""

    def __init__(self, destination: Path | int, options: ReceiveOptions) -> None:
        """A number is a descriptor, to be written to as a pipe."""
        self.listening = asyncio.Event()
        self._destination = destination
        self._options = options
        self._sink = Sink(
            partial(FolderStore, destination)
            if isinstance(destination, Path)
            else partial(PipeStore, destination)
        )
        self._receiver: Receiver | None = None
        self._error: str | None = None
        self._stopwatch = Stopwatch()

    async def run(self) -> ReceiveResult:
        """Raises `UdpncError` if it cannot begin. What goes wrong later is in the result."""
        options = self._options
        async with AsyncExitStack() as stack:
            lanes = ReceivingLanes(options.network)
            stack.callback(lanes.close)
            emulator = ErasureChannel(options.erasure, options.seed) if options.erasure else None
            self._receiver = receiver = Receiver(self._settings(), time.monotonic(), emulator)
            worker = Worker()
            stack.push_async_callback(worker.finish, self._sink.close)
            endpoint, verify = seal_receiver(receiver, options.keys)
            driver = Driver(endpoint, lanes, partial(announce, receiver.events, to_sender=False))
            stack.callback(driver.close)
            if not options.keys:
                log.info("There is no --key, so anyone on the network can send to this receiver")
            log.info("Waiting for a sender on %s, port %d", lanes, options.network.port)
            self.listening.set()
            outcome, goodbye_s = Outcome.CANCELLED, _INTERRUPTED_GOODBYE_S
            reason = "it was interrupted"
            try:
                await self._store(receiver, driver, worker, verify)
                if not self._sink.complete:
                    raise ContentError(self._explained_failure(receiver, lanes))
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
        hearing = receiver.hearing if receiver else None
        manifest, store, path = sink.manifest, sink.store, None
        if manifest and sink.complete and isinstance(self._destination, Path):
            names = manifest.top_names
            path = str(self._destination / names[0] if len(names) == 1 else self._destination)
        stored_bytes = store.stored_bytes if store else 0
        size_bytes = manifest.size_bytes if manifest and not manifest.is_pipe else None
        return ReceiveResult(
            status="ok" if sink.complete else "failed" if self._error else "active",
            sender=receiver.contact.name if receiver and receiver.contact else None,
            name=title(manifest) if manifest else None,
            path=path,
            files=manifest.file_count if manifest else 0,
            size_bytes=stored_bytes if sink.complete else size_bytes,
            verified_bytes=stored_bytes,
            reused_bytes=store.reused_bytes if store else 0,
            loss=hearing.erased_slots / hearing.slots if hearing and hearing.slots else 0.0,
            decoding_delay=hearing.decoding_delay if hearing else 0,
            ignored_datagrams=receiver.ignored_datagrams if receiver else 0,
            seconds=self._stopwatch.seconds,
            error=None if sink.complete else self._error,
        )

    @property
    def unverified_bytes(self) -> int:
        """What has arrived, and waits for the repairs of what came before it."""
        inbound = self._receiver and self._receiver.inbound
        return inbound.decoder.waiting_bytes if inbound else 0

    @property
    def _timeout_s(self) -> float:
        return self._options.timeout_s or DEFAULT_TIMEOUT_S

    def _settings(self) -> ReceiverSettings:
        options, token = self._options, secrets.randbits(64)
        place, holds_nothing = token, True
        if isinstance(self._destination, Path):
            holds_nothing = prepare_folder(self._destination)
            where = os.fsencode(f"{options.name}\0{self._destination.resolve()}")
            place = int.from_bytes(blake3(where).digest(8))
        wait_s = options.timeout_s or math.inf
        return ReceiverSettings(token, options.name, place, holds_nothing, wait_s, self._timeout_s)

    def _explained_failure(self, receiver: Receiver, lanes: Lanes) -> str:
        network = self._options.network
        if (mismatch := receiver.mismatches.latest) and not receiver.inbound:
            return f"{receiver.failure}; {explain_mismatch(mismatch, to_sender=False)}"
        if not receiver.contact:
            return f"{receiver.failure}; {no_sender_heard(lanes, network)}"
        if not receiver.contact.answered:
            return f"{receiver.failure}; {sender_cannot_hear(lanes, network)}"
        return str(receiver.failure)

    async def _store(
        self, receiver: Receiver, driver: Driver, worker: Worker, verify: Verifier | None
    ) -> None:
        sink = self._sink
        await driver.until(lambda: receiver.inbound or receiver.closed)
        if receiver.inbound:
            self._stopwatch.start()
        inbound = None
        while receiver.inbound and not sink.complete:
            if receiver.inbound is not inbound:
                inbound = receiver.inbound
                sink.restart(verify)
            await driver.until(partial(_has_work, receiver, inbound), _PIECE_WAIT_S)
            if piece := inbound.readable()[:_MAX_PIECE_BYTES]:
                if answer := await _feed(sink, piece, inbound, worker):
                    receiver.notes.write(answer, time.monotonic())
            elif receiver.closed and receiver.inbound is inbound:
                return


async def _feed(sink: Sink, piece: memoryview, inbound: Inbound, worker: Worker) -> bytes | None:
    job = worker.start(partial(sink.feed, piece))
    counted_s, cpu_s = time.monotonic(), worker.cpu_s
    try:
        # Installing a large transfer can take many minutes, and the sender must see that it moves.
        while not (await asyncio.wait([job], timeout=_SIGN_OF_WORK_S))[0]:
            if cpu_s < (cpu_s := worker.cpu_s):
                inbound.consume(0, time.monotonic() - counted_s)
                counted_s = time.monotonic()
    finally:
        job.cancel()
    inbound.consume(len(piece), time.monotonic() - counted_s)
    return job.result()


def _has_work(receiver: Receiver, inbound: Inbound) -> bool:
    least_bytes = 1 if inbound.hurried else _MIN_PIECE_BYTES
    moved_on = receiver.closed or receiver.inbound is not inbound
    return moved_on or inbound.decoder.readable_bytes >= least_bytes
