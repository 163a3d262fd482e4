"""The process that owns a rig: `keeper.py SCRATCH_PARENT NAME...`.

It makes a set of namespaces for each name and a scratch folder, describes them in one line of
JSON, and waits for the end of its standard input. That comes however its parent ends, kill -9
included. The namespaces have no names, so they and their interfaces vanish with the last process
in them, and two rigs cannot collide.
"""

import contextlib
import ctypes
import json
import os
import shutil
import signal
import socket
import sys
import tempfile
import time
from pathlib import Path

CLONE_FLAGS = {"net": 0x40000000, "uts": 0x04000000, "mnt": 0x00020000}
MS_REC, MS_SLAVE = 0x4000, 0x80000
# A process in uninterruptible sleep may outlast SIGKILL; the folder must go all the same.
KILL_PATIENCE_SECONDS = 10

libc = ctypes.CDLL(None, use_errno=True)


def call(function: str, *arguments: object) -> None:
    if getattr(libc, function)(*arguments):
        sys.exit(f"{function}: {os.strerror(ctypes.get_errno())}")


def open_current_namespaces() -> dict[str, int]:
    return {kind: os.open(f"/proc/self/ns/{kind}", os.O_RDONLY) for kind in CLONE_FLAGS}


def make_namespaces(hostname: str, home: dict[str, int]) -> dict[str, int]:
    call("unshare", sum(CLONE_FLAGS.values()))
    socket.sethostname(hostname)
    # Without a sysfs of its own, a host would see the machine's interfaces in /sys/class/net.
    call("mount", None, b"/", None, ctypes.c_ulong(MS_REC | MS_SLAVE), None)
    call("mount", b"sysfs", b"/sys", b"sysfs", ctypes.c_ulong(0), None)
    made = open_current_namespaces()
    for kind, descriptor in home.items():
        call("setns", descriptor, CLONE_FLAGS[kind])
    return made


def kill_processes_in(networks: set[str]) -> int:
    """Kill what was started on the rig, descendants included, and say how many that was."""
    killed = 0
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if os.readlink(entry / "ns/net") in networks:
                os.kill(int(entry.name), signal.SIGKILL)
                killed += 1
    return killed


def main() -> None:
    # A signal meant for the whole job must not end the one process that cleans up after it.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    scratch_parent, *names = sys.argv[1:]
    home = open_current_namespaces()
    held = f"/proc/{os.getpid()}/fd"
    namespaces = {
        name: {kind: f"{held}/{fd}" for kind, fd in make_namespaces(name, home).items()}
        for name in names
    }
    networks = {os.readlink(paths["net"]) for paths in namespaces.values()}
    scratch = tempfile.mkdtemp(prefix="lanlab-", dir=scratch_parent)
    try:
        print(json.dumps({"scratch": scratch, "namespaces": namespaces}), flush=True)
        sys.stdin.read()
    finally:
        deadline = time.monotonic() + KILL_PATIENCE_SECONDS
        while kill_processes_in(networks) and time.monotonic() < deadline:
            time.sleep(0.01)
        shutil.rmtree(scratch)


if __name__ == "__main__":
    main()
