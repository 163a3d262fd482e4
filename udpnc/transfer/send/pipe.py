"""Sends what can be read only once: a descriptor, or an iterator by way of a pipe."""

import asyncio
import os
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from udpnc.content.format.frames import CHUNK_BYTES, Signer
from udpnc.content.format.manifest import Manifest
from udpnc.content.format.wants import max_answer_bytes
from udpnc.content.source.pipe import PipeSource
from udpnc.content.source.reading import manifest_frames
from udpnc.errors import UsageError
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.sender.stream.writer import StreamWriter
from udpnc.transfer.options import SendOptions
from udpnc.transfer.results import SendResult
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.runtime.notices import title
from udpnc.transfer.runtime.tasks import stop
from udpnc.transfer.send.frames import EmptiedError, FrameWriter, next_stream
from udpnc.transfer.send.job import Load, SendJob


async def _stream_that_all_hear(sender: Sender, driver: Driver) -> StreamWriter | None:
    """The size of its packets cannot change once the first frame is in it."""
    stream = None
    while stream := await next_stream(sender, driver, stream):
        stream.try_size()
        with suppress(EmptiedError):
            await FrameWriter(sender, stream, driver, None).until(partial(_is_settled, stream))
            return stream
    return None


def _is_settled(stream: StreamWriter) -> bool:
    return stream.size_is_settled


class PipeSendJob(SendJob):
    def __init__(self, descriptor: int, options: SendOptions) -> None:
        super().__init__(options)
        self._descriptor = descriptor
        self._source: PipeSource | None = None
        self._written_bytes = 0

    async def _prepare(self, settings: SenderSettings, disk: DiskThread) -> SenderSettings:
        self._source = PipeSource(self._descriptor, self._options.compress)
        entry = self._source.manifest.entries[0]
        if self._options.as_name:
            entry = entry._replace(name=os.fsencode(self._options.as_name))
            self._source.manifest = Manifest([entry])
        return replace(
            settings,
            replayable=False,
            max_request_bytes=max_answer_bytes(0),
            top_names=(entry.name,),
        )

    async def _feed(
        self, sender: Sender, driver: Driver, disk: DiskThread, sign: Signer | None
    ) -> None:
        source = self._source
        assert source
        if not (stream := await _stream_that_all_hear(sender, driver)):
            return
        frames = FrameWriter(sender, stream, driver, sign)
        with suppress(EmptiedError):
            for frame in manifest_frames(source.manifest):
                await frames.write(frame)
            while not source.ended:
                for frame in await disk.start(source.next_frames):
                    await frames.write(frame)
                self._written_bytes = source.read_bytes
                if source.idle:
                    stream.flush()
                await frames.until(lambda: True)
            stream.await_members()
        await driver.until(lambda: sender.closing)

    def _load(self) -> Load:
        if not self._source:
            return Load()
        load = Load(title(self._source.manifest), 1, self._written_bytes)
        return self._with_progress(load, self._written_bytes, None)


class IteratorSendJob(PipeSendJob):
    def __init__(self, pieces: AsyncIterable[bytes], options: SendOptions) -> None:
        super().__init__(-1, options)
        self._pieces = pieces

    async def run(self) -> SendResult:
        self._descriptor, writing = os.pipe()
        with open(self._descriptor, "rb", 0), open(writing, "wb", 0) as self._inlet:
            return await super().run()

    async def _feed(
        self, sender: Sender, driver: Driver, disk: DiskThread, sign: Signer | None
    ) -> None:
        # Only now, so that a stream that nobody came for is still whole.
        copying = asyncio.create_task(self._copy(driver))
        try:
            await super()._feed(sender, driver, disk, sign)
        finally:
            await stop(copying)

    async def _copy(self, driver: Driver) -> None:
        try:
            await _write_all(self._pieces, self._inlet.fileno())
        except Exception as error:
            # The pipe stays open: its end would tell receivers that they have everything.
            self._fail_for(error, "source")
            driver.wake()
        else:
            self._inlet.close()


async def in_pieces(reader: asyncio.StreamReader) -> AsyncIterator[bytes]:
    """Iterating over it would give lines, and fail on a long one."""
    while piece := await reader.read(CHUNK_BYTES):
        yield piece


async def _write_all(pieces: AsyncIterable[bytes], descriptor: int) -> None:
    os.set_blocking(descriptor, False)
    loop, writable = asyncio.get_running_loop(), asyncio.Event()
    async for piece in in_pieces(pieces) if isinstance(pieces, asyncio.StreamReader) else pieces:
        if not isinstance(piece, bytes | bytearray | memoryview):
            raise UsageError(f"a stream must give bytes, not {type(piece).__name__}")
        data = memoryview(bytes(piece))
        while data:
            try:
                data = data[os.write(descriptor, data) :]
            except BlockingIOError:
                writable.clear()
                loop.add_writer(descriptor, writable.set)
                try:
                    await writable.wait()
                finally:
                    loop.remove_writer(descriptor)
        # A source that never waits would otherwise keep the loop to itself.
        await asyncio.sleep(0)
