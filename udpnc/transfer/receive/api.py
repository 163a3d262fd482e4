"""The functions that `udpnc` exports for receiving. docs/api.md describes them."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import TypeVar

from udpnc.content.format.message_set import Message
from udpnc.content.store.pipe import DescriptorOutlet
from udpnc.errors import TransferError, UsageError
from udpnc.transfer.calls import PathName, as_descriptor, as_path, or_default, watch
from udpnc.transfer.options import ReceiveOptions
from udpnc.transfer.receive.channels import Channel, ChannelOutlet
from udpnc.transfer.receive.files import FileReceiveJob
from udpnc.transfer.receive.job import ReceiveJob
from udpnc.transfer.receive.messages import MessageReceiveJob
from udpnc.transfer.receive.streams import StreamReceiveJob
from udpnc.transfer.results import Progress, ReceiveResult
from udpnc.transfer.runtime.tasks import stop

_Item = TypeVar("_Item")
_OnReceived = Callable[[Progress[ReceiveResult]], object] | None


async def receive(
    destination: PathName | int,
    options: ReceiveOptions | None = None,
    *,
    on_progress: _OnReceived = None,
) -> ReceiveResult:
    """Receive one transfer into a folder, or write its one file or stream to a descriptor.

    Raises `TransferError` unless all of it is verified and in place.
    """
    options = or_default(options, ReceiveOptions)
    if type(destination) is not int:
        return await _receive(FileReceiveJob(as_path(destination), options), on_progress)
    descriptor = as_descriptor(destination)
    receiving = StreamReceiveJob(DescriptorOutlet(descriptor), descriptor, options)
    return await _receive(receiving, on_progress)


@asynccontextmanager
async def receive_stream(
    options: ReceiveOptions | None = None, *, on_progress: _OnReceived = None
) -> AsyncIterator[AsyncIterator[bytes]]:
    """Gives the verified pieces of one file or stream, in order."""
    outlet = ChannelOutlet()
    receiving = StreamReceiveJob(outlet, outlet, or_default(options, ReceiveOptions))
    async with iterating(receiving, outlet, on_progress) as pieces:
        yield pieces


def receive_messages(
    options: ReceiveOptions | None = None, *, on_progress: _OnReceived = None
) -> AbstractAsyncContextManager[AsyncIterator[Message]]:
    """Gives each message of one set exactly once, the moment that it is decoded."""
    if (options := or_default(options, ReceiveOptions)).only:
        raise UsageError("a set of messages has no name; leave out `only`")
    channel: Channel[Message] = Channel()
    receiving = MessageReceiveJob(channel.put, options)
    return iterating(receiving, channel, on_progress)


async def _receive(job: ReceiveJob, on_progress: _OnReceived) -> ReceiveResult:
    await watch(job, on_progress)
    if (result := job.result()).error:
        raise TransferError(result.error, result)
    return result


@asynccontextmanager
async def iterating(
    job: ReceiveJob, channel: Channel[_Item], on_progress: _OnReceived
) -> AsyncIterator[AsyncIterator[_Item]]:
    task = asyncio.create_task(_receive(job, on_progress))
    task.add_done_callback(lambda _: job.listening.set())
    task.add_done_callback(
        lambda _: channel.end(
            UsageError("iterate inside the `async with`") if task.cancelled() else task.exception()
        )
    )
    try:
        await job.listening.wait()
        if task.done():
            task.result()
        yield channel
        # The sender has yet to hear that all is here.
        if job.complete:
            await task
    finally:
        channel.abandon()
        await stop(task)
