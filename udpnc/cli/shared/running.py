"""Runs a job, with its progress shown, until it ends or a signal cancels it."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from contextlib import closing, suppress
from typing import Any, TypeVar

from udpnc import Progress, ReceiveResult, SendResult, TransferError
from udpnc.cli.process.event_loop import run_loop
from udpnc.cli.process.streams import stop_waiting_for_terminal
from udpnc.cli.shared.progress import Display, Status

_Result = TypeVar("_Result", SendResult, ReceiveResult)

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_job(job: Coroutine[Any, Any, object]) -> bool:
    """Whether the job ran to its end. One that was cancelled has had time to clean up."""

    async def supervise() -> bool:
        task = asyncio.create_task(job)

        def stop() -> None:
            stop_waiting_for_terminal()
            if not task.cancelling():
                task.cancel()

        for number in _STOP_SIGNALS:
            # What nohup ignores stays ignored.
            if number is not signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, stop)
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()
        return not task.cancelled()

    # One that never began would be warned of.
    with closing(job):
        return run_loop(supervise())


def run_transfer(
    start: Callable[..., Coroutine[Any, Any, object]],
    detail: Callable[[_Result], str],
    quiet: bool,
    show_wait: Callable[[Display, _Result], bool] = lambda display, result: False,
) -> tuple[_Result, bool]:
    """How it ended, whether well or badly; and whether it was interrupted.

    `show_wait` says whether there was a wait to show, in place of the progress.
    """
    latest: list[_Result] = []
    display = Display(quiet)

    def show(progress: Progress[_Result]) -> None:
        latest[:] = [progress.result]
        if not show_wait(display, progress.result) and progress.result.seconds:
            display.show(Status(progress.done_bytes, progress.total_bytes, detail(progress.result)))

    completed = True
    with display, suppress(TransferError):
        completed = run_job(start(on_progress=show))
    if not latest:
        raise KeyboardInterrupt
    return latest[0], not completed
