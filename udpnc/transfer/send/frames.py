"""Writes frames into one stream, and waits while its window is full."""

from collections.abc import Callable

from udpnc.content.format.frames import Buffer, Signer, signed
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.stream.writer import StreamWriter
from udpnc.transfer.runtime.driver import Driver


async def next_stream(
    sender: Sender, driver: Driver, served: StreamWriter | None
) -> StreamWriter | None:
    """The one after `served`, or None when the sender closes."""
    await driver.until(lambda: sender.closing or sender.writer is not served)
    return None if sender.closing else sender.writer


class EmptiedError(Exception):
    """The stream has no subscribers any more."""


class FrameWriter:
    def __init__(
        self, sender: Sender, stream: StreamWriter, driver: Driver, sign: Signer | None
    ) -> None:
        self._sender, self._stream, self._driver, self._sign = sender, stream, driver, sign

    async def write(self, *frames: list[Buffer]) -> None:
        """A member that is subscribed meanwhile gets all of them or none."""
        stream = self._stream
        parts = [part for frame in frames for part in signed(frame, self._sign)]
        stream.begin_frame(sum(map(len, parts)))
        for part in parts:
            data = memoryview(part)
            while data := data[stream.write(data) :]:
                await self.until(lambda: stream.room_bytes)

    async def until(self, condition: Callable[[], object], limit_s: float | None = None) -> None:
        def emptied() -> bool:
            return self._sender.closing or not self._stream.subscribers

        await self._driver.until(lambda: emptied() or condition(), limit_s)
        if emptied():
            raise EmptiedError
