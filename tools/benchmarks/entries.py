"""The peak memory of both sides, and the time, for a tree of very many small entries.

It sends the tree three times on the rig: to an empty folder, over that copy, and with one folder
renamed. It needs root.
"""

import os
import subprocess
import sys
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from lab import Lan
from udpnc.text import values

UDPNC = [sys.executable, "-m", "udpnc"]
FOLDER_ENTRIES = 100
# Names of 24 bytes, and a chunk for each file, which costs more than an empty file does.
FILE_NAME, FILE_BYTES = "some-module-{:09}.py", 100


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--entries", type=values.integer(100, 1_990_000), default=1_000_000)


def _make_tree(top: Path, entries: int) -> None:
    top.mkdir()
    for number in range(entries):
        if number % FOLDER_ENTRIES:
            name = f"{number // FOLDER_ENTRIES}/{FILE_NAME.format(number)}"
            (top / name).write_bytes(b"%*d" % (FILE_BYTES, number))
        else:
            (top / str(number // FOLDER_ENTRIES)).mkdir()


def _peak_mb(process: subprocess.Popen) -> float:
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"udpnc exited with {process.returncode}")
    return usage.ru_maxrss * 1024 / 1e6


def run(options: Namespace) -> int:
    print("| the receiver's folder | receiver MB | sender MB | seconds |")
    print("| --- | --- | --- | --- |")
    with Lan(1) as lan:
        source, folder = lan.scratch / "tree", lan.scratch / "in"
        _make_tree(source, options.entries)
        for state in ("is empty", "holds the tree", "holds it but for a renamed folder"):
            if "renamed" in state:
                (source / "0").rename(source / "renamed")
            receiver = lan.receivers[0].popen(
                [*UDPNC, "receive", folder, "-q", "--delete", "--timeout", 600]
            )
            started_s = time.monotonic()
            sender = lan.sender.popen([*UDPNC, "send", source, "-q", "--receivers", 1])
            sender_mb, seconds = _peak_mb(sender), time.monotonic() - started_s
            figures = f"{_peak_mb(receiver):.0f} | {sender_mb:.0f} | {seconds:.0f}"
            print(f"| {state} | {figures} |", flush=True)
        return subprocess.call(["diff", "--recursive", "--brief", source, folder / source.name])
