"""Follows a published folder, and gives it a new revision after each change."""

import asyncio
import os
import secrets
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from udpnc.content.format.entries import EntryKind
from udpnc.content.source.scan import Scan
from udpnc.content.source.watching import Watcher
from udpnc.daemon.config.settings import PublishConfig
from udpnc.daemon.journal import Trouble
from udpnc.errors import ContentError
from udpnc.text.wording import counted, format_size
from udpnc.transfer.options import selection_of
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.notices import log

# The folder is looked at this often at least; but over time that takes no more than this share.
_LOOK_GAP_S, _LOOKING_SHARE = 1.0, 0.1
# With inotify, looks may take so long in a burst. One that is longer than most counts only in part,
# so that a large change does not delay the small one after it.
_BURST_S, _MAX_COUNTED_S = 2.0, 0.3
# A program that saves a file takes several steps.
_GATHER_S = 0.05
# The loop's timers can be early by this much.
_TICK_S = 0.002
_MAX_NAMED_FILES = 100


class Revisions:
    def __init__(self, config: PublishConfig) -> None:
        self.watcher = Watcher(config.folder, selection_of(config.options), config.settle_s)
        self.revision = 0
        self.changed = asyncio.Event()
        self.trouble = Trouble()
        self._scan: Scan | None = None
        self._gap_s = min(_LOOK_GAP_S, config.settle_s)
        self._woken = asyncio.Event()
        self._is_withdrawn = False
        self._warned: dict[str, str] = {}
        """The latest warning of each kind."""

    @property
    def scan(self) -> Scan | None:
        """What there is to offer. It can change within a revision, as files are withheld.

        Set it to None if it has proved wrong. The whole folder is then listed again.
        """
        return self._scan

    @scan.setter
    def scan(self, _: None) -> None:
        self.watcher.doubt_all()
        self._withdraw()

    def withhold_damaged(self, paths: Iterable[bytes]) -> None:
        """Until they change. The paths are as `Scan.path` gives them."""
        if paths := list(paths):
            self.watcher.withhold_damaged(paths)
            self._withdraw()

    def renew(self) -> None:
        """Every host then compares its copy again."""
        self.revision = secrets.randbits(64) or 1
        self.changed.set()

    async def run(self) -> None:
        disk, stopped, told = DiskThread(), False, set[bytes]()
        credit_s, ended_s = _BURST_S, time.monotonic()
        try:
            while True:
                started_s, self._is_withdrawn = time.monotonic(), False
                self._woken.clear()
                try:
                    self._take(*await disk.start(partial(self.watcher.look, lambda: stopped)))
                    self.trouble.clear()
                except ContentError as error:
                    self._take(None, False)
                    self.trouble.note(f"Nothing is offered: {error}")
                self.watcher.pattern_warnings.log()
                _name_withheld(
                    {path: why for path, why in self.watcher.stuck.items() if path not in told}
                )
                told = set(self.watcher.stuck)
                credit_s = min(_BURST_S, credit_s + (time.monotonic() - ended_s) * _LOOKING_SHARE)
                took_s = (ended_s := time.monotonic()) - started_s
                if self.watcher.changes.is_blind or self.trouble.words:
                    await asyncio.sleep(max(self._gap_s, took_s / _LOOKING_SHARE))
                else:
                    credit_s -= min(took_s, _MAX_COUNTED_S)
                    await asyncio.sleep(max(0, -credit_s) / _LOOKING_SHARE)
                    await self._wait_for_change()
        finally:
            stopped = True
            await disk.finish(self.watcher.changes.close)

    async def _wait_for_change(self) -> None:
        loop, descriptor = asyncio.get_running_loop(), self.watcher.changes.descriptor
        if descriptor is not None:
            loop.add_reader(descriptor, self._woken.set)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(
                    min(self._gap_s, self.watcher.next_look_s + _TICK_S - time.monotonic())
                ):
                    await self._woken.wait()
        finally:
            if descriptor is not None:
                loop.remove_reader(descriptor)
        if self._woken.is_set():
            await asyncio.sleep(_GATHER_S)

    def _withdraw(self) -> None:
        self._scan, self._is_withdrawn = None, True
        self.changed.set()
        self._woken.set()

    def _take(self, found: Scan | None, is_news: bool) -> None:
        if found and is_news:
            self.renew()
            log.info("Offering %s", describe(found))
            for path in found.skipped:
                found.warnings.add("Skipping what is not a file, folder or symlink", Path(path))
            for line in found.warnings.take_lines():
                if line != self._warned.get(kind := line.partition(": ")[0]):
                    self._warned[kind] = line
                    log.warning("%s", line)
        # A look that began before the offer was withdrawn may show the same wrong thing.
        if not self._is_withdrawn and (is_news or _listing(found) != _listing(self._scan)):
            self._scan = found
            self.changed.set()


def _name_withheld(reasons: dict[bytes, str]) -> None:
    for path in sorted(reasons)[:_MAX_NAMED_FILES]:
        log.warning("Not sending %s, which %s", os.fsdecode(path), reasons[path])
    if len(reasons) > _MAX_NAMED_FILES:
        log.warning("Not sending %s either", counted(len(reasons) - _MAX_NAMED_FILES, "other file"))


def _listing(found: Scan | None) -> object:
    return found and (found.manifest.entries, found.stamps, found.roots)


def describe(found: Scan) -> str:
    manifest = found.manifest
    files, size = counted(manifest.file_count, "file"), format_size(manifest.size_bytes)
    name = os.fsdecode(found.roots[0].path if found.is_contents else manifest.entries.name(0))
    name = f"the contents of {name}" if found.is_contents else name
    return f"{name} ({files}, {size}{describe_withheld(found)})"


def describe_withheld(found: Scan) -> str:
    count = found.manifest.kind_counts[EntryKind.WITHHELD]
    return f"; {count:,} withheld" if count else ""
