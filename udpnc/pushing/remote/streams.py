"""A host's end of the channel. It is the lifeline too: this process never outlasts it for long."""

import asyncio
import logging
import os
import select
import threading
import time
from contextlib import suppress

from udpnc.pushing.channel import ChannelError, Decoder, LineSplitter, Message, encode
from udpnc.shortages import start_thread

_FIRST_SILENCE_S = 60.0
# Time to tell the sender, and to close the files so that they can be resumed.
_TIDYING_LIMIT_S = 5.0
_READ_BYTES = 1 << 16


class Streams(logging.Handler):
    def __init__(self) -> None:
        """The task that makes it is cancelled when the sender has gone."""
        super().__init__(logging.WARNING)
        self.silence_s = _FIRST_SILENCE_S
        self._loop, self._task = asyncio.get_running_loop(), asyncio.current_task()
        self._messages: asyncio.Queue[Message | ChannelError] = asyncio.Queue()
        self._writing = threading.Lock()
        # In a thread, so that it works while the loop or a disk is stuck.
        start_thread(self._read, "udpnc-channel")

    def say(self, kind: str, **fields: object) -> None:
        data = encode({"kind": kind, **fields})
        with self._writing, suppress(OSError):
            while data:
                select.select([], [1], [])
                with suppress(BlockingIOError):
                    data = data[os.write(1, data) :]

    def emit(self, record: logging.LogRecord) -> None:
        self.say("note", text=record.getMessage())

    async def next(self, kind: str) -> Message:
        """Without its kind. Raises `ChannelError`."""
        while True:
            if isinstance(message := await self._messages.get(), ChannelError):
                raise message
            if message.pop("kind", None) == kind:
                return message

    def _read(self) -> None:
        splitter, decoder, heard_s = LineSplitter(), Decoder(), time.monotonic()
        with suppress(OSError, RuntimeError):
            while time.monotonic() < heard_s + self.silence_s:
                if not select.select([0], [], [], 1.0)[0]:
                    continue
                if not (data := os.read(0, _READ_BYTES)):
                    break
                heard_s = time.monotonic()
                for line in splitter.feed(data):
                    self._pass_on(decoder, line)
        with suppress(RuntimeError):
            assert self._task
            self._loop.call_soon_threadsafe(self._task.cancel)
        time.sleep(_TIDYING_LIMIT_S)
        os._exit(1)

    def _pass_on(self, decoder: Decoder, line: bytes) -> None:
        message: Message | ChannelError | None
        try:
            message = decoder.take(line)
        except ChannelError as error:
            message = error
        if message:
            self._loop.call_soon_threadsafe(self._messages.put_nowait, message)
