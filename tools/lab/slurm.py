"""A real Slurm on the rig: the sender is its controller, and each receiver a node."""

import os
import subprocess
import time
from collections.abc import Callable

from lab.host import Command, RigError, find_tool
from lab.lan import Lan

START_PATIENCE_SECONDS = 60


def is_installed() -> bool:
    return all(map(find_tool, ("slurmctld", "slurmd", "srun", "munged")))


class Slurm:
    """Its daemons end with the rig, and keep all their files in its scratch folder."""

    def __init__(self, lan: Lan) -> None:
        if not is_installed():
            raise RigError("the rig needs these packages: slurm-wlm munge")
        self._lan = lan
        self.folder = folder = lan.scratch / "slurm"
        (folder / "state").mkdir(parents=True)
        self.variables = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
        (folder / "slurm.conf").write_text(self._configuration())
        # Version 2 would have slurmd ask the machine's systemd for a scope.
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (folder / "hosts").write_text(
            "127.0.0.1 localhost\n" + "".join(f"{x.address} {x.name}\n" for x in lan.hosts)
        )
        for host in lan.hosts:
            host.run(["mount", "--bind", folder / "hosts", "/etc/hosts"])
        self._start_munge()
        quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
        quiet |= {"stderr": subprocess.DEVNULL, "env": self.variables}
        lan.sender.popen([find_tool("slurmctld"), "-D"], **quiet)
        for host in lan.receivers:
            host.popen([find_tool("slurmd"), "-D"], **quiet)
        self._wait_until(self._all_are_idle)

    def run(self, command: Command, **options: object) -> subprocess.CompletedProcess[str]:
        """At the sender."""
        return self._lan.sender.run(
            command, env=self.variables, stdin=subprocess.DEVNULL, **options
        )

    def allocation(self) -> list[str]:
        """Put before a command, it runs that at the sender, in an allocation of every node."""
        return ["salloc", "--quiet", f"--nodes={len(self._lan.receivers)}"]

    def _all_are_idle(self) -> bool:
        listed = self.run(["sinfo", "--noheader", "--Node", "--format=%T"], check=False)
        return listed.stdout.split() == ["idle"] * len(self._lan.receivers)

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + START_PATIENCE_SECONDS
        while not condition():
            if time.monotonic() > deadline:
                logs = [f"{x.name}: {x.read_text()[-600:]}" for x in self.folder.glob("*.log")]
                raise RigError("Slurm did not start:\n" + "\n".join(logs[:4]))
            time.sleep(0.2)

    def _start_munge(self) -> None:
        """All hosts see the one socket."""
        key = self.folder / "munge.key"
        key.touch(0o600)
        key.write_bytes(os.urandom(128))
        files = [f"--{x}-file={self.folder}/munge.{x}" for x in ("key", "pid", "seed", "log")]
        socket = self.folder / "munge.socket"
        # Without --force it refuses a folder that only root can enter.
        munged = [find_tool("munged"), "--foreground", "--force", f"--socket={socket}", *files]
        self._lan.sender.popen(munged, stderr=subprocess.DEVNULL)
        self._wait_until(socket.exists)

    def _configuration(self) -> str:
        folder, controller = self.folder, self._lan.sender
        settings = {
            "ClusterName": "rig",
            "SlurmctldHost": f"{controller.name}({controller.address})",
            "SlurmUser": "root",
            "AuthInfo": f"socket={folder}/munge.socket",
            "StateSaveLocation": folder / "state",
            "SlurmctldPidFile": folder / "slurmctld.pid",
            "SlurmctldLogFile": folder / "slurmctld.log",
            "SlurmdSpoolDir": folder / "spool-%n",
            "SlurmdPidFile": folder / "slurmd-%n.pid",
            "SlurmdLogFile": folder / "slurmd-%n.log",
            "ProctrackType": "proctrack/linuxproc",
            "TaskPlugin": "task/none",
            "SelectType": "select/cons_tres",
            "MailProg": "/bin/true",
            "ReturnToService": 2,
        }
        lines = [f"{name}={value}" for name, value in settings.items()]
        lines += [f"NodeName={x.name} NodeAddr={x.address} CPUs=1" for x in self._lan.receivers]
        return "\n".join([*lines, "PartitionName=all Nodes=ALL Default=YES State=UP", ""])
