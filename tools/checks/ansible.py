"""Install a publisher and two receivers with docs/fleet.yml, in containers on the rig.

It needs root, ansible-core, and what the systemd check needs.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from checks.systemd import (
    INCOMING,
    PROJECT,
    RECEIVER,
    Container,
    documented_steps,
    eventually,
    expect,
    fetch,
    prepare,
)
from lab import Lan
from lab.logins import Logins

PLAYBOOK_LIMIT_S = 600


def let_in(root: Path, logins: Logins) -> None:
    (root / "root/.ssh").mkdir(mode=0o700, exist_ok=True)
    shutil.copy(logins.folder / "user.pub", root / "root/.ssh/authorized_keys")
    for suffix in ("", ".pub"):
        shutil.copy(logins.folder / f"host{suffix}", root / f"etc/ssh/ssh_host_ed25519_key{suffix}")
    (root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")


def follow(script: str, lan: Lan, clone: Path, variables: dict[str, str]) -> list[int]:
    """Returns how many tasks changed something, for each host."""
    done = lan.sender.run(
        ["sh", "-ec", script],
        check=False,
        timeout=PLAYBOOK_LIMIT_S,
        cwd=clone,
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        stderr=subprocess.STDOUT,
    )
    expect("the steps succeed" + f"\n{done.stdout}" * bool(done.returncode), not done.returncode)
    return list(map(int, re.findall(r"changed=(\d+)", done.stdout)))


def check_fleet(lan: Lan, logins: Logins, boxes: list[Container]) -> None:
    publisher, first, second = boxes

    def current() -> dict[str, bool]:
        asked = publisher.run("udpnc status --json --config /etc/udpnc/fleet/publish.toml")
        return {each["name"]: each["current"] for each in json.loads(asked.stdout)["receivers"]}

    publisher.path("/srv/udpnc/site/a").write_text("first")
    expect("both become current", eventually(lambda: current() == {"r2": True, "r3": True}))
    expect("and hold the file", second.path(f"{INCOMING}/site/a").read_text() == "first")
    second.run(f"systemctl stop {RECEIVER}")
    publisher.path("/srv/udpnc/site/a").write_text("second")
    is_behind = eventually(lambda: current() == {"r2": True, "r3": False})
    expect("one that was stopped falls behind", is_behind)
    told = "systemctl status udpnc-publish@fleet | grep 'Status.*not current: r3'"
    expect("systemctl status names it", eventually(lambda: publisher.works(told)))
    publisher.run("systemctl restart udpnc-publish@fleet")
    is_kept = eventually(lambda: current() == {"r2": True, "r3": False})
    expect("also after a restart of the publisher", is_kept)
    (source := lan.scratch / "pushed").write_text("beside the daemon")
    where = ["--hosts", "r[1-3]", "--dest", "/srv/app", "--rsh", logins.rsh]
    lan.sender.run(["udpnc", "push", source, *where])
    expect("push works on them too", first.path("/srv/app/pushed").exists())


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cache", nargs="?", help="a folder to keep what is fetched in")


def run(options: argparse.Namespace) -> int:
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
        fetch(cache := Path(options.cache or scratch))
        lan = stack.enter_context(Lan(3, loss=0.02))
        logins, boxes = Logins(lan), []
        for host in lan.receivers:
            prepare(cache, scratch / host.name)
            let_in(scratch / host.name, logins)
            boxes.append(Container(scratch / host.name, host))
            stack.callback(boxes[-1].stop)
        expect("the containers boot", all(box.wait_until_booted() for box in boxes))

        clone = shutil.copytree(boxes[0].path("/root/udpnc"), scratch / "clone")
        shutil.copytree(PROJECT / "docs", clone / "docs")
        inventory = "[publisher]\nr1\n[receivers]\nr[2:3]\n[all:vars]\nansible_user=root\n"
        (clone / "inventory").write_text(inventory)
        variables = {
            "ANSIBLE_SSH_COMMON_ARGS": f"-F {logins.config}",
            "ANSIBLE_HOME": str(scratch / "ansible"),
            "ANSIBLE_SSH_CONTROL_PATH_DIR": str(logins.folder),
            "PIP_NO_INDEX": "1",
            "PIP_FIND_LINKS": str(cache / "debian/wheels"),
            "LC_ALL": "C.UTF-8",
        }
        print(subprocess.getoutput("ansible --version </dev/null").splitlines()[0])
        steps = documented_steps("With Ansible")
        expect("every host was changed", all(follow(steps, lan, clone, variables)))
        again = follow(steps.splitlines()[-1], lan, clone, variables)
        expect("a second run changes nothing", again == [0, 0, 0])
        check_fleet(lan, logins, boxes)
    return 0
