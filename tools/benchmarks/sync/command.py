"""The bytes on the wire, both ways, that an update of older copies takes. It needs root.

udpnc updates every host. rsync updates one, by its own protocol, with --archive --delete.
"""

import os
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.sync.changes import CHANGES
from benchmarks.transfers.metered import MeteredProcess
from lab import Lan
from udpnc.text import values

UDPNC = [sys.executable, "-m", "udpnc"]
LIMIT_S = 600
RSYNC_PORT = 8730


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("changes", nargs="*", help=f"of {', '.join(CHANGES)} (default: all)")
    parser.add_argument("--receivers", type=values.integer(1, 32), default=2)
    parser.add_argument("--folder", default="/var/tmp", help="on a disk (default: /var/tmp)")


def _wait_until(condition: Callable[[], object]) -> None:
    deadline_s = time.monotonic() + 30
    while not condition():
        if time.monotonic() > deadline_s:
            sys.exit("a receiver did not start")
        time.sleep(0.02)


def _measured(lan: Lan, start: Callable[[], MeteredProcess]) -> tuple[float, float]:
    """The megabytes at the sender's card, and the seconds."""
    before_bytes = lan.sender.transmitted().bytes + lan.sender.received().bytes
    started_s, sender = time.monotonic(), start()
    if not sender.wait(LIMIT_S) or sender.status:
        sys.exit(f"the sender failed: {sender.output()}")
    seconds = time.monotonic() - started_s
    after_bytes = lan.sender.transmitted().bytes + lan.sender.received().bytes
    return (after_bytes - before_bytes) / 1e6, seconds


def _udpnc(lan: Lan, root: Path) -> tuple[float, float]:
    def command(host_name: str, *words: object) -> list[str]:
        return ["env", f"CACHE_DIRECTORY={root}/cache-{host_name}", *UDPNC, *map(str, words), "-q"]

    receivers = [
        MeteredProcess(
            host, command(host.name, "receive", root / host.name, "--delete"), root / host.name
        )
        for host in lan.receivers
    ]
    _wait_until(lambda: all(each.has_udp_socket() for each in receivers))
    send = command("sender", "send", root / "new/tree", "--receivers", len(receivers))
    figures = _measured(lan, partial(MeteredProcess, lan.sender, send, root / "sender"))
    for each in receivers:
        each.wait(LIMIT_S)
    return figures


def _rsync(lan: Lan, root: Path) -> tuple[float, float]:
    host, settings = lan.receivers[0], root / "rsyncd.conf"
    settings.write_text(f"uid = 0\ngid = 0\n[in]\npath = {root / 'rsync'}\nread only = no\n")
    serve = ["rsync", "--daemon", "--no-detach", f"--config={settings}", f"--port={RSYNC_PORT}"]
    with host.popen(serve, stdin=subprocess.DEVNULL) as daemon:
        try:
            _wait_until(
                lambda: f":{RSYNC_PORT:04X}" in Path(f"/proc/{daemon.pid}/net/tcp").read_text()
            )
            place = f"rsync://{host.address}:{RSYNC_PORT}/in/"
            send = ["rsync", "--archive", "--delete", str(root / "new/tree"), place]
            return _measured(lan, partial(MeteredProcess, lan.sender, send, root / "sender"))
        finally:
            daemon.kill()


def _row(name: str, root: Path, least_receivers: int) -> str:
    CHANGES[name](root)
    olds = sorted(root.glob("old*"))
    with Lan(max(len(olds), least_receivers)) as lan:
        folders = [root / host.name for host in lan.receivers] + [root / "rsync"]
        for number, folder in enumerate(folders):
            subprocess.run(["cp", "-a", olds[number % len(olds)], folder], check=True)
        if name == "unchanged":
            _udpnc(lan, root)
        # What is still to be written of the set-up is not to be timed.
        os.sync()
        ours, theirs = _udpnc(lan, root), _rsync(lan, root)
    for folder in folders:
        subprocess.run(["diff", "-rq", "--no-dereference", root / "new", folder], check=True)
    files = [each.lstat().st_size for each in (root / "new").rglob("*") if not each.is_dir()]
    cells = [CHANGES[name].__doc__, f"{len(files):,}, {sum(files) / 1e6:.0f} MB", len(folders) - 1]
    cells += [f"{megabytes:.2f} MB, {seconds:.2f} s" for megabytes, seconds in (ours, theirs)]
    return f"| {' | '.join(map(str, cells))} |"


def run(options: Namespace) -> int:
    if unknown := set(options.changes) - CHANGES.keys():
        sys.exit(f"there is no change named {', '.join(sorted(unknown))}")
    print("| change | files | hosts | udpnc, to all | rsync, to one |")
    print("| --- | --- | --- | --- | --- |")
    for name in options.changes or CHANGES:
        with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
            print(_row(name, Path(scratch), options.receivers), flush=True)
    return 0
