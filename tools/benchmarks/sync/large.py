"""The time and the peak memory of updating one large file, after an insertion at its front.

It needs root, and room for three times the file.
"""

import filecmp
import os
import sys
import tempfile
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from blake3 import blake3

from benchmarks.transfers.metered import MeteredProcess
from lab import Lan
from udpnc.text import values

BLOCK_BYTES, LIMIT_S = 10**7, 3600


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("gigabytes", nargs="*", type=values.integer(1, 1000), default=[2, 20])
    parser.add_argument("--folder", default="/var/tmp", help="on a disk (default: /var/tmp)")


def _row(gigabytes: int, root: Path, lan: Lan) -> str:
    (root / "in").mkdir()
    with (root / "file").open("wb") as new, (root / "in/file").open("wb") as old:
        new.write(b"inserted")
        for number in range(gigabytes * 10**9 // BLOCK_BYTES):
            new.write(block := blake3(b"%d" % number).digest(BLOCK_BYTES))
            old.write(block)
    os.sync()
    udpnc = ["env", f"CACHE_DIRECTORY={root}/cache", sys.executable, "-m", "udpnc"]
    receiver = MeteredProcess(lan.receivers[0], [*udpnc, "receive", f"{root}/in", "-q"], root / "r")
    before, started_s = lan.sender.transmitted(), time.monotonic()
    send = [*udpnc, "send", f"{root}/file", "-q", "--receivers", "1"]
    for process in (sender := MeteredProcess(lan.sender, send, root / "s"), receiver):
        if not process.wait(LIMIT_S) or process.status:
            sys.exit(f"udpnc failed: {process.output()}")
    seconds, wire_bytes = time.monotonic() - started_s, (lan.sender.transmitted() - before).bytes
    if not filecmp.cmp(root / "file", root / "in/file", shallow=False):
        sys.exit("the copy differs")
    usages = (
        f"{cpu_s:.0f} s, {peak / 1e6:.0f} MB" for cpu_s, peak in (sender.usage(), receiver.usage())
    )
    return (
        f"| {gigabytes} GB | {wire_bytes / 1e6:.2f} MB | {seconds:.0f} s | {' | '.join(usages)} |"
    )


def run(options: Namespace) -> int:
    print("| file | wire | time | sender's CPU and memory | receiver's |")
    print("| --- | --- | --- | --- | --- |")
    for gigabytes in options.gigabytes:
        with tempfile.TemporaryDirectory(dir=options.folder) as scratch, Lan(1) as lan:
            print(_row(gigabytes, Path(scratch), lan), flush=True)
    return 0
