"""Reads a daemon's folder again now and then, to find files that have rotted."""

import asyncio
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from udpnc.content.cache.scrub import scrub
from udpnc.daemon.metrics import Metrics
from udpnc.errors import ContentError
from udpnc.text.wording import counted, listed
from udpnc.transfer.runtime.disk_thread import DiskThread
from udpnc.transfer.runtime.notices import log

# A reload may have changed the gap.
_LOOK_GAP_S = 60.0
_MAX_NAMED_FILES = 20


async def scrub_regularly(
    schedule: Callable[[], tuple[Path, float]],
    state_path: Path,
    metrics: Metrics,
    can_mend: bool,
    on_scrubbed: Callable[[list[bytes]], None],
) -> None:
    """`schedule` gives the folder and the gap. The time of a file keeps the gap across restarts."""
    marker, started_s = state_path.with_suffix(".scrubbed"), time.monotonic()
    try:
        last_s = started_s - max(0.0, time.time() - marker.stat().st_mtime)
    except OSError:
        last_s = -math.inf
    while True:
        folder, gap_s = schedule()
        if gap_s == math.inf or time.monotonic() < last_s + gap_s:
            await asyncio.sleep(min(_LOOK_GAP_S, gap_s / 4))
            continue
        with suppress(ContentError):
            checked, damaged = await _scrubbed(folder, can_mend)
            _tell(checked, damaged, can_mend)
            metrics.damaged_files.set(len(damaged))
            on_scrubbed(damaged)
            with suppress(OSError):
                marker.unlink(missing_ok=True)
                # Damage that nobody mends is to be found again at once after a restart.
                if can_mend or not damaged:
                    marker.parent.mkdir(0o700, parents=True, exist_ok=True)
                    marker.touch()
        last_s = time.monotonic()


async def _scrubbed(folder: Path, forgets: bool) -> tuple[int, list[bytes]]:
    disk, stopped = DiskThread(), False
    try:
        return await disk.start(partial(scrub, folder, forgets, lambda: stopped))
    finally:
        stopped = True
        await disk.finish()


def _tell(checked: int, damaged: list[bytes], can_mend: bool) -> None:
    if not damaged:
        log.info("Scrubbed %s, and found no damage", counted(checked, "file"))
        return
    remedy = "the next transfer mends that" if can_mend else "restore from a copy"
    names = listed(list(map(os.fsdecode, damaged)), _MAX_NAMED_FILES)
    log.error(
        "Scrubbed %s, and found damage in %s; check the disk, and %s",
        counted(checked, "file"),
        names,
        remedy,
    )
