"""The functions that `udpnc` exports for sending. docs/api.md describes them."""

from collections.abc import AsyncIterable, Callable, Iterable

from udpnc.errors import TransferError
from udpnc.transfer.calls import PathName, or_default, watch
from udpnc.transfer.options import SendOptions
from udpnc.transfer.results import Progress, SendResult
from udpnc.transfer.send.choice import job_for
from udpnc.transfer.send.job import SendJob
from udpnc.transfer.send.messages import MessageSendJob, Priorities
from udpnc.transfer.send.shortfall import describe_shortfall

_OnSent = Callable[[Progress[SendResult]], object] | None


async def send(
    source: PathName | Iterable[PathName] | AsyncIterable[bytes] | int,
    options: SendOptions | None = None,
    *,
    on_progress: _OnSent = None,
) -> SendResult:
    """Send one path or several, a stream of bytes, or what can be read from a descriptor.

    Raises `TransferError` unless every expected receiver holds a verified copy.
    """
    return await _run(job_for(source, or_default(options, SendOptions)), on_progress)


async def send_messages(
    messages: Iterable[bytes],
    options: SendOptions | None = None,
    *,
    priorities: Priorities | None = None,
    on_progress: _OnSent = None,
) -> SendResult:
    """Send a set of messages to those that wait in `receive_messages`.

    `priorities` gets each receiver's name, and returns what each message is worth to it.
    """
    sending = MessageSendJob(messages, or_default(options, SendOptions), priorities)
    return await _run(sending, on_progress)


async def _run(job: SendJob, on_progress: _OnSent) -> SendResult:
    await watch(job, on_progress)
    if shortfall := describe_shortfall(result := job.result()):
        reasons = [
            f"; {each.name}: {each.reason}"
            for each in result.receivers
            if each.reason and each.status != "missing"
        ]
        raise TransferError(shortfall + "".join(reasons[:1]), result)
    return result
