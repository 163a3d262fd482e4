"""Sends a live stream: what is written leaves at once, for whoever listens at the time."""

import asyncio
import math
import os
import time
from abc import abstractmethod
from collections.abc import AsyncIterable
from contextlib import closing
from dataclasses import replace
from typing import ClassVar
from weakref import WeakKeyDictionary

from udpnc.content.format.frames import Signer
from udpnc.content.format.live_packets import END_OF_STREAM, Packet, overhead_bytes
from udpnc.content.source.pipe import PIPE_NAME
from udpnc.content.source.records import MAX_WRITE_BYTES, RecordCutter
from udpnc.content.source.scan import unreadable
from udpnc.errors import UsageError
from udpnc.protocol.sender.group.member import Member, Status
from udpnc.protocol.sender.live.machine import LiveSender
from udpnc.protocol.sender.live.stream import LiveStream
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.settings import LiveSettings, SenderSettings
from udpnc.protocol.tuning import DEFAULT_MAX_LAG_S
from udpnc.protocol.wire.from_sender import ContentType
from udpnc.text.wording import format_size
from udpnc.transfer.calls import as_descriptor
from udpnc.transfer.options import SendOptions
from udpnc.transfer.results import ReceiverSummary, SendResult
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.runtime.readiness import Readiness
from udpnc.transfer.runtime.tasks import stop
from udpnc.transfer.send.job import Load, SendJob, Wait
from udpnc.transfer.send.pipe import in_pieces


def live_job_for(source: object, options: SendOptions) -> SendJob:
    if isinstance(source, AsyncIterable):
        return LiveBytesSendJob(source, options)
    if type(source) is int:
        return LiveBytesSendJob(as_descriptor(source), options)
    raise UsageError("only a pipe or a stream can be live; send -, or leave out --live")


def _refuse_the_unsuitable(options: SendOptions) -> None:
    for flag, is_given in {
        "--compress": options.compress,
        "--dry-run": options.dry_run,
        "--linger": options.linger_s,
        "--lockstep": options.lockstep,
        "--slow": options.slow != SendOptions.slow,
    }.items():
        if is_given:
            raise UsageError(f"{flag} does not go with a live stream; leave it out")


class LiveSendJob(SendJob):
    CONTENT_TYPE: ClassVar[ContentType]
    _sender: LiveSender | None

    def __init__(self, options: SendOptions) -> None:
        super().__init__(options)
        _refuse_the_unsuitable(options)
        self._sign: Signer | None = None
        self._overhead_bytes = overhead_bytes(is_signed=options.key is not None)
        self._written_bytes = self._sent_bytes = 0
        self._final_summaries = WeakKeyDictionary[Member, ReceiverSummary]()

    @property
    def wait(self) -> Wait | None:
        return super().wait if self._sender and self._sender.waits else None

    def result(self) -> SendResult:
        unlisted, ok = self._sender.unlisted_counts if self._sender else (0, 0)
        result = super().result()
        named = sum(each.status == "missing" for each in result.receivers)
        missing = max(named, result.missing_receivers - unlisted)
        return replace(
            result,
            live=True,
            missing_receivers=missing,
            unlisted_receivers=unlisted,
            unlisted_ok_receivers=ok,
        )

    @abstractmethod
    def _next_position(self) -> int: ...

    @abstractmethod
    async def _produce(self) -> None:
        """Put packets until the source ends."""

    @abstractmethod
    def _with_missed(self, summary: ReceiverSummary, missed: int) -> ReceiverSummary: ...

    def _summary(self, member: Member) -> ReceiverSummary:
        """Making a thousand anew for each report of progress would hold the stream up."""
        if not (summary := self._final_summaries.get(member)):
            summary = super()._summary(member)
            summary = self._with_missed(summary, member.missed) if member.missed else summary
            if member.status is not Status.ACTIVE:
                self._final_summaries[member] = summary
        return summary

    def _settings(self) -> SenderSettings:
        """Hosts that are only listed are not waited for, though the result misses them."""
        return replace(super()._settings(), expected_receivers=self._options.receivers)

    async def _prepare(self, settings: SenderSettings, disk: DiskThread) -> SenderSettings:
        live = LiveSettings(self._options.max_lag_s or DEFAULT_MAX_LAG_S, self._next_position)
        return replace(settings, content_type=self.CONTENT_TYPE, max_request_bytes=0, live=live)

    def _make_sender(self, settings: SenderSettings) -> Sender:
        return LiveSender(settings, time.monotonic())

    def _check_priorities(self, sender: Sender) -> None:
        """Any receiver may yet join."""

    async def _feed(
        self, sender: Sender, driver: Driver, disk: DiskThread, sign: Signer | None
    ) -> None:
        assert isinstance(sender, LiveSender)
        self._sign, producing = sign, asyncio.create_task(self._produce())
        producing.add_done_callback(lambda _: driver.wake())
        try:
            await driver.until(lambda: sender.closing or producing.done())
            if producing.done():
                producing.result()
        finally:
            await stop(producing)
        sender.source_has_ended = True
        # One that is subscribed after the end is told of it too.
        while not sender.closing:
            if _can_end(stream := sender.outlet) and stream:
                self._put(
                    stream, Packet(END_OF_STREAM, position := self._next_position()), position
                )
                stream.finish()
            await driver.until(lambda: sender.closing or _can_end(sender.outlet))

    async def _outlet(self) -> LiveStream | None:
        """Once it has room for a packet; or None while nobody listens."""
        sender, driver = self._sender, self._driver
        assert sender
        assert driver
        while not _is_free(sender.outlet):
            await driver.until(lambda: _is_free(sender.outlet))
        return sender.outlet

    def _put(
        self,
        stream: LiveStream,
        packet: Packet,
        position: int,
        priority: float = 1.0,
        expires_s: float = math.inf,
    ) -> None:
        stream.put(packet.pack(stream.next_packet, self._sign), position, priority, expires_s)
        self._sent_bytes += len(packet.data)


def _is_free(stream: LiveStream | None) -> bool:
    return not stream or stream.room_packets > 0


def _can_end(stream: LiveStream | None) -> bool:
    return bool(stream and stream.lacks_end and stream.room_packets)


class LiveBytesSendJob(LiveSendJob):
    CONTENT_TYPE = ContentType.LIVE_BYTES

    def __init__(self, source: AsyncIterable[bytes] | int, options: SendOptions) -> None:
        super().__init__(options)
        self._source = source
        self._cutter = RecordCutter(options.record)
        self._name = options.as_name or os.fsdecode(PIPE_NAME)

    def _next_position(self) -> int:
        return self._cutter.position

    async def _prepare(self, settings: SenderSettings, disk: DiskThread) -> SenderSettings:
        return replace(await super()._prepare(settings, disk), top_names=(os.fsencode(self._name),))

    async def _produce(self) -> None:
        if isinstance(source := self._source, int):
            with closing(Readiness(source, to_write=False)) as readiness:
                while data := await _read(source, readiness):
                    await self._write(data)
        else:
            try:
                await self._copy(source)
            except Exception as error:
                self._fail_for(error, "source")
                return
        await self._write(b"")

    async def _copy(self, pieces: AsyncIterable[bytes]) -> None:
        async for piece in (
            in_pieces(pieces) if isinstance(pieces, asyncio.StreamReader) else pieces
        ):
            if not isinstance(piece, bytes | bytearray | memoryview):
                raise UsageError(f"a stream must give bytes, not {type(piece).__name__}")
            data = bytes(piece)
            for start in range(0, len(data), MAX_WRITE_BYTES):
                await self._write(data[start : start + MAX_WRITE_BYTES])
            # A source that never waits would otherwise keep the loop to itself.
            await asyncio.sleep(0)

    async def _write(self, data: bytes) -> None:
        assert self._driver
        self._cutter.feed(data)
        self._written_bytes += len(data)
        while True:
            stream = await self._outlet()
            room_bytes = stream.payload_bytes - self._overhead_bytes if stream else MAX_WRITE_BYTES
            if not (packet := self._cutter.cut(room_bytes)):
                break
            if stream:
                self._put(stream, packet, packet.position)
        self._driver.wake()

    def _load(self) -> Load:
        return Load(self._name, 1, self._written_bytes, self._sent_bytes)

    def _with_missed(self, summary: ReceiverSummary, missed: int) -> ReceiverSummary:
        reason = missed_reason(summary, format_size(missed))
        return replace(summary, missed_bytes=missed, reason=reason)


def missed_reason(summary: ReceiverSummary, amount: str) -> str:
    return "; ".join(filter(None, [f"it missed {amount}", summary.reason]))


async def _read(descriptor: int, readiness: Readiness) -> bytes:
    while True:
        await readiness.wait()
        try:
            return os.read(descriptor, MAX_WRITE_BYTES)
        except BlockingIOError:
            continue
        except OSError as error:
            raise unreadable(b"standard input", error) from error
