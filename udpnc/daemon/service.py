"""The daemon's life: it starts a role, reloads on SIGHUP, and stops on SIGTERM."""

import asyncio
import ctypes
import gc
import signal
from contextlib import suppress
from pathlib import Path
from typing import Any

from udpnc.daemon.config.settings import Config, PublishConfig, ReceiveConfig, load_config
from udpnc.daemon.metrics import Metrics
from udpnc.daemon.notifying import Notifier
from udpnc.daemon.publish.role import PublishingRole
from udpnc.daemon.receive.role import ReceivingRole
from udpnc.daemon.status.answering import start_answering
from udpnc.daemon.status.state import state_path
from udpnc.errors import UdpncError
from udpnc.shortages import shortage_behind
from udpnc.transfer.runtime.notices import log
from udpnc.transfer.runtime.tasks import stop

_REVIEW_GAP_S = 1.0


class Service:
    def __init__(self, path: Path, config: Config) -> None:
        self._path = path
        self._config = config
        self._metrics = Metrics()
        self._notifier = Notifier()
        self._wake = asyncio.Event()
        self._signals: set[int] = set()
        self._stale_note = ""

    async def run(self) -> None:
        for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal, number)
        await self._metrics.serve(self._config.metrics)
        self._start(self._make_role(self._config.role))
        answering = start_answering(self._path, self._report)
        try:
            await self._supervise()
            log.info("Stopping")
        finally:
            self._notifier.tell("STOPPING=1", status="Stopping")
            await stop(self._task, *answering)

    async def _supervise(self) -> None:
        self._notifier.tell("READY=1", status=self._role.review())
        cleaned_after = 0
        while not self._signals - {signal.SIGHUP}:
            if self._task.done():
                self._task.result()
            if self._signals:
                self._signals.clear()
                self._notifier.tell("RELOADING=1")
                await self._reload()
                self._notifier.tell("READY=1")
                continue
            self._notifier.tell("WATCHDOG=1", status=self._role.review() + self._stale_note)
            self._wake.clear()
            if cleaned_after != self._role.ended_transfers:
                cleaned_after = self._role.ended_transfers
                _give_back_memory()
            with suppress(TimeoutError):
                async with asyncio.timeout(min(_REVIEW_GAP_S, self._notifier.watchdog_s / 4)):
                    await self._wake.wait()

    def _report(self) -> dict[str, Any]:
        return {"status": self._role.review() + self._stale_note} | self._role.report()

    def _on_signal(self, number: int) -> None:
        self._signals.add(number)
        self._wake.set()

    def _make_role(self, config: ReceiveConfig | PublishConfig) -> ReceivingRole | PublishingRole:
        if isinstance(config, ReceiveConfig):
            return ReceivingRole(config, self._metrics, state_path(self._path))
        return PublishingRole(config, self._metrics, state_path(self._path))

    def _start(self, role: ReceivingRole | PublishingRole) -> None:
        self._role, self._task = role, asyncio.create_task(role.run())
        self._task.add_done_callback(lambda _: self._wake.set())

    async def _reload(self) -> None:
        try:
            config = load_config(self._path)
            await self._metrics.serve(config.metrics)
            successor = None if self._role.adopt(config.role) else self._make_role(config.role)
        except UdpncError as error:
            with suppress(UdpncError):
                await self._metrics.serve(self._config.metrics)
            self._metrics.reloads.labels("failed").inc()
            self._stale_note = "; the last reload failed"
            log.error("Keeping the old configuration: %s", shortage_behind(error) or error)
            return
        if successor:
            await stop(self._task)
            self._metrics.fleet.show(None, [])
            self._start(successor)
        self._config, self._stale_note = config, ""
        self._metrics.reloads.labels("ok").inc()
        log.info("Reloaded %s", self._path)


def _give_back_memory() -> None:
    # Python collects by the count of objects, and what a transfer leaves is few but large.
    gc.collect()
    # glibc keeps freed blocks for reuse. Other C libraries have no such call, and need none.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
