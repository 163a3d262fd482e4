"""Receives transfer after transfer into one folder, several at a time."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from udpnc.content.format.manifest import Manifest
from udpnc.content.store.folder import FolderStore, Record
from udpnc.content.store.rules import Rules
from udpnc.errors import ContentError
from udpnc.transfer.options import ReceiveOptions
from udpnc.transfer.receive.claims import Claim, Claims
from udpnc.transfer.receive.files import FileReceiveJob
from udpnc.transfer.receive.job import RejoinError
from udpnc.transfer.receive.listener import Listener
from udpnc.transfer.results import Progress, ReceiveResult
from udpnc.transfer.runtime.notices import log
from udpnc.transfer.runtime.tasks import stop

# A transfer whose sender was silent this long gives way to a newer one of the same names: most
# likely the sender was restarted. A live one is heard four times a second.
_SUPERSEDED_S = 1.5
_LOOK_GAP_S = 0.1
_UNUSABLE_FOLDER_GAP_S = 10.0


OnEnd = Callable[[ReceiveResult], Awaitable[None]]
RecordMaker = Callable[[Path, Callable[[], ReceiveResult]], Record]
"""Gets the folder, and what tells how the transfer stands."""


class ServerSettings(NamedTuple):
    folder: Path
    rules: Rules
    max_transfers: int


@dataclass(eq=False)
class _Job:
    receiving: FileReceiveJob = field(init=False)
    task: asyncio.Task[None] = field(init=False)
    ended: bool = False

    def __post_init__(self) -> None:
        self.claim = Claim(self._has_shown_token, self._has_finished)

    def _has_shown_token(self) -> bool:
        return bool(self.receiving.receiver and self.receiving.receiver.has_shown_token)

    def _has_finished(self) -> bool:
        return self.task.done() and not self.receiving.may_be_writing

    @property
    def is_free(self) -> bool:
        receiver = self.receiving.receiver
        return not self.ended and (receiver is None or receiver.is_free)

    @property
    def ignored_datagrams(self) -> int:
        return self.receiving.receiver.ignored_datagrams if self.receiving.receiver else 0

    @property
    def is_abandoned(self) -> bool:
        receiver = self.receiving.receiver
        if not receiver or self.ended or self.receiving.complete:
            return False
        return receiver.silent_s(time.monotonic()) > _SUPERSEDED_S


class Server:
    """Making one opens the sockets, and `run` closes them."""

    def __init__(
        self,
        options: ReceiveOptions,
        settings: ServerSettings,
        on_end: OnEnd,
        make_record: RecordMaker,
    ) -> None:
        """A transfer keeps its names, and counts against the limit, until `on_end` returns."""
        self._listener = Listener(options)
        self._settings = settings
        self._on_end, self._make_record = on_end, make_record
        self._jobs: list[_Job] = []
        self._claims = Claims()
        self._outdated = False
        self._ignored_by_ended = 0
        self._loop = asyncio.get_running_loop()

    @property
    def active(self) -> list[Progress[ReceiveResult]]:
        return [job.receiving.progress() for job in self._jobs if not job.is_free]

    @property
    def ignored_datagrams(self) -> int:
        return self._ignored_by_ended + sum(job.ignored_datagrams for job in self._jobs)

    def change(self, options: ReceiveOptions, settings: ServerSettings, on_end: OnEnd) -> None:
        """Transfers under way end as they began. The network stays as it is."""
        self._listener.change_options(options)
        earlier, self._settings, self._on_end, self._outdated = (
            self._settings,
            settings,
            on_end,
            True,
        )
        self._forget_revisions_unless_current(earlier)
        self._listener.driver.wake()

    def forget_revisions(self) -> None:
        """Every folder that is on offer is then compared again."""
        self._listener.forget_revisions()

    async def run(self, first: Callable[[], Awaitable[None]]) -> None:
        """Until it is cancelled. No transfer is taken until `first` has ended."""
        with self._listener as listener:
            await first()
            listener.say_ready()
            try:
                while True:
                    await self._keep_one_free()
                    await listener.driver.until(self._needs_attention)
            finally:
                await stop(*(job.task for job in self._jobs))

    def _forget_revisions_unless_current(self, settings: ServerSettings) -> None:
        if (settings.folder, settings.rules) != (self._settings.folder, self._settings.rules):
            self._listener.forget_revisions()

    def _needs_attention(self) -> bool:
        free = sum(job.is_free for job in self._jobs)
        lacks_one = not free and len(self._jobs) < self._settings.max_transfers
        return self._outdated or lacks_one or free > 1 or any(job.task.done() for job in self._jobs)

    async def _keep_one_free(self) -> None:
        # A receiver that a sender has sent away is free again, beside the one that followed it.
        spare = [job for job in self._jobs if job.is_free][0 if self._outdated else 1 :]
        self._outdated = False
        await stop(*(job.task for job in spare))
        for job in [job for job in self._jobs if job.task.done()]:
            self._jobs.remove(job)
            self._ignored_by_ended += job.ignored_datagrams
            if not job.task.cancelled():
                job.task.result()
        if len(self._jobs) < self._settings.max_transfers and not any(
            j.is_free for j in self._jobs
        ):
            self._jobs.append(self._start(self._settings))

    def _start(self, settings: ServerSettings) -> _Job:
        job = _Job()
        open_folder = partial(self._open_folder, job, settings.rules, bool(self._listener.keys))
        job.receiving = FileReceiveJob(
            settings.folder, self._listener.options, open_folder, settings.rules
        )
        job.task = asyncio.create_task(self._serve(job, settings, self._on_end))
        job.task.add_done_callback(lambda _: self._listener.driver.wake())
        self._claims.add(job.claim)
        return job

    async def _serve(self, job: _Job, settings: ServerSettings, on_end: OnEnd) -> None:
        limit_s = None
        try:
            result = await job.receiving.run_at(self._listener)
        except ContentError as error:
            log.error("Cannot receive: %s", error)
            await asyncio.sleep(_UNUSABLE_FOLDER_GAP_S)
            return
        except RejoinError:
            log.info("Joining again, to be sure that this is newer than what came meanwhile")
            return
        except asyncio.CancelledError:
            if (result := job.receiving.result()).status != "ok":
                if result.name:
                    log.info("Stopped receiving %s; it can be resumed", result.name)
                raise
            # The files are in place, so that must be told, but the stop cannot wait long for it.
            limit_s = _LOOK_GAP_S
        finally:
            job.ended = True
            self._forget_revisions_unless_current(settings)
        with suppress(TimeoutError):
            async with asyncio.timeout(limit_s):
                await on_end(result)

    def _open_folder(
        self, job: _Job, rules: Rules, is_keyed: bool, folder: Path, manifest: Manifest
    ) -> FolderStore:
        """On the job's disk thread, which waits here for the names to be free."""
        rules.check_size(manifest)
        while True:
            answer: Future[bool] = Future()
            self._loop.call_soon_threadsafe(self._claim, job, is_keyed, manifest, answer)
            if answer.result():
                return FolderStore(
                    folder, manifest, rules, self._make_record(folder, job.receiving.result)
                )
            time.sleep(_LOOK_GAP_S)

    def _claim(self, job: _Job, is_keyed: bool, manifest: Manifest, answer: Future[bool]) -> None:
        receiver, names = job.receiving.receiver, manifest.top_names
        left = ContentError("the sender left while another transfer had the same names")
        if job.task.cancelling():
            answer.set_exception(left)
        elif is_keyed and job.claim.needs_new_token(names):
            overtaken = ContentError("another pipe has come since this one began; send it again")
            answer.set_exception(overtaken if manifest.is_pipe else RejoinError())
        elif (holders := self._claims.take(job.claim, names)) and receiver and receiver.closed:
            answer.set_exception(left)
        else:
            for rival in self._jobs:
                if rival.claim in holders and rival.is_abandoned and not rival.task.cancelling():
                    rival.task.cancel()
            answer.set_result(not holders)
