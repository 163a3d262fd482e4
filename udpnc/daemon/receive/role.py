"""The role that stores what senders send."""

import asyncio
from functools import partial
from pathlib import Path
from typing import Any

from udpnc.content.store.folder import prepare_folder
from udpnc.content.store.staging.folder import clear_old_staging
from udpnc.daemon.config.settings import ReceiveConfig
from udpnc.daemon.metrics import Metrics
from udpnc.daemon.receive.command import run_command
from udpnc.daemon.receive.held import Held
from udpnc.daemon.receive.ledger import Due, Entry, Ledger
from udpnc.daemon.scrubbing import scrub_regularly
from udpnc.daemon.status.state import StateFile
from udpnc.text.wording import counted, format_size
from udpnc.transfer.receive.server import Server
from udpnc.transfer.results import Progress, ReceiveResult
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.notices import log
from udpnc.transfer.runtime.tasks import stop

_CLEARING_GAP_S = 600.0


class ReceivingRole:
    def __init__(self, config: ReceiveConfig, metrics: Metrics, state_path: Path) -> None:
        prepare_folder(config.server.folder)
        self._config = config
        self._metrics = metrics
        self._state_path, self._ledger = state_path, Ledger(state_path.with_suffix(".due"))
        self._ledger.is_kept = bool(config.command)
        on_end, make_record = partial(self._on_end, config), partial(Entry, self._ledger)
        self._server = Server(config.options, config.server, on_end, make_record)
        self._state, self._held = StateFile(state_path, "receive"), Held()
        self.ended_transfers = 0
        self._received = 0
        self._ignored_datagrams = 0

    def adopt(self, config: object) -> bool:
        """False if that takes a new role. It changes nothing if it raises."""
        if not isinstance(config, ReceiveConfig):
            return False
        if config.options.network != self._config.options.network:
            return False
        prepare_folder(config.server.folder)
        self._config, self._ledger.is_kept = config, bool(config.command)
        self._server.change(config.options, config.server, partial(self._on_end, config))
        return True

    def review(self) -> str:
        """Bring the metrics up to date, and say how things stand."""
        active, ignored = self._server.active, self._server.ignored_datagrams
        self._metrics.active.set(len(active))
        self._metrics.ignored_datagrams.inc(ignored - self._ignored_datagrams)
        self._ignored_datagrams = ignored
        doing = f"Receiving {', '.join(map(_describe, active))}" if active else "Waiting"
        return f"{doing}; {counted(self._received, 'transfer')} received"

    def report(self) -> dict[str, Any]:
        """For `udpnc status`. A receiver cannot know of a version that it has not been offered."""
        folder, arriving = self._config.server.folder, list(map(_describe, self._server.active))
        held = self._held.report(folder)
        is_current = bool(held["held"]) and not held["failure"] and not arriving
        own = {"name": self._config.options.name, "current": is_current}
        return {
            "role": "receive",
            "folder": str(folder),
            "receivers": [own],
            "arriving": arriving,
        } | held

    async def run(self) -> None:
        self._state.restore_to(self._held.restore)
        scrubbing = scrub_regularly(
            lambda: (self._config.server.folder, self._config.scrub_gap_s),
            *(self._state_path, self._metrics, True, lambda _: self._server.forget_revisions()),
        )
        chores = list(map(asyncio.create_task, (self._clear_old_state(), scrubbing)))
        try:
            await self._server.run(first=self._run_left_commands)
        finally:
            await stop(*chores)
            await self._state.close()
            self._ledger.close()

    async def _run_left_commands(self) -> None:
        for due in self._ledger.left_due():
            log.info("%s arrived just before the last stop", due.variables.get("UDPNC_NAME"))
            await self._run_command(self._config, due)

    async def _run_command(self, config: ReceiveConfig, due: Due) -> None:
        if config.command:
            worked = await run_command(config.command, config.command_timeout_s, due.variables)
            self._metrics.commands.labels("ok" if worked else "failed").inc()
        due.clear()

    async def _clear_old_state(self) -> None:
        disk = DiskThread()
        try:
            while True:
                folder, age_s = self._config.server.folder, self._config.keep_partial_s
                for name in await disk.start(partial(clear_old_staging, folder, age_s)):
                    log.info("Removed %s, the remains of an old transfer", folder / name)
                await asyncio.sleep(min(_CLEARING_GAP_S, age_s / 2))
        finally:
            await disk.finish()

    async def _on_end(self, config: ReceiveConfig, result: ReceiveResult) -> None:
        metrics, entry = self._metrics, self._ledger.entries.pop(result.name or "", None)
        new_bytes = result.verified_bytes - result.reused_bytes
        self.ended_transfers += 1
        metrics.transfers.labels(result.status).inc()
        metrics.moved_bytes.inc(new_bytes)
        self._held.note(result, has_changed=bool(entry and entry.has_changed))
        self._state.save(self._held.stored())
        if result.status != "ok":
            what = result.name or "a transfer"
            log.error("Did not receive %s from %s: %s", what, result.sender, result.error)
            return
        self._received += 1
        metrics.last_success.set_to_current_time()
        metrics.last_loss.set(result.loss)
        log.info(
            "Received %s from %s: %s, %s, %s of it new, in %.2f s with %.1f%% loss",
            *(result.name, result.sender, counted(result.files, "file")),
            *(format_size(result.verified_bytes), format_size(new_bytes)),
            *(result.seconds, 100 * result.loss),
        )
        if entry:
            await self._run_command(config, entry.due)


def _describe(progress: Progress[ReceiveResult]) -> str:
    done, total, result = progress.done_bytes, progress.total_bytes, progress.result
    if not result.name:
        return f"from {result.sender}"
    return f"{result.name} ({f'{100 * done // total}%' if total else format_size(done)})"
