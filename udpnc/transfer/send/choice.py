"""Picks the job for a source. Only that one is loaded, which lets the command start sooner."""

from collections.abc import AsyncIterable

from udpnc.transfer.calls import as_descriptor, as_paths
from udpnc.transfer.options import SendOptions
from udpnc.transfer.send.job import SendJob
from udpnc.transfer.send.paths import PathSendJob


def job_for(source: object, options: SendOptions) -> SendJob:
    if options.live:
        from udpnc.transfer.send.live import live_job_for

        return live_job_for(source, options)
    if not isinstance(source, AsyncIterable) and type(source) is not int:
        return PathSendJob(as_paths(source), options)
    from udpnc.transfer.send.pipe import IteratorSendJob, PipeSendJob

    if isinstance(source, AsyncIterable):
        return IteratorSendJob(source, options)
    return PipeSendJob(as_descriptor(source), options)
