"""The role that keeps a fleet in step with a folder.

An offer of the folder always stands. It bears an *edition*, which is new after every change. A
receiver that has completed that edition stays away; any other joins, and the transfer is then an
ordinary one, which sends only what it lacks.
"""

import asyncio
import os
import secrets
import time
from functools import partial

from udpnc.content.scan import Scan
from udpnc.content.watching import Watcher
from udpnc.daemon.config import PublishConfig
from udpnc.daemon.metrics import Metrics
from udpnc.errors import ContentError, UdpncError
from udpnc.net.interfaces import check_interfaces
from udpnc.net.options import interfaces_of
from udpnc.text.wording import counted, format_size
from udpnc.transfer.notices import log
from udpnc.transfer.results import SendResult
from udpnc.transfer.sending import Sending
from udpnc.transfer.tasks import stop
from udpnc.transfer.worker import Worker

# The folder is listed this often; but a large one takes no more than this share of the time.
_LOOK_GAP_S, _LOOKING_SHARE = 1.0, 0.1
_RETRY_S = 5.0
_MAX_NAMED_FILES = 10


class PublishingRole:
    def __init__(self, config: PublishConfig, metrics: Metrics) -> None:
        check_interfaces(interfaces_of(config.options.network))
        self._metrics = metrics
        self._config = config
        self._watcher = Watcher(config.folder, config.options.exclude, config.settle_s)
        self._scan: Scan | None = None
        self._edition = 0
        self._sending: Sending | None = None
        self._outdated = asyncio.Event()
        self._troubles: dict[str, str] = {}
        self._copies = 0
        self.ended_transfers = 0

    def adopt(self, config: object) -> bool:
        """False if that takes a new role. It changes nothing if it raises."""
        if not isinstance(config, PublishConfig) or _watched(config) != _watched(self._config):
            return False
        check_interfaces(interfaces_of(config.options.network))
        self._config = config
        self._outdated.set()
        return True

    def review(self) -> str:
        """Bring the metrics up to date, and say how things stand."""
        result = self._sending.result() if self._sending else None
        served = sum(each.status == "active" for each in result.receivers) if result else 0
        self._metrics.active.set(served > 0)
        if served:
            return f"Sending to {counted(served, 'receiver')}"
        if self._troubles or not self._scan:
            return next(iter(self._troubles.values()), "Waiting for files to settle")
        return f"Offering {_describe(self._scan)}; {counted(self._copies, 'host')} served"

    async def run(self) -> None:
        if not self._config.options.key:
            log.info("There is no key, so anyone on the network can have %s", self._config.folder)
        log.info("Watching %s", self._config.folder)
        tasks = [asyncio.create_task(self._watch()), asyncio.create_task(self._offer())]
        try:
            for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                task.result()
        finally:
            await stop(*tasks)

    async def _watch(self) -> None:
        worker, stopped, has_news, told = Worker(), False, False, set[bytes]()
        first_s: float | None = None
        try:
            while True:
                started_s, found = time.monotonic(), None
                try:
                    found, is_news = await worker.start(
                        partial(self._watcher.look, lambda: stopped)
                    )
                    has_news |= is_news
                    # An unmounted disk looks like this, and receivers that delete would follow it.
                    if len(found.manifest.entries) == 1:
                        raise ContentError(f"{self._config.folder} is empty")
                except ContentError as error:
                    found = None
                    self._note_trouble("folder", f"Nothing is offered: {error}")
                else:
                    self._troubles.pop("folder", None)
                for path in sorted(self._watcher.unreadable - told)[:_MAX_NAMED_FILES]:
                    log.warning("Not sending %s, which this user may not read", os.fsdecode(path))
                told, first_s = set(self._watcher.unreadable), first_s or time.monotonic()
                # Until then no file can have settled.
                if started_s >= first_s + self._config.settle_s:
                    self._take(found, has_news)
                    has_news &= found is None
                gap_s = min(_LOOK_GAP_S, self._config.settle_s)
                await asyncio.sleep(max(gap_s, (time.monotonic() - started_s) / _LOOKING_SHARE))
        finally:
            stopped = True
            await worker.finish()

    def _take(self, found: Scan | None, is_news: bool) -> None:
        if found and is_news:
            self._edition = secrets.randbits(64) or 1
            log.info("Offering %s", _describe(found))
        if is_news or _listing(found) != _listing(self._scan):
            self._scan = found
            self._outdated.set()

    async def _offer(self) -> None:
        while True:
            self._outdated.clear()
            if not self._scan:
                await self._outdated.wait()
                continue
            self._sending = sending = Sending(self._scan, self._config.options, self._edition)
            task = asyncio.create_task(sending.run())
            outdated = asyncio.create_task(self._outdated.wait())
            try:
                await asyncio.wait([task, outdated], return_when=asyncio.FIRST_COMPLETED)
                # One that has receivers runs to its end, or a busy folder would never arrive.
                while not task.done() and sending.has_receivers:
                    await asyncio.wait([task], timeout=_LOOK_GAP_S)
                if task.done():
                    self._count(task.result())
                self._troubles.pop("network", None)
            except UdpncError as error:
                self._note_trouble("network", f"Cannot send: {error}")
                await asyncio.sleep(_RETRY_S)
            finally:
                self.ended_transfers += 1
                await stop(task, outdated)

    def _count(self, result: SendResult) -> None:
        metrics = self._metrics
        joined = [each for each in result.receivers if each.status != "missing"]
        verified = sum(each.status == "ok" for each in joined)
        self._copies += verified
        metrics.copies.labels("ok").inc(verified)
        metrics.copies.labels("failed").inc(len(joined) - verified)
        metrics.transfers.labels("ok" if verified == len(joined) else "failed").inc()
        metrics.moved_bytes.inc(result.sent_bytes)
        metrics.ignored_datagrams.inc(result.ignored_datagrams)
        metrics.last_loss.set(max((each.loss for each in joined), default=0))
        if verified == len(joined):
            metrics.last_success.set_to_current_time()
        if result.error:
            log.warning("Stopped sending %s: %s", result.name, result.error)
        else:
            log.info(
                "Sent %s to %d of %s: %s in %.2f s",
                *(result.name, verified, counted(len(joined), "receiver")),
                *(format_size(result.sent_bytes), result.seconds),
            )

    def _note_trouble(self, subject: str, words: str) -> None:
        if self._troubles.get(subject) != words:
            self._troubles[subject] = words
            log.warning("%s", words)


def _watched(config: PublishConfig) -> object:
    return config.folder, config.options.exclude, config.settle_s


def _listing(found: Scan | None) -> object:
    return found and (found.manifest.entries, found.origins)


def _describe(found: Scan) -> str:
    manifest = found.manifest
    files, size = counted(manifest.file_count, "file"), format_size(manifest.size_bytes)
    return f"{manifest.top_names[0]} ({files}, {size})"
