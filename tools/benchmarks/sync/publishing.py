"""How soon hosts have one changed file of a large published tree, and what they read for it.

It needs root.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

import psutil

from lab import Lan
from lab.host import Host
from udpnc.text import values

SETTLE_S, FILE_BYTES, LIMIT_S = 1.0, 100_000, 600


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--files", type=values.integer(100, 1_000_000), default=100_000)
    parser.add_argument("--receivers", type=values.integer(1, 8), default=1)
    parser.add_argument("--repeats", type=values.integer(1, 20), default=5)
    parser.add_argument("--folder", default="/var/tmp", help="on a disk (default: /var/tmp)")


def _wait_until(condition: Callable[[], object]) -> None:
    deadline_s = time.monotonic() + LIMIT_S
    while not condition():
        if time.monotonic() > deadline_s:
            sys.exit("the hosts were not brought up to date")
        time.sleep(0.01)


def _daemon(host: Host, root: Path, settings: str) -> subprocess.Popen:
    (config := root / f"{host.name}.toml").write_text(f"insecure = true\n{settings}\n")
    homes = {"CACHE_DIRECTORY": f"{root}/cache-{host.name}", "XDG_STATE_HOME": f"{root}/state"}
    with (root / f"{host.name}.log").open("w") as log:
        command = [sys.executable, "-m", "udpnc", "daemon", "--config", config]
        return host.popen(command, env=os.environ | homes, stderr=log)


def _files_read_bytes(daemon: subprocess.Popen) -> int:
    """The cache is among them. What comes from sockets is not."""
    return psutil.Process(daemon.pid).io_counters().read_chars


def run(options: Namespace) -> int:
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch, Lan(options.receivers) as lan:
        root, rows = Path(scratch), []
        for number in range(options.files):
            if not number % 100:
                (folder := root / f"site/{number // 100}").mkdir(parents=True)
            (folder / f"page-{number}.html").write_bytes(b"%1000d" % number)
        for host in lan.receivers:
            (root / host.name).mkdir()
            subprocess.run(["cp", "-a", root / "site", root / host.name], check=True)
        os.sync()
        receivers = [_daemon(x, root, f"[receive]\nfolder = '{x.name}'") for x in lan.receivers]
        publisher = _daemon(lan.sender, root, f"[publish]\nfolder = 'site'\nsettle = {SETTLE_S}")
        log, name = root / "sender.log", "site/0/page-0.html"
        _wait_until(lambda: "Sent site" in log.read_text())
        for _ in range(options.repeats):
            time.sleep(2)
            before = list(map(_files_read_bytes, (publisher, *receivers)))
            sent_count = log.read_text().count("Sent site")
            (root / name).write_bytes(data := os.urandom(FILE_BYTES))
            settled_s = time.monotonic() + SETTLE_S
            copies = [root / host.name / name for host in lan.receivers]
            _wait_until(lambda: all(each.read_bytes() == data for each in copies))  # noqa: B023
            seconds = time.monotonic() - settled_s
            _wait_until(lambda: log.read_text().count("Sent site") > sent_count)  # noqa: B023
            after = map(_files_read_bytes, (publisher, *receivers))
            sender_mb, *others_mb = ((x - y) / 1e6 for x, y in zip(after, before, strict=True))
            rows.append((seconds, sender_mb, max(others_mb)))
    print(
        "| seconds from settling | MB read by the publisher | by a receiver |\n| --- | --- | --- |"
    )
    print(f"| {' | '.join(f'{statistics.median(each):.2f}' for each in zip(*rows, strict=True))} |")
    return 0
