"""One thread for a transfer's disk work and hashing, so that neither stalls the loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Value = TypeVar("_Value")


class Worker:
    """Jobs run in order, so the last one can close what an abandoned one is still using."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(1, "udpnc-disk")

    def start(self, job: Callable[..., _Value], *arguments: object) -> asyncio.Future[_Value]:
        return asyncio.get_running_loop().run_in_executor(self._executor, job, *arguments)

    async def finish(self, last_job: Callable[[], None]) -> None:
        done = self.start(last_job)
        self._executor.shutdown(wait=False)
        await asyncio.shield(done)
