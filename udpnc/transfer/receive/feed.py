"""Receives an open-ended feed of messages."""

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager

from udpnc.content.format.frames import Verifier
from udpnc.content.format.live_packets import Missed
from udpnc.content.format.message_set import Message
from udpnc.errors import UsageError
from udpnc.protocol.receiver.machine import Receiver
from udpnc.protocol.wire.from_sender import ContentType
from udpnc.text.checks import check_flag
from udpnc.transfer.calls import or_default
from udpnc.transfer.options import ReceiveOptions
from udpnc.transfer.receive.api import iterating
from udpnc.transfer.receive.channels import Channel
from udpnc.transfer.receive.job import Holdings, ReceiveJob
from udpnc.transfer.receive.live import ChannelOutput, LiveReception
from udpnc.transfer.results import Progress, ReceiveResult
from udpnc.transfer.runtime.driver import Driver


def receive_feed(
    options: ReceiveOptions | None = None,
    *,
    in_order: bool = True,
    on_progress: Callable[[Progress[ReceiveResult]], object] | None = None,
) -> AbstractAsyncContextManager[AsyncIterator[Message | Missed]]:
    """Gives each message of a feed from now on exactly once, or says that it was missed."""
    check_flag("in_order", in_order)
    if (options := or_default(options, ReceiveOptions)).only:
        raise UsageError("a feed has no name; leave out `only`")
    channel: Channel[Message | Missed] = Channel()
    return iterating(_FeedJob(channel, options, bool(in_order)), channel, on_progress)


class _FeedJob(ReceiveJob):
    CONTENT_TYPE = ContentType.LIVE_MESSAGES

    def __init__(
        self, channel: Channel[Message | Missed], options: ReceiveOptions, in_order: bool
    ) -> None:
        super().__init__(options)
        self._channel, self._in_order = channel, in_order
        self._live: LiveReception | None = None

    @property
    def complete(self) -> bool:
        return bool(self._live and self._live.complete)

    async def _take(self, receiver: Receiver, driver: Driver, verify: Verifier | None) -> None:
        self._live = LiveReception(receiver, verify, self._options.max_lag_s, self._in_order)
        await self._live.run(ChannelOutput(self._channel), driver)

    def _holdings(self) -> Holdings:
        return self._live.holdings() if self._live else Holdings()
