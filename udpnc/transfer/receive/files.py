"""Receives one transfer, into a folder or a pipe."""

import asyncio
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from blake3 import blake3

from udpnc.content.format.changes import ChangeList
from udpnc.content.format.frames import Verifier
from udpnc.content.format.manifest import Manifest
from udpnc.content.format.sync_frames import Offer
from udpnc.content.store.folder import FolderStore, prepare_folder
from udpnc.content.store.pipe import Outlet, PipeStore
from udpnc.content.store.rules import Rules
from udpnc.content.store.sink import Sink, Store
from udpnc.content.store.terms import Terms
from udpnc.errors import ContentError, UsageError
from udpnc.protocol.receiver.machine import Receiver
from udpnc.protocol.receiver.stream import InboundStream
from udpnc.protocol.wire.from_receiver import Outcome
from udpnc.protocol.wire.from_sender import ContentType
from udpnc.transfer.options import ReceiveOptions
from udpnc.transfer.receive.job import Holdings, KeepWaitingError, ReceiveJob
from udpnc.transfer.receive.notices import warn_of_other_names
from udpnc.transfer.results import Changes, Progress, ReceiveResult
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.runtime.notices import log, title

# The window reopens after each piece, so a piece is a small part of it.
_MAX_PIECE_BYTES = 6 << 20
# Handing less than this to the disk thread costs more than it saves; it waits for more a while.
_MIN_PIECE_BYTES = 3 << 20
_PIECE_WAIT_S = 0.08
_SIGN_OF_WORK_S = 1.0


class FileReceiveJob(ReceiveJob):
    CONTENT_TYPE = ContentType.FILES

    def __init__(
        self,
        destination: Path | Outlet,
        options: ReceiveOptions,
        open_folder: Callable[[Path, Manifest], Store] | None = None,
        rules: Rules | None = None,
    ) -> None:
        """`open_folder` is called on the disk thread. A dry run follows `rules` as it does."""
        super().__init__(options)
        if options.delete and not isinstance(destination, Path):
            raise UsageError("only a folder has anything to delete; leave out --delete")
        self._destination = destination
        self._rules = rules or Rules(delete=options.delete, is_like_rsync=options.delete)
        self._open_folder = open_folder or partial(FolderStore, rules=self._rules)
        self._start_afresh()

    @property
    def complete(self) -> bool:
        return self._sink.complete and not self._is_dry_run

    @property
    def _is_dry_run(self) -> bool:
        return self._sink.terms.has(Offer.DRY_RUN)

    @property
    def may_be_writing(self) -> bool:
        """A slow disk can keep its thread at work after `run` has ended."""
        return bool(self._disk and self._disk.is_running)

    def progress(self) -> Progress[ReceiveResult]:
        """It counts what has arrived, and waits for the repairs of what came before it."""
        result, stream = self.result(), self.receiver and self.receiver.stream
        done_bytes = result.verified_bytes + (stream.waiting_bytes if stream else 0)
        if result.size_bytes is not None:
            done_bytes = min(done_bytes, result.size_bytes)
        return Progress(done_bytes, result.size_bytes, result)

    def _holdings(self) -> Holdings:
        manifest, store, path = self._sink.manifest, self._sink.store, None
        if not manifest or self._is_dry_run:
            return Holdings()
        if self.complete and isinstance(self._destination, Path):
            names = manifest.top_names
            path = str(self._destination / names[0] if len(names) == 1 else self._destination)
        stored_bytes, reused_bytes = (store.stored_bytes, store.reused_bytes) if store else (0, 0)
        size_bytes = None if manifest.is_pipe else manifest.size_bytes
        size_bytes = stored_bytes if self.complete else size_bytes
        files = manifest.file_count
        sizes = size_bytes, stored_bytes, reused_bytes
        return Holdings(title(manifest), path, files, *sizes, self._changes)

    def _prepare(self) -> tuple[int | None, bool]:
        if not isinstance(self._destination, Path):
            return None, True
        holds_nothing = prepare_folder(self._destination)
        where = os.fsencode(f"{self._options.name}\0{self._destination.resolve()}")
        return int.from_bytes(blake3(where).digest(8)), holds_nothing

    def _open_store(self, manifest: Manifest) -> Store:
        """On the disk thread. Not every sender announces its names, and none has to be right."""
        if self._options.only and set(self._options.only).isdisjoint(manifest.top_names):
            assert self.receiver
            warn_of_other_names(str(self.receiver.sender_name), manifest.top_names)
            raise KeepWaitingError(f"it takes only {self._wanted}")
        if self._is_dry_run:
            from udpnc.content.store.preview import preview

            return preview(self._destination, manifest, self._rules)
        if isinstance(self._destination, Path):
            return self._open_folder(self._destination, manifest)
        return PipeStore(self._destination, manifest)

    def _start_afresh(self) -> None:
        terms = Terms(None, b"", self._options.checksum, self._options.list_changes)
        self._sink = Sink(self._open_store, terms)
        self._disk: DiskThread | None = None
        self._changes: Changes | None = None

    @property
    def _can_sync(self) -> bool:
        return isinstance(self._destination, Path)

    async def _close(self) -> None:
        if self._sink.store:
            self._sink.store.abandon()
        if self._disk:
            await self._disk.finish(self._sink.close)

    async def _take(self, receiver: Receiver, driver: Driver, verify: Verifier | None) -> None:
        try:
            await self._store(receiver, driver, verify)
        except ContentError as error:
            if self._is_dry_run:
                log.warning("A dry run from %s failed: %s", receiver.sender_name, error)
                raise KeepWaitingError(str(error), Outcome.FAILED) from error
            raise
        if self._sink.complete and self._sink.store and (changes := self._sink.store.changes):
            await self._tell(changes, receiver, driver)
        if self._is_dry_run and not self._sink.complete:
            raise KeepWaitingError(str(receiver.failure), Outcome.FAILED)
        if self._is_dry_run:
            log.info("That was a dry run, and nothing was written; waiting for the transfer")
            raise KeepWaitingError("", Outcome.VERIFIED)

    async def _tell(self, changes: ChangeList, receiver: Receiver, driver: Driver) -> None:
        assert self._disk
        if self._options.list_changes:
            self._changes = await self._disk.start(partial(Changes.of, changes))
        if self._sink.terms.has(Offer.TELL_CHANGES):
            receiver.request(changes.pack(), time.monotonic())
            await driver.until(lambda: not receiver.is_requesting, self._timeout_s)

    async def _store(self, receiver: Receiver, driver: Driver, verify: Verifier | None) -> None:
        sink, self._disk = self._sink, (disk := DiskThread())
        stream = None
        while receiver.stream and not sink.complete:
            if receiver.stream is not stream:
                stream = receiver.stream
                sink.restart(verify)
            await driver.until(partial(_has_work, receiver, stream), _PIECE_WAIT_S)
            if piece := stream.readable()[:_MAX_PIECE_BYTES]:
                if answer := await _feed(sink, piece, stream, disk):
                    receiver.request(answer, time.monotonic())
            elif receiver.closed and receiver.stream is stream:
                return


async def _feed(
    sink: Sink, piece: memoryview, stream: InboundStream, disk: DiskThread
) -> bytes | None:
    job = disk.start(partial(sink.feed, piece))
    counted_s, cpu_s = time.monotonic(), disk.cpu_s
    try:
        # Installing a large transfer can take many minutes, and the sender must see that it moves.
        while not (await asyncio.wait([job], timeout=_SIGN_OF_WORK_S))[0]:
            if cpu_s < (cpu_s := disk.cpu_s):
                stream.consume(0, time.monotonic() - counted_s)
                counted_s = time.monotonic()
    finally:
        job.cancel()
    stream.consume(len(piece), time.monotonic() - counted_s)
    return job.result()


def _has_work(receiver: Receiver, stream: InboundStream) -> bool:
    least_bytes = 1 if stream.hurried else _MIN_PIECE_BYTES
    moved_on = receiver.closed or receiver.stream is not stream
    return moved_on or stream.readable_bytes >= least_bytes
