"""Starts a receiver on every node of a Slurm allocation, with one `srun` step."""

import asyncio
import os
import re
import signal
import sysconfig
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from udpnc.pushing.channel import HEARTBEAT_S, Setup, encode
from udpnc.pushing.defaults import SERVE_WORDS
from udpnc.pushing.host import Phase, PushedHost
from udpnc.pushing.launch.children import Children

# Each task says which node it is on and how udpnc ended, so that a node without udpnc is named,
# and does not fail the step.
_TASK = f"""
    echo "udpnc-node $SLURMD_NODENAME"
    PATH=$PATH:$2:$HOME/.local/bin
    case $1 in "~/"*) set -- "$HOME/${{1#??}}"; esac
    "$1" {" ".join(SERVE_WORDS)} 2>&1
    echo "udpnc-exit $?"
"""
_OPTIONS = (
    "--job-name=udpnc",
    "--ntasks-per-node=1",
    "--label",
    "--input=all",
    "--export=ALL",
    "--mpi=none",
    "--cpu-bind=none",
    "--kill-on-bad-exit=0",
    "--wait=0",
)
# It runs beside the job's other steps. As a variable, releases that lack it do not mind.
_OVERLAP = {"SLURM_OVERLAP": "1"}
_KEPT_LINES = 2
_LABELLED = re.compile(rb" *([0-9]+): ?(.*)", re.S)


def allocated_nodes() -> str | None:
    """As a list with ranges. None outside an allocation."""
    in_job = os.getenv("SLURM_JOB_ID") or os.getenv("SLURM_JOBID")
    return (os.getenv("SLURM_JOB_NODELIST") or os.getenv("SLURM_NODELIST")) if in_job else None


class _Tasks:
    """Hands each line of the step to its node."""

    def __init__(self, hosts: Sequence[PushedHost]) -> None:
        self._unheard = {host.name.casefold(): host for host in hosts}
        self._by_label: dict[bytes, PushedHost] = {}
        self._sruns_words: deque[bytes] = deque(maxlen=_KEPT_LINES)

    def hear(self, line: bytes) -> None:
        if not (match := _LABELLED.fullmatch(line)):
            # Its remark on our own option explains nothing.
            if line.strip() and b"cpu binding" not in line:
                self._sruns_words.append(line)
            return
        word, _, rest = match[2].decode(errors="replace").strip().partition(" ")
        if not (found := self._by_label.get(match[1])):
            if word == "udpnc-node" and rest.casefold() in self._unheard:
                self._by_label[match[1]] = self._unheard.pop(rest.casefold())
        elif word == "udpnc-exit" and rest.isdecimal():
            found.lose_channel("udpnc", int(rest))
        else:
            found.hear(match[2])

    def blame_srun(self, host: PushedHost) -> None:
        for line in self._sruns_words:
            host.hear_error(line)


@dataclass(frozen=True)
class SlurmStep:
    remote_udpnc: str | None
    wait_s: float
    name = "srun"

    def check(self, host_count: int) -> None:
        """One process serves any number."""

    def command(self, nodes: int) -> list[str]:
        task = ["/bin/sh", "-c", _TASK, "sh", self.remote_udpnc or "udpnc"]
        size = [f"--nodes={nodes}", f"--ntasks={nodes}"]
        return ["srun", *size, *_OPTIONS, *task, sysconfig.get_path("scripts")]

    async def run(self, hosts: Sequence[PushedHost], setup: Setup, children: Children) -> None:
        tasks, deadline_s = _Tasks(hosts), time.monotonic() + self.wait_s
        try:
            child = children.start(self.command(len(hosts)), _OVERLAP, tasks.hear, tasks.hear)
        except OSError as error:
            for host in hosts:
                host.fail(f"cannot run srun: {error.strerror}")
            return
        child.write(encode(setup.message()))
        for host in hosts:
            host.begin_login()
            host.write = child.write
        try:
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(HEARTBEAT_S):
                        status = await child.wait()
                        break
                child.write(b"\n")
                for host in hosts if time.monotonic() > deadline_s else ():
                    if host.phase is Phase.STARTING:
                        tasks.blame_srun(host)
                        host.hear_error(f"no answer within {self.wait_s:g} s".encode())
                        host.fail(host.explain_exit(self.name, None))
        except asyncio.CancelledError:
            # A task that has not begun to read would not see its input end.
            if not all(host.spoke.is_set() or host.exit_words for host in hosts):
                child.kill(signal.SIGTERM)
            raise
        for host in hosts:
            tasks.blame_srun(host)
            host.lose_channel(self.name, status)
