"""Sends a set of messages, each of which is of use the moment that it is decoded."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from udpnc.coding.arrays import Floats
from udpnc.coding.encoder.rewards import MAX_PRIORITY, MIN_PRIORITY
from udpnc.content.format.frames import Signer
from udpnc.content.format.message_set import MAX_MESSAGES, MAX_SET_BYTES, SET_NAME, MessageSet
from udpnc.errors import UsageError
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.sender.stream.writer import StreamWriter
from udpnc.protocol.wire.data import Layout
from udpnc.protocol.wire.from_sender import ContentType
from udpnc.transfer.options import SendOptions
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.send.frames import next_stream
from udpnc.transfer.send.job import Load, SendJob

Priorities = Callable[[str], ArrayLike]
"""Gets a receiver's name, and returns what each message is worth to it."""


class MessageSendJob(SendJob):
    def __init__(
        self, messages: Iterable[bytes], options: SendOptions, priorities: Priorities | None
    ) -> None:
        super().__init__(options)
        if priorities is not None and not callable(priorities):
            raise UsageError("priorities must be a function of a receiver's name")
        self._messages = MessageSet(_gathered(messages), is_signed=options.key is not None)
        self._priorities = priorities
        self._earlier_packets = 0

    async def _prepare(self, settings: SenderSettings, disk: DiskThread) -> SenderSettings:
        return replace(
            settings,
            content_type=ContentType.MESSAGES,
            replayable=False,
            max_request_bytes=0,
            adjust_layout=self._layout,
        )

    def _layout(self, fitting: Layout) -> Layout:
        """Nobody releases packets, so the window holds the set, and is never full."""
        payload_bytes = self._messages.payload_bytes(fitting.payload_bytes)
        self._packet_count = sum(self._messages.packet_counts(payload_bytes))
        return Layout(payload_bytes, fitting.vector_bytes, self._packet_count + 1)

    async def _feed(
        self, sender: Sender, driver: Driver, disk: DiskThread, sign: Signer | None
    ) -> None:
        stream = None
        # A later stream is for those that need smaller packets.
        while stream := await next_stream(sender, driver, stream):
            self._earlier_packets = sender.tally.fresh_slots
            data = await disk.start(partial(self._messages.pack, stream.payload_bytes, sign))
            try:
                if self._priorities:
                    self._apply(self._priorities, stream)
            except Exception as error:
                self._fail_for(error, "priorities")
                return
            stream.write(data)
            stream.await_members()

    def _apply(self, priorities: Priorities, stream: StreamWriter) -> None:
        count = len(self._messages.messages)
        matrix = np.ones((max(stream.subscribers, default=0) + 1, count))
        for number, member in stream.subscribers.items():
            matrix[number] = _checked(priorities(member.name), count, member.name)
        packet_counts = self._messages.packet_counts(stream.payload_bytes)
        message_of = np.repeat(np.arange(count), packet_counts)
        stream.prioritise(lambda packets: matrix[:, message_of[packets]])

    def _load(self) -> Load:
        size_bytes, sent_bytes = self._messages.size_bytes, 0
        if self._sender and (stream := self._sender.writer):
            packets, lacked = self._packet_count, stream.lacking_packets
            fresh = min(self._sender.tally.fresh_slots - self._earlier_packets, packets)
            sent_bytes = size_bytes * (fresh - lacked) // packets
        return Load(SET_NAME, len(self._messages.messages), size_bytes, sent_bytes, size_bytes)


def _gathered(messages: Iterable[bytes]) -> list[bytes]:
    """It reads no further than a limit, since there may be no end. `MessageSet` checks the rest."""
    if not isinstance(messages, Iterable) or isinstance(messages, str | bytes | bytearray):
        raise UsageError(f"messages must be a list of bytes, not {type(messages).__name__}")
    gathered: list[bytes] = []
    size_bytes = 0
    for message in messages:
        if len(gathered) == MAX_MESSAGES:
            raise UsageError(f"a set has 1 to {MAX_MESSAGES:,} messages, and this has more")
        if not isinstance(message, bytes | bytearray | memoryview):
            return [message]
        # A generator may fill the same buffer again.
        gathered.append(bytes(message))
        if (size_bytes := size_bytes + len(gathered[-1])) > MAX_SET_BYTES:
            break
    return gathered


def _checked(given: ArrayLike, count: int, name: str) -> Floats:
    try:
        row = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        row = np.empty(0)
    if row.shape != (count,):
        raise UsageError(f"the priorities of {name} must be {count} numbers, one for each message")
    if not ((row >= MIN_PRIORITY) & (row <= MAX_PRIORITY)).all():
        raise UsageError(
            f"the priorities of {name} must be from {MIN_PRIORITY:g} to {MAX_PRIORITY:g}"
        )
    return row
