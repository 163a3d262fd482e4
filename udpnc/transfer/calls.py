"""What the exported functions share: checks of their arguments, and reports of progress."""

import asyncio
import inspect
import io
import os
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path
from typing import Any, Protocol, TypeVar

from udpnc.content.format.manifest import MAX_ENTRIES
from udpnc.errors import UsageError
from udpnc.transfer.options import ReceiveOptions, SendOptions
from udpnc.transfer.runtime.tasks import stop

_PROGRESS_GAP_S = 0.2

_Options = TypeVar("_Options", SendOptions, ReceiveOptions)
PathName = str | os.PathLike[str]


class Job(Protocol):
    async def run(self) -> object: ...

    def progress(self) -> object: ...


def or_default(options: _Options | None, kind: type[_Options]) -> _Options:
    if not isinstance(options, kind | None):
        raise UsageError(f"options must be a {kind.__name__}, not {type(options).__name__}")
    return options or kind()


def _path_text(given: object) -> str:
    if not isinstance(given, str | os.PathLike):
        raise UsageError(f"{type(given).__name__} is not a path, a descriptor or an async stream")
    if not (text := os.fsdecode(given)) or "\0" in text:
        raise UsageError(f"{text!r} is not a path; write . for the current folder")
    return text


def as_path(given: object) -> Path:
    return Path(_path_text(given))


def as_paths(given: object) -> list[Path]:
    """One path, or several."""
    if isinstance(given, io.IOBase):
        raise UsageError("an open file would be read as a list of paths; give its path or fileno()")
    if isinstance(given, str | bytes | bytearray | memoryview) or not isinstance(given, Iterable):
        return [as_path(given)]
    texts = list(map(_path_text, islice(given, MAX_ENTRIES + 1)))
    if not texts:
        raise UsageError("there are no paths to send")
    if len(texts) > MAX_ENTRIES:
        raise UsageError(f"there are over {MAX_ENTRIES:,} paths, which is the limit")
    return list(map(Path, texts))


def as_descriptor(number: Any) -> int:
    try:
        os.fstat(number)
    except (OSError, OverflowError):
        raise UsageError(f"{number} is not an open descriptor") from None
    return int(number)


async def watch(job: Job, on_progress: Callable[[Any], object] | None) -> None:
    """The last call of `on_progress` comes after the end, also if that was a cancellation."""
    if on_progress is None:
        await job.run()
        return
    if not callable(on_progress) or inspect.iscoroutinefunction(on_progress):
        raise UsageError("on_progress must be a plain function, not a coroutine function")
    task = asyncio.create_task(job.run())
    try:
        while not (await asyncio.wait([task], timeout=_PROGRESS_GAP_S))[0]:
            on_progress(job.progress())
        task.result()
    except asyncio.CancelledError:
        await stop(task)
        on_progress(job.progress())
        raise
    finally:
        await stop(task)
    on_progress(job.progress())
