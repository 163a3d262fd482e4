"""`udpnc push` through real sshd."""

import filecmp
import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from lab.host import find_tool
from lab.logins import SYSTEM_PATH, Logins, make_private_folder
from lab.networks import drop_at_switch, raise_firewall, stall_port_after, stop_dropping
from support.commands import Command, random_file, wait_until
from support.daemon import toml
from support.rig import small_file, wait_until_received


@pytest.fixture(autouse=True)
def _require_sshd():
    if not find_tool("sshd") and os.environ.get("UDPNC_REQUIRE_RIG") != "1":
        pytest.skip("needs openssh-server")


def push(lan, logins, source, dest, *arguments):
    where = ("--hosts", f"r[1-{len(lan.receivers)}]", "--dest", dest, "--rsh", logins.rsh)
    return Command("push", source, *where, "--json", *arguments, launch=lan.sender.popen)


def by_name(command):
    return {each["name"]: each for each in command.json["receivers"]}


def programs_on(host):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.readlink(process / "ns/net") == os.readlink(host.namespaces["net"]):
                found += (process / "cmdline").read_bytes().decode().split("\0")[:1]
    return [each for each in found if each and "[listener]" not in each]


def test_one_table_covers_hosts_that_are_down_lack_udpnc_or_hear_no_multicast(make_lan):
    lan = make_lan(7)
    plain, deaf, jumped, down, bare, unknown, full = lan.receivers
    logins, private, source = Logins(lan), make_private_folder(lan), small_file(lan)
    (banner := lan.scratch / "banner").write_text("Authorized use only\n")
    logins.start([plain, deaf, jumped, unknown, full], settings=f"Banner {banner}")
    logins.start([bare], path=SYSTEM_PATH)
    (logins.home(plain) / ".bashrc").write_text("echo noise; printf 'no newline'; echo more >&2")
    config = logins.config.read_text()
    logins.config.write_text(f"Host {jumped.name}\nProxyJump {plain.name}\n{config}")
    known = logins.known_hosts.read_text()
    logins.known_hosts.write_text(known := known.replace(f"{unknown.address} ", "elsewhere "))
    drop_at_switch(lan, f'oifname "{deaf.name}" ip daddr 224.0.0.0/4')
    down.configure("ip", "link set eth0 down")
    full.run(["mount", "-t", "tmpfs", "-o", "size=1m", "small", private])

    name = "it's $(a) `b` \\c; *"
    command = push(lan, logins, source, private / name)
    assert command.finish() == 3, command.stderr
    hosts = by_name(command)
    for host, transport in ((plain, "multicast"), (deaf, "unicast"), (jumped, "multicast")):
        assert (hosts[host.name]["status"], hosts[host.name]["transport"]) == ("ok", transport)
        assert filecmp.cmp(source, lan.scratch / host.name / name / source.name, shallow=False)
    assert hosts[deaf.name]["transport_reason"] == "multicast does not reach it"
    for host, words in (
        (down, "connect to host"),
        (bare, "udpnc: not found"),
        (unknown, "Host key verification failed"),
        (full, "free"),
    ):
        assert hosts[host.name]["status"] == "failed"
        assert words in hosts[host.name]["reason"]
    assert logins.known_hosts.read_text() == known
    assert not programs_on(lan.sender)


def test_nothing_is_left_after_a_stop_or_a_kill_and_the_same_command_resumes(make_lan):
    lan = make_lan(1)
    logins, (host,) = Logins(lan), lan.receivers
    logins.start([host])
    source = random_file(lan.scratch / "file", 20_000_000)
    staged = lambda: sum(x.stat().st_blocks for x in logins.home(host).glob("in/.udpnc-*/*"))  # noqa: E731
    for number in (signal.SIGINT, signal.SIGKILL):
        before, blocks = host.received().bytes, staged()
        stall_port_after(lan, host, 5_000_000)
        command = push(lan, logins, source, "~/in")
        wait_until_received(host, before + 4_500_000)
        wait_until(lambda blocks=blocks: staged() > blocks + 2048)
        command.process.send_signal(number)
        assert command.finish() == (1 if number == signal.SIGINT else -number)
        wait_until(lambda: not programs_on(host) and not programs_on(lan.sender))
        stop_dropping(lan)
    command = push(lan, logins, source, "~/in")
    assert command.finish() == 0
    assert by_name(command)["r1"]["reused_bytes"] > 2_000_000
    assert filecmp.cmp(source, logins.home(host) / "in/file", shallow=False)


def test_behind_firewalls_it_names_the_port_and_shares_the_usual_one_with_a_daemon(make_lan):
    lan = make_lan(2)
    logins, private, source = Logins(lan), make_private_folder(lan), small_file(lan)
    logins.start(lan.receivers)
    for host in lan.hosts:
        raise_firewall(host, [17867, 17868])
    blocked = push(lan, logins, source, private / "never")

    daemons = []
    for host in lan.receivers:
        config = lan.scratch / f"{host.name}.toml"
        config.write_text(toml(top={"insecure": True}, receive={"folder": private / "daemon"}))
        variables = os.environ | {"XDG_STATE_HOME": str(lan.scratch)}
        daemons.append(Command("daemon", "--config", config, launch=host.popen, env=variables))
    for daemon in daemons:
        daemon.wait_for("Waiting for a sender")
    drop_at_switch(lan, 'oifname "r2" ip daddr 224.0.0.0/4')
    usual = push(lan, logins, source, private, "--port", 17867)
    assert usual.finish() == 0, usual.stderr
    assert [each["transport"] for each in usual.json["receivers"]] == ["multicast", "unicast"]
    for daemon in daemons:
        daemon.process.terminate()
        assert (daemon.finish(), "warning" in daemon.stderr) == (0, False)
        assert "Joining" not in daemon.stderr

    assert blocked.finish() == 1
    assert "let UDP port 17" in by_name(blocked)["r1"]["reason"]
    assert "--port 17867" in by_name(blocked)["r1"]["reason"]
    assert not (lan.scratch / "r1/never").exists()
