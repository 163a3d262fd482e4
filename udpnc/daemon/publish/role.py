"""The role that keeps a fleet in step with a folder.

An offer of the folder always stands. It bears a *revision*, which is new after every change. A
receiver that has completed that revision stays away; any other joins, and the transfer is then an
ordinary one, which sends only what it lacks.
"""

import asyncio
import math
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from udpnc.content.format.entries import EntryKind
from udpnc.content.source.scan import Scan
from udpnc.daemon.config.settings import PublishConfig
from udpnc.daemon.journal import Trouble
from udpnc.daemon.metrics import Metrics
from udpnc.daemon.publish.fleet import Fleet, listing_digest
from udpnc.daemon.publish.listed import ListedHosts
from udpnc.daemon.publish.offer import Offer
from udpnc.daemon.publish.revisions import Revisions, describe, describe_withheld
from udpnc.daemon.scrubbing import scrub_regularly
from udpnc.daemon.status.state import StateFile
from udpnc.errors import UdpncError
from udpnc.net.interfaces import check_interfaces
from udpnc.net.options import interfaces_of
from udpnc.text.wording import counted, format_size
from udpnc.transfer.options import selection_of
from udpnc.transfer.results import SendResult
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.notices import log
from udpnc.transfer.runtime.tasks import stop

_ATTEND_GAP_S, _RETRY_S = 0.2, 5.0
# Newer files wait this long for a transfer under way. It doubles, so that one ends in the end.
_FIRST_PATIENCE_S = 30.0
# If nobody comes back for this long after a transfer broke off, nothing is withheld for its sake.
_UNWANTED_S = 10.0
# The name of a listed host may lead elsewhere later, or lead nowhere while the host is off.
_LOOK_UP_GAP_S = 60.0
_MAX_NAMED_HOSTS = 10


class PublishingRole:
    def __init__(self, config: PublishConfig, metrics: Metrics, state_path: Path) -> None:
        check_interfaces(interfaces_of(config.options.network))
        self._metrics = metrics
        self._config, self._state_path = config, state_path
        self._revisions = Revisions(config)
        self._sending: Offer | None = None
        self._state, self._fleet = StateFile(state_path, "publish", config.folder), Fleet()
        self._listing: tuple[Scan, str] | None = None
        self._listed = ListedHosts()
        self._network_trouble = Trouble()
        self._patience_s = _FIRST_PATIENCE_S
        self.ended_transfers = 0

    def adopt(self, config: object) -> bool:
        """False if that takes a new role. It changes nothing if it raises."""
        if not isinstance(config, PublishConfig) or _watched(config) != _watched(self._config):
            return False
        check_interfaces(interfaces_of(config.options.network))
        self._config = config
        self._revisions.changed.set()
        return True

    def review(self) -> str:
        """Bring the metrics up to date, and say how things stand."""
        hosts = self._hosts()
        served = sum(each["state"] == "receiving" for each in hosts)
        self._metrics.active.set(served > 0)
        self._metrics.fleet.show(self._version, hosts)
        trouble = self._revisions.trouble.words or self._network_trouble.words
        if served:
            doing = f"Sending to {counted(served, 'receiver')}"
        elif trouble or not self._revisions.scan:
            return trouble or "Waiting for files to settle"
        else:
            doing = f"Offering {describe(self._revisions.scan)}"
        current = f"{sum(each['current'] for each in hosts)} of {counted(len(hosts), 'host')}"
        return f"{doing}; {current} current{_name_the_rest(hosts)}"

    def report(self) -> dict[str, Any]:
        """For `udpnc status`."""
        manifest = self._revisions.scan.manifest if self._revisions.scan else None
        return {
            "role": "publish",
            "folder": str(self._config.folder),
            "version": self._version,
            "files": manifest and manifest.file_count,
            "size_bytes": manifest and manifest.size_bytes,
            "withheld": manifest and manifest.kind_counts[EntryKind.WITHHELD],
            "receivers": self._hosts(),
        }

    async def run(self) -> None:
        self._state.restore_to(self._fleet.restore)
        if not self._config.options.key:
            log.info("There is no key, so anyone on the network can have %s", self._config.folder)
        log.info("Watching %s", self._config.folder)
        scrubbing = scrub_regularly(
            lambda: (self._config.folder, self._config.scrub_gap_s),
            *(self._state_path, self._metrics, False, self._revisions.withhold_damaged),
        )
        tasks = list(map(asyncio.create_task, (self._revisions.run(), self._offer(), scrubbing)))
        try:
            for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                task.result()
        finally:
            await stop(*tasks)
            await self._state.close()

    @property
    def _version(self) -> int | None:
        """None while what hosts should hold is not known, or has yet to be offered."""
        return self._fleet.version_of(self._revisions.revision) if self._revisions.scan else None

    def _hosts(self) -> list[dict[str, Any]]:
        self._note_members()
        return self._fleet.hosts(self._config.expected, self._version)

    def _note_members(self) -> None:
        if self._sending and self._fleet.note(self._sending.sightings(), self._config.expected):
            self._state.save(self._fleet.stored())

    async def _offer(self) -> None:
        while True:
            self._revisions.changed.clear()
            if not self._revisions.scan:
                await self._revisions.changed.wait()
                continue
            try:
                await self._offer_once(self._revisions.scan, self._revisions.revision)
                self._network_trouble.clear()
            except UdpncError as error:
                self._network_trouble.note(f"Cannot send: {error}")
                await asyncio.sleep(_RETRY_S)

    async def _offer_once(self, found: Scan, revision: int) -> None:
        options, started_s = self._config.options, time.monotonic()
        if options.network.hosts:
            hosts = await self._listed.known(options.network)
            options = replace(options, network=replace(options.network, hosts=hosts))
        if self._fleet.begin_offer(revision, await self._digest(found)):
            await self._state.save_now(self._fleet.stored())
        self._sending = sending = Offer(found, options, revision)
        task = asyncio.create_task(sending.run())
        try:
            await self._attend(sending, task, revision)
        finally:
            try:
                await stop(task)
            finally:
                self._note_members()
                self._fleet.end_transfer()
                self._sending = None
            self.ended_transfers += 1
            self._metrics.ignored_datagrams.inc(sending.result().ignored_datagrams)
            damaged_paths = sending.damaged_paths
            sending.free_listing()
        if task.cancelled():
            return
        self._count(result := task.result(), found, revision)
        # A file that changes oftener than a transfer lasts would break every one of them off.
        earliest_s = min(self._revisions.watcher.withhold_from_s, started_s)
        self._revisions.watcher.withhold_from_s = earliest_s if result.error else math.inf
        if result.error:
            self._revisions.withhold_damaged(damaged_paths)
            self._revisions.scan = None
        else:
            self._patience_s = _FIRST_PATIENCE_S

    async def _digest(self, found: Scan) -> str:
        if not self._listing or self._listing[0] is not found:
            self._listing, disk = None, DiskThread()
            try:
                self._listing = found, await disk.start(partial(listing_digest, found))
            finally:
                await disk.finish()
        return self._listing[1]

    async def _attend(self, sending: Offer, task: asyncio.Task[SendResult], revision: int) -> None:
        """Until it has ended, or should make way for another offer."""
        started_s, superseded_s = time.monotonic(), math.inf
        while not await self._has_ended_soon(task, at_a_change=not sending.has_receivers):
            now_s = time.monotonic()
            if not sending.has_receivers:
                if now_s > started_s + _UNWANTED_S:
                    self._revisions.watcher.withhold_from_s = math.inf
                is_stale = self._config.options.network.hosts and now_s > started_s + _LOOK_UP_GAP_S
                if is_stale or self._revisions.changed.is_set():
                    return
            elif revision != self._revisions.revision:
                superseded_s = min(superseded_s, now_s)
                if now_s > superseded_s + self._patience_s:
                    log.info("Starting again with the newer files; what has arrived is kept")
                    self._patience_s *= 2
                    return

    async def _has_ended_soon(self, task: asyncio.Task[SendResult], at_a_change: bool) -> bool:
        changes = [asyncio.create_task(self._revisions.changed.wait())] if at_a_change else []
        try:
            awaited: list[asyncio.Task[Any]] = [task, *changes]
            await asyncio.wait(awaited, timeout=_ATTEND_GAP_S, return_when=asyncio.FIRST_COMPLETED)
        finally:
            await stop(*changes)
        return task.done()

    def _count(self, result: SendResult, found: Scan, revision: int) -> None:
        metrics = self._metrics
        joined = [each for each in result.receivers if each.status != "missing"]
        verified = sum(each.status == "ok" for each in joined)
        metrics.copies.labels("ok").inc(verified)
        metrics.copies.labels("failed").inc(len(joined) - verified)
        metrics.transfers.labels("ok" if verified == len(joined) else "failed").inc()
        metrics.moved_bytes.inc(result.sent_bytes)
        metrics.last_loss.set(max((each.loss for each in joined), default=0))
        if verified == len(joined):
            metrics.last_success.set_to_current_time()
        if result.error:
            log.warning("Stopped sending %s: %s", result.name, result.error)
            return
        hosts = self._fleet.hosts(self._config.expected, self._fleet.version_of(revision))
        lacking = max(sum(not each["current"] for each in hosts), len(joined) - verified)
        log.info(
            "Sent %s to %d of %s: %s in %.2f s%s%s",
            *(result.name, verified, counted(verified + lacking, "receiver")),
            *(format_size(result.sent_bytes), result.seconds),
            *(describe_withheld(found), _name_the_rest(hosts)),
        )


def _name_the_rest(hosts: list[dict[str, Any]]) -> str:
    names = [each["name"] for each in hosts if not each["current"]]
    more = f" and {len(names) - _MAX_NAMED_HOSTS:,} more" * (len(names) > _MAX_NAMED_HOSTS)
    return f"; not current: {', '.join(names[:_MAX_NAMED_HOSTS])}{more}" if names else ""


def _watched(config: PublishConfig) -> object:
    return config.folder, selection_of(config.options), config.settle_s
