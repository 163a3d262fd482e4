"""Sends an open-ended feed of messages. docs/api.md describes it."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import replace

from udpnc.coding.encoder.rewards import MAX_PRIORITY, MIN_PRIORITY
from udpnc.content.format.live_packets import ENDS_RECORD, MAX_RECORD_BYTES
from udpnc.content.format.message_set import SET_NAME
from udpnc.content.source.records import message_packet
from udpnc.errors import TransferError, UsageError
from udpnc.protocol.wire.from_sender import ContentType
from udpnc.text.checks import check_number
from udpnc.text.wording import counted
from udpnc.transfer.calls import or_default, watch
from udpnc.transfer.options import SendOptions
from udpnc.transfer.results import Progress, ReceiverSummary, SendResult
from udpnc.transfer.runtime.tasks import stop
from udpnc.transfer.send.job import Load
from udpnc.transfer.send.live import LiveSendJob, missed_reason

_LEAST_DEADLINE_S = 0.001


class _FeedJob(LiveSendJob):
    CONTENT_TYPE = ContentType.LIVE_MESSAGES

    def __init__(self, options: SendOptions) -> None:
        super().__init__(options)
        if options.record or options.as_name:
            raise UsageError("a feed has no name and no records; leave out --as and --record")
        self.started, self.ended = asyncio.Event(), asyncio.Event()
        self._turn = asyncio.Lock()
        self._count = 0

    async def send(self, data: bytes, priority: float, expires_s: float) -> int:
        assert self._driver
        if self.ended.is_set():
            raise UsageError("the feed has ended; send inside the `async with`")
        async with self._turn:
            # A caller that never waits would otherwise keep the loop to itself.
            await asyncio.sleep(0)
            stream = await self._outlet()
            self._check_open()
            number, start, part = self._count, 0, 0
            self._count += 1
            self._written_bytes += len(data)
            while stream:
                room_bytes = stream.payload_bytes - self._overhead_bytes
                packet = message_packet(number, data, start, part, room_bytes)
                self._put(stream, packet, number + bool(part), priority, expires_s)
                if packet.flags & ENDS_RECORD:
                    break
                start, part, stream = start + room_bytes, part + 1, await self._outlet()
            self._check_open()
            self._driver.wake()
        return number

    @property
    def is_closing(self) -> bool:
        return bool(self._sender and self._sender.closing)

    def _check_open(self) -> None:
        if self.is_closing:
            raise self._callers_error or TransferError(str(self._error()), self.result())

    def _next_position(self) -> int:
        return self._count

    async def _produce(self) -> None:
        self.started.set()
        await self.ended.wait()
        # Messages that other tasks have begun to send go first.
        await self._turn.acquire()

    def _load(self) -> Load:
        return Load(SET_NAME, self._count, self._written_bytes, self._sent_bytes)

    def _with_missed(self, summary: ReceiverSummary, missed: int) -> ReceiverSummary:
        reason = missed_reason(summary, counted(missed, "message"))
        return replace(summary, missed_messages=missed, reason=reason)


class Feed:
    """What `send_feed` gives."""

    def __init__(self, job: _FeedJob) -> None:
        self._job = job

    @property
    def result(self) -> SendResult:
        """As it stands, or as it ended."""
        return self._job.result()

    async def send(
        self, data: bytes, *, priority: float = 1.0, deadline_s: float | None = None
    ) -> int:
        """Returns the message's number. It waits only while the link is full."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise UsageError(f"a message must be bytes, not {type(data).__name__}")
        if (size_bytes := memoryview(data).nbytes) > MAX_RECORD_BYTES:
            raise UsageError(f"a message has at most 1 MiB, not {size_bytes:,} bytes")
        check_number("priority", priority, MIN_PRIORITY, MAX_PRIORITY)
        if deadline_s is not None:
            check_number("deadline_s", deadline_s, _LEAST_DEADLINE_S, math.inf)
        expires_s = time.monotonic() + (deadline_s or math.inf)
        return await self._job.send(bytes(data), priority, expires_s)


@asynccontextmanager
async def send_feed(
    options: SendOptions | None = None,
    *,
    on_progress: Callable[[Progress[SendResult]], object] | None = None,
) -> AsyncIterator[Feed]:
    """Send messages as they come, to whoever is in `receive_feed` at the time."""
    job = _FeedJob(or_default(options, SendOptions))
    task = asyncio.create_task(watch(job, on_progress))
    task.add_done_callback(lambda _: job.started.set())
    try:
        await job.started.wait()
        if not task.done():
            yield Feed(job)
        job.ended.set()
        await task
        if (result := job.result()).error:
            raise TransferError(result.error, result)
    except TransferError:
        if job.is_closing:
            # It may have been `on_progress` that stopped it, whose exception is the caller's own.
            await task
        raise
    finally:
        # First, or receivers would be told that they have had everything.
        await stop(task)
        job.ended.set()
