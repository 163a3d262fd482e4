"""Push inside the allocations of a real Slurm on the rig, where no sshd runs.

It needs root, slurm-wlm and munge.
"""

import argparse
import filecmp
import json
import os
import shlex
import signal
import subprocess
from pathlib import Path

import psutil

from checks.systemd import eventually, expect
from lab import Lan
from lab.logins import make_private_folder
from lab.networks import drop_at_switch
from lab.slurm import Slurm

LARGE_BYTES = 20_000_000


class Cluster:
    def __init__(self, lan: Lan) -> None:
        self.lan, self.private, self.slurm = lan, make_private_folder(lan), Slurm(lan)
        self.tree = lan.scratch / "tree"
        (self.tree / "sub").mkdir(parents=True)
        (self.tree / "sub/large").write_bytes(os.urandom(LARGE_BYTES))
        (self.tree / "small").write_text("first")

    def command(self, dest: str, *more: str | Path) -> list[str]:
        words = ["udpnc", "push", self.tree, "--dest", self.private / dest, "--json", *more]
        return list(map(str, words))

    def push(self, dest: str, *more: str | Path) -> tuple[int, dict]:
        done = self.slurm.run([*self.slurm.allocation(), *self.command(dest, *more)], check=False)
        return done.returncode, json.loads(done.stdout or json.dumps({"error": done.stderr}))

    def all_hold(self, dest: str) -> bool:
        names = ["small", "sub/large"]
        copies = [self.lan.scratch / host.name / dest / "tree" for host in self.lan.receivers]
        return all(filecmp.cmpfiles(self.tree, x, names, shallow=False)[0] == names for x in copies)

    def processes(self, word: str) -> list[psutil.Process]:
        """Those on the rig that have this argument."""
        networks = {os.readlink(host.namespaces["net"]) for host in self.lan.hosts}
        found = []
        for process in psutil.process_iter(["cmdline"]):
            try:
                has_word = word in (process.info["cmdline"] or ())
                found += [process] * (
                    has_word and os.readlink(f"/proc/{process.pid}/ns/net") in networks
                )
            except OSError:
                continue
        return found


def check_copies(cluster: Cluster) -> None:
    dest = "it's $here"
    status, result = cluster.push(dest)
    expect(
        f"a tree reaches every node {result['error'] or ''}", not status and cluster.all_hold(dest)
    )
    transports = [each["transport"] for each in result["receivers"]]
    expect("by unicast where multicast fails", transports == ["multicast"] * 3 + ["unicast"])
    (cluster.tree / "small").write_text("second")
    status, result = cluster.push(dest)
    is_small = result["sent_bytes"] < LARGE_BYTES / 100
    expect(f"a change takes {result['sent_bytes']} bytes", is_small and cluster.all_hold(dest))

    script = f"srun sleep 60 & sleep 1; {shlex.join(cluster.command('batch'))}"
    batch = ["sbatch", "--wait", "--nodes=4", "--output", cluster.lan.scratch / "out", "--wrap"]
    done = cluster.slurm.run([*batch, script], check=False)
    expect("in a batch job, beside another step", not done.returncode and cluster.all_hold("batch"))


def check_failures(cluster: Cluster) -> None:
    for host in cluster.lan.receivers[1:]:
        (cluster.lan.scratch / host.name / "udpnc").symlink_to(subprocess.getoutput("which udpnc"))
    status, result = cluster.push("some", "--remote-udpnc", cluster.private / "udpnc")
    first, *others = result["receivers"]
    expect(f"a node without udpnc is named: {first['reason']}", "not found" in first["reason"])
    expect("and the others get a copy", status == 3 and {x["status"] for x in others} == {"ok"})


def check_stopping(cluster: Cluster, number: signal.Signals) -> None:
    """The allocation stays, so it is not Slurm that cleans up."""
    dest, host = number.name, cluster.lan.receivers[0]
    before = host.received().bytes
    script = f"{shlex.join(cluster.command(dest, '--rate', '40M'))} >/dev/null 2>&1; read end"
    job = cluster.lan.sender.popen(
        [*cluster.slurm.allocation(), "sh", "-c", script],
        env=cluster.slurm.variables,
        stdin=subprocess.PIPE,
    )
    eventually(lambda: host.received().bytes > before + LARGE_BYTES / 4)
    (pushing,) = cluster.processes("40M")
    pushing.send_signal(number)
    is_clean = eventually(lambda: not cluster.processes("--serve") + cluster.processes("srun"))
    steps = eventually(lambda: "udpnc" not in cluster.slurm.run(["squeue", "--steps"]).stdout)
    expect(f"{number.name} leaves no process and no step", is_clean and steps)
    job.communicate(b"\n")
    status, result = cluster.push(dest)
    has_resumed = not status and all(each["reused_bytes"] for each in result["receivers"])
    expect("and the same command resumes", has_resumed and cluster.all_hold(dest))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none."""


def run(options: argparse.Namespace) -> int:
    with Lan(4, loss=0.02) as lan:
        cluster = Cluster(lan)
        print(cluster.slurm.run(["srun", "--version"]).stdout.strip())
        drop_at_switch(lan, 'oifname "r4" ip daddr 224.0.0.0/4')
        check_copies(cluster)
        check_failures(cluster)
        for number in (signal.SIGINT, signal.SIGKILL):
            check_stopping(cluster, number)
    return 0
