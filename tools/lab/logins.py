"""Real OpenSSH servers on the rig's hosts, and a folder that differs from host to host."""

import shlex
import subprocess
import sysconfig
import time
from collections.abc import Sequence
from pathlib import Path

from lab.host import Host, RigError, find_tool
from lab.lan import Lan

SYSTEM_PATH = "/usr/bin:/bin"
UDPNC_PATH = f"{sysconfig.get_path('scripts')}:{SYSTEM_PATH}"
LISTEN_PATIENCE_SECONDS = 30


def make_private_folder(lan: Lan, name: str = "private") -> Path:
    """At the returned path each receiver sees the scratch folder that is named after it."""
    (seen := lan.scratch / name).mkdir()
    for host in lan.receivers:
        (lan.scratch / host.name).mkdir(exist_ok=True)
        host.run(["mount", "--bind", lan.scratch / host.name, seen])
    return seen


class Logins:
    """Root at the sender can log in to each host that is started, by its name, with `rsh`."""

    def __init__(self, lan: Lan) -> None:
        self.folder = lan.scratch / "ssh"
        self.folder.mkdir()
        for name in ("host", "user"):
            keygen = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.folder / name]
            subprocess.run(keygen, check=True, stdin=subprocess.DEVNULL)
        self.config = self.folder / "config"
        self.known_hosts = self.folder / "known_hosts"
        host_key = (self.folder / "host.pub").read_text()
        self.known_hosts.write_text("".join(f"{x.address} {host_key}" for x in lan.receivers))
        self.config.write_text(
            "".join(f"Host {host.name}\nHostName {host.address}\n" for host in lan.receivers)
            + f"Host *\nIdentityFile {self.folder}/user\nIdentityAgent none\n"
            + f"UserKnownHostsFile {self.known_hosts}\nUpdateHostKeys no\n"
            # The default spends 0.1 s a login on a second key exchange, and all hosts share a CPU.
            + "KexAlgorithms curve25519-sha256\n"
        )
        self.rsh = shlex.join(["ssh", "-F", str(self.config)])

    def home(self, host: Host) -> Path:
        return self.folder / f"home-{host.name}"

    def start(self, hosts: Sequence[Host], path: str = UDPNC_PATH, settings: str = "") -> None:
        """They end with the rig. `path` is the PATH of a login, and `settings` are sshd's."""
        for host in hosts:
            self.home(host).mkdir()
            (config := self.folder / f"sshd-{host.name}").write_text(
                f"{settings}\nHostKey {self.folder}/host\nPidFile {config}.pid\n"
                f"AuthorizedKeysFile {self.folder}/user.pub\nStrictModes no\nUsePAM no\n"
                f"SetEnv PATH={path} HOME={self.home(host)}\nSubsystem sftp internal-sftp\n"
            )
            # It insists on this folder, which only its service would make.
            script = 'mount -t tmpfs run /run && mkdir /run/sshd && exec "$@"'
            sshd = [find_tool("sshd") or "sshd", "-D", "-f", config, "-E", f"{config}.log"]
            host.popen(["sh", "-c", script, "sh", *sshd], stdin=subprocess.DEVNULL)
        deadline = time.monotonic() + LISTEN_PATIENCE_SECONDS
        while not all((self.folder / f"sshd-{host.name}.pid").exists() for host in hosts):
            if time.monotonic() > deadline:
                raise RigError("sshd did not start; the rig needs the package openssh-server")
            time.sleep(0.02)
