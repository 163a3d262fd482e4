"""Sends files, folders and block devices."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from udpnc.coding.solvers.catalogue import SOLVERS
from udpnc.coding.solvers.problem import Solver
from udpnc.content.format.changes import ChangeList, max_change_list_bytes
from udpnc.content.format.frames import Signer
from udpnc.content.format.sync_frames import Offer
from udpnc.content.format.wants import max_answer_bytes
from udpnc.content.source.reading import FileSource, manifest_frames
from udpnc.content.source.scan import Scan, scan
from udpnc.errors import ContentError
from udpnc.protocol.sender.group.member import Member, Status
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.transfer.options import SendOptions, selection_of
from udpnc.transfer.results import Changes, ReceiverSummary
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.driver import Driver
from udpnc.transfer.runtime.notices import log, title
from udpnc.transfer.send.job import Load, SendJob

if TYPE_CHECKING:
    from udpnc.transfer.send.passes import PassWriter

# More than fit an announcement, which then has none.
_MAX_ANNOUNCED_NAMES = 256


def _patch_solver(chosen: object) -> Solver:
    """A receiver keeps no patch for later, and an exact search has no bound."""
    if chosen == "exact":
        return SOLVERS["bounded"]
    is_strict = isinstance(chosen, str) and chosen not in ("auto", "relaxed")
    return SOLVERS[str(chosen) if is_strict else "greedy"]


class PathSendJob(SendJob):
    def __init__(
        self, source: Path | Sequence[Path] | Scan, options: SendOptions, revision: int = 0
    ) -> None:
        super().__init__(options)
        self._given = [source] if isinstance(source, Path) else source
        self._revision = revision
        self._source: FileSource | None = None
        self._passes: PassWriter | None = None
        tells_changes = options.list_changes or options.dry_run
        self._offer = Offer(Offer.TELL_CHANGES * tells_changes | Offer.DRY_RUN * options.dry_run)
        self._changes: dict[bytes, Changes | None] = {}
        """Hosts that are alike share theirs."""

    async def _prepare(self, settings: SenderSettings, disk: DiskThread) -> SenderSettings:
        self._source = source = await disk.start(self._open_source)
        self._manifest_frames = await disk.start(partial(manifest_frames, source.manifest))
        max_request_bytes = max_answer_bytes(source.manifest.chunk_count)
        if Offer.TELL_CHANGES in self._offer:
            max_request_bytes = max(max_request_bytes, max_change_list_bytes(source.manifest))
        top_names = tuple(map(os.fsencode, source.manifest.top_names[:_MAX_ANNOUNCED_NAMES]))
        return replace(
            settings,
            max_request_bytes=max_request_bytes,
            revision=self._revision,
            top_names=top_names,
        )

    def _load_the_rest(self, sender: Sender) -> None:
        super()._load_the_rest(sender)
        import_module("udpnc.transfer.send.passes")

    async def _feed(
        self, sender: Sender, driver: Driver, disk: DiskThread, sign: Signer | None
    ) -> None:
        from udpnc.transfer.send.passes import PassWriter

        assert self._source
        solver = _patch_solver(self._options.solver)
        self._passes = PassWriter(
            self._source,
            self._manifest_frames,
            sender,
            driver,
            disk,
            sign,
            solver,
            self._offer | self._source.offer,
        )
        try:
            await self._passes.run()
        finally:
            # The job waits for its disk thread at its end.
            disk.start(self._source.close)

    def _summary(self, member: Member) -> ReceiverSummary:
        summary = super()._summary(member)
        if not self._offer or member.status is not Status.OK:
            return summary
        if changes := self._changes_of(member):
            return replace(summary, changes=changes)
        untold = replace(summary, status="failed", reason="its list of changes did not arrive")
        return untold if self._options.dry_run else summary

    def _changes_of(self, member: Member) -> Changes | None:
        if not (self._passes and self._source and (told := self._passes.change_list_of(member))):
            return None
        if told not in self._changes:
            self._changes[told] = None
            with suppress(ContentError):
                self._changes[told] = Changes.of(ChangeList.unpack(told, self._source.manifest))
        return self._changes[told]

    def _load(self) -> Load:
        if not self._source:
            return Load()
        manifest = self._source.manifest
        load = Load(title(manifest), manifest.file_count, manifest.size_bytes)
        if not self._passes:
            return load
        return self._with_progress(load, self._passes.read_bytes, self._passes.planned_bytes)

    def _open_source(self) -> FileSource:
        options, given = self._options, self._given
        if not isinstance(given, Scan):
            given = scan(given, selection_of(options), lambda: self._stopwatch.stopped)
            for path in given.skipped:
                log.warning("Skipping %s, which is not a file, folder or symlink", path)
            given.warnings.log()
        return FileSource(given, options.compress, options.checksum, bool(self._revision))
