"""Runs a job on uvloop, with its progress shown, until it ends or a signal cancels it."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from typing import Any

import uvloop

from udpnc.cli.progress import Display, Progress

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_job(
    job: Coroutine[Any, Any, object], progress: Callable[[], Progress | None], quiet: bool
) -> bool:
    """Whether the job ran to its end. One that was cancelled has had time to clean up."""

    async def supervise(display: Display) -> bool:
        task = asyncio.create_task(job)

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        for number in _STOP_SIGNALS:
            # What nohup ignores stays ignored.
            if number is not signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, stop)
        while not (await asyncio.wait([task], timeout=display.refresh_s))[0]:
            if current := progress():
                display.show(current)
        if not task.cancelled():
            task.result()
        return not task.cancelled()

    with Display(quiet) as display:
        return uvloop.run(supervise(display))
