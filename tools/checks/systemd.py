"""Boot the units under a real systemd on the rig, installed by the steps in docs/deployment.md.

It needs root, debootstrap and systemd-container, and fetches a small Debian and udpnc's
dependencies.
"""

import argparse
import filecmp
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from lab import Lan
from lab.host import Host

PROJECT = Path(__file__).resolve().parents[2]
UDPNC = [sys.executable, "-m", "udpnc"]
# Its Python is 3.11.
SUITE, PYTHON_VERSION = "bookworm", "3.11"
RECEIVER, PUBLISHER = "udpnc-receive@fleet", "udpnc-publish@fleet"
INCOMING = "/var/lib/udpnc/fleet"
MAX_EXPOSURE = 2.0
PATIENCE_S = 60


def documented_steps(heading: str) -> str:
    section = (PROJECT / "docs/deployment.md").read_text().split(f"\n## {heading}\n")[1]
    return re.search(r"```sh\n(.*?)```", section, re.S)[1]


def expect(what: str, holds: object) -> None:
    print(f"{'ok    ' if holds else 'FAILED'} {what}", flush=True)
    if not holds:
        sys.exit(1)


def eventually(condition: Callable[[], object]) -> bool:
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline_s:
            return False
        time.sleep(0.1)
    return True


def fetch(cache: Path) -> None:
    """The container has no way out, so pip gets its packages from a folder."""
    if not (cache / "debian/usr/bin/python3").exists():
        packages = "--include=systemd,dbus,python3,python3-venv,python3-apt,openssh-server"
        command = ["debootstrap", "--variant=minbase", packages, SUITE, cache / "debian"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    requirements = re.search(
        r"dependencies = \[(.*?)\]", (PROJECT / "pyproject.toml").read_text(), re.S
    )
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
    download += ["--python-version", PYTHON_VERSION, "--dest", cache / "debian/wheels", "hatchling"]
    subprocess.run([*download, *re.findall(r'"(.*)"', requirements[1])], check=True)


def prepare(cache: Path, root: Path) -> None:
    subprocess.run(["cp", "-a", cache / "debian", root], check=True)
    (root / "root/udpnc").mkdir()
    files = ["pyproject.toml", "README.md", "udpnc", "systemd", "tools/manual"]
    subprocess.run(["cp", "-r", "--parents", *files, root / "root/udpnc"], cwd=PROJECT, check=True)


class Container:
    def __init__(self, root: Path, host: Host) -> None:
        self.root = root
        options = ["-b", "--register=no", "--keep-unit", "--console=pipe", "--link-journal=no"]
        network = f"--network-namespace-path={host.namespaces['net']}"
        self._nspawn = subprocess.Popen(
            ["systemd-nspawn", "-q", "-D", root, *options, network],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
        )

    def wait_until_booted(self) -> bool:
        def booted() -> bool:
            children = psutil.Process(self._nspawn.pid).children()
            self._init = next((each for each in children if each.name() == "systemd"), None)
            return bool(self._init) and self.works("systemctl is-active multi-user.target")

        return eventually(booted)

    def run(self, script: str) -> subprocess.CompletedProcess[str]:
        enter = [
            "nsenter",
            "--all",
            "--target",
            str(self._init.pid),
            "env",
            "-i",
            "-C",
            "/root/udpnc",
        ]
        variables = [
            "PATH=/usr/local/bin:/usr/sbin:/usr/bin",
            "PIP_NO_INDEX=1",
            "PIP_FIND_LINKS=/wheels",
        ]
        return subprocess.run(
            [*enter, *variables, "sh", "-ec", script],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=5 * PATIENCE_S,
        )

    def works(self, script: str) -> bool:
        return self.run(script).returncode == 0

    def follow(self, heading: str) -> None:
        done = self.run(documented_steps(heading))
        expect(
            f"the steps under '{heading}'" + f"\n{done.stdout}" * bool(done.returncode),
            not done.returncode,
        )

    def show(self, unit: str, name: str) -> str:
        return self.run(f"systemctl show --value -p {name} {unit}").stdout.strip()

    def path(self, inside: str) -> Path:
        return self.root / inside.lstrip("/")

    def stop(self) -> None:
        self._nspawn.terminate()
        self._nspawn.wait(PATIENCE_S)


def check_receiver(lan: Lan, box: Container) -> None:
    key = ["--key", box.path("/etc/udpnc/fleet/sender.key"), "--receivers", "1"]
    secret, large = lan.scratch / "secret", lan.scratch / "large"
    secret.write_text("for the group\n")
    secret.chmod(0o600)
    large.write_bytes(os.urandom(80_000_000))
    lan.sender.run([*UDPNC, "send", secret, *key])
    read = f"--clear-groups cat {INCOMING}/secret"
    as_member = box.run(f"setpriv --reuid nobody --regid udpnc {read}").stdout
    expect("a keyed transfer arrives, readable by the group", as_member == secret.read_text())
    expect("and by nobody else", not box.works(f"setpriv --reuid nobody --regid nogroup {read}"))
    expect("it answers a probe", lan.sender.run([*UDPNC, "probe", "--duration", "1", *key]))

    sender = lan.sender.popen([*UDPNC, "send", large, "--quiet", "--rate", "80M", *key])
    partial = box.path(INCOMING)
    eventually(lambda: sum(each.stat().st_size for each in partial.glob(".udpnc-*/*")) > 30e6)
    expect("STATUS shows progress", "Receiving large (" in box.show(RECEIVER, "StatusText"))
    box.run(f"kill -9 {box.show(RECEIVER, 'MainPID')}")
    expect("after kill -9 the same send succeeds", sender.wait(PATIENCE_S) == 0)
    expect("the copy is right", filecmp.cmp(large, partial / "large", shallow=False))
    expect("the service was restarted once", box.show(RECEIVER, "NRestarts") == "1")
    log = box.run(f"journalctl --sync; journalctl -o cat -u {RECEIVER}").stdout
    new_mb = float(re.search(r"Received large .* ([\d.]+) MB of it new", log)[1])
    expect(f"it resumed: {new_mb} MB of 80 came after the restart", new_mb < 60)

    config = "/etc/udpnc/fleet/receive.toml"
    box.run(f"cp {config} /root/good; echo 'prot = 1' >> {config}")
    expect("a reload with a bad file fails", not box.works(f"systemctl reload {RECEIVER}"))
    expect("and the service goes on", box.show(RECEIVER, "ActiveState") == "active")
    command = 'command = ["/bin/sh", "-c", "echo $UDPNC_BYTES > arrived; exit 3"]'
    box.run(f"sed '/^folder/a {command}' /root/good > {config}")
    expect("a good one is reloaded", box.works(f"systemctl reload {RECEIVER}"))
    eventually(lambda: box.works(f"journalctl -u {RECEIVER} -g Reloaded"))
    lan.sender.run([*UDPNC, "send", secret, *key])
    logged = f"journalctl -u {RECEIVER} -p err -g 'ended with status 3'"
    expect("a command's failure is logged as an error", eventually(lambda: box.works(logged)))
    expect("the command ran in the sandbox", (partial / "arrived").read_text() == "14\n")
    box.run(f"cp /root/good {config}; systemctl reload {RECEIVER}")


def check_publisher(lan: Lan, box: Container) -> None:
    site, copy = box.path("/srv/udpnc/site"), box.path(f"{INCOMING}/site")
    with open(site / "open", "w") as writer:
        (site / "closed").write_text("done")
        expect("a published file arrives", eventually((copy / "closed").exists))
        expect("one that is open for writing does not", not (copy / "open").exists())
        writer.write("later")
    expect("until it is closed", eventually((copy / "open").exists))
    status = "udpnc status --config /etc/udpnc/fleet/{}.toml".format
    expect("status says that it is current", eventually(lambda: box.works(status("publish"))))
    as_member = f"setpriv --reuid nobody --regid udpnc --clear-groups {status('receive')}"
    expect("the group may ask the receiver", "site" in box.run(as_member).stdout)
    as_other = as_member.replace("--regid udpnc", "--regid nogroup")
    expect("and nobody else", "answers only root" in box.run(as_other).stdout)
    kept = "ls /var/lib/udpnc-publish/fleet/udpnc/*.json /var/lib/udpnc-receive/fleet/udpnc/*.json"
    expect("both keep their state", box.works(kept))
    box.run(f"systemctl stop {RECEIVER}")
    expect("the receiver stops cleanly", box.show(RECEIVER, "Result") == "success")
    (site / "missed").write_text("while it was off")
    eventually(lambda: "3 files" in box.show(PUBLISHER, "StatusText"))
    expect("a stopped receiver is behind", "behind" in box.run(status("publish")).stdout)
    box.run(f"systemctl start {RECEIVER}")
    expect("a receiver that was off catches up", eventually((copy / "missed").exists))
    key, other = box.path("/etc/udpnc/fleet/receiver.key"), lan.scratch / "other"
    lan.receivers[1].run([*UDPNC, "receive", other, "--key", key, "--timeout", "20"])
    expect("so does another host", (other / "site/open").read_text() == "later")


def check_units(box: Container) -> None:
    for unit in (RECEIVER, PUBLISHER):
        verified = box.run(f"systemd-analyze verify {unit}.service")
        expect(f"{unit} verifies {verified.stdout}", not (verified.returncode or verified.stdout))
        path = f"/etc/systemd/system/{unit.removesuffix('fleet')}.service"
        report = box.run(f"systemd-analyze security --offline=true {path}")
        exposure = float(re.search(r"exposure level for .*: ([\d.]+)", report.stdout)[1])
        expect(f"its exposure is {exposure}", exposure <= MAX_EXPOSURE)
    override = "mkdir $d; printf '[Service]\\nWatchdogSec=2\\n' > $d/short.conf"
    box.run(f"d=/etc/systemd/system/{RECEIVER}.service.d; {override}; systemctl daemon-reload")
    box.run(f"systemctl restart {RECEIVER}")
    first = box.show(RECEIVER, "MainPID")
    time.sleep(5)
    expect("the watchdog leaves a live daemon alone", box.show(RECEIVER, "MainPID") == first)
    box.run(f"kill -STOP {first}")
    replaced = eventually(lambda: box.show(RECEIVER, "MainPID") not in (first, "0"))
    expect("and replaces a frozen one", replaced)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cache", nargs="?", help="a folder to keep what is fetched in")


def run(options: argparse.Namespace) -> int:
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch, Lan(2, loss=0.02) as lan:
        cache, root = Path(options.cache or scratch), Path(scratch, "root")
        fetch(cache)
        prepare(cache, root)
        box = Container(root, lan.receivers[0])
        try:
            expect("the container boots", box.wait_until_booted())
            print(box.run("systemctl --version").stdout.splitlines()[0])
            for heading in ("Install", "Make keys", "Start a receiver"):
                box.follow(heading)
            check_receiver(lan, box)
            box.follow("Start a publisher")
            check_publisher(lan, box)
            check_units(box)
        except BaseException:
            print(box.run("journalctl -n 60 -o cat -u 'udpnc*'").stdout)
            raise
        finally:
            box.stop()
    return 0
