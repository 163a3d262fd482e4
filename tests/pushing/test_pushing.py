"""Pushes on loopback, through a launcher that runs a shell on this host."""

import asyncio
import json
import os
import shutil
import signal
import socket
import subprocess
import sysconfig
from dataclasses import replace
from pathlib import Path

import pytest

import udpnc
from support import releases
from support.commands import UDPNC, random_file, wait_until
from support.content import snapshot
from udpnc.cli.main import main
from udpnc.net.sockets.guest import GuestSockets
from udpnc.net.sockets.receiving import ReceivingSockets
from udpnc.pushing.channel import ChannelError, Decoder, LineSplitter, Setup, encode
from udpnc.pushing.launch import logins
from udpnc.pushing.launch.logins import Logins, shell_word
from udpnc.text.hosts import Host


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site/sub").mkdir(parents=True)
    random_file(tmp_path / "site/sub/a", 3_000_000)
    return tmp_path / "site"


@pytest.fixture
def rsh(tmp_path):
    """Each host is a folder. `cases` are branches of a shell's case, by its name."""

    def make(cases=""):
        (script := tmp_path / "rsh").write_text(
            f"""#!/bin/sh
            host=$1; shift; mkdir -p {tmp_path}/$host; cd {tmp_path}/$host
            export HOME=$PWD PATH={sysconfig.get_path("scripts")}:$PATH
            case $host in {cases} esac
            exec sh -c "$*"
            """
        )
        script.chmod(0o755)
        return str(script)

    return make


def push(network, *arguments, wait_s=None, linger_s=0, **keywords):
    options = udpnc.SendOptions(network=network, wait_s=wait_s, linger_s=linger_s)
    try:
        result = asyncio.run(udpnc.push(*arguments, options, **keywords))
    except udpnc.TransferError as error:
        result = error.result
    return {each.name: each for each in result.receivers}


def test_a_late_host_catches_up_and_delete_reaches_all(network, site, rsh, tmp_path):
    (tmp_path / "a/in/site").mkdir(parents=True)
    for name in ("site/old", "beside"):
        (tmp_path / "a/in" / name).touch()
    down = "echo 'ssh: connect to host late port 22: No route to host' >&2; exit 255"
    launcher = rsh(f"late) test -e ../a/in/site/sub/a || {{ {down}; }};;")
    hosts = push(network, site, ["a", "late"], "~/in", rsh=launcher, delete=True, linger_s=60)
    for name in ("a", "late"):
        assert (hosts[name].status, hosts[name].path) == ("ok", f"{tmp_path}/{name}/in/site")
        assert snapshot(tmp_path / name / "in/site") == snapshot(site)
    assert (tmp_path / "a/in/beside").exists()


def test_a_dry_run_makes_no_folder_and_lists_what_the_push_then_does(network, site, rsh, tmp_path):
    (tmp_path / "a/in/site/uploads").mkdir(parents=True)
    (tmp_path / "a/in/site/old").touch()
    before = snapshot(tmp_path / "a/in")

    def changes(**options):
        options = udpnc.SendOptions(network=network, exclude=["uploads"], **options)
        result = asyncio.run(udpnc.push(site, "a,b", "in", options, rsh=rsh(), delete=True))
        return {each.name: each.changes for each in result.receivers}

    foreseen = changes(dry_run=True)
    assert (snapshot(tmp_path / "a/in"), os.listdir(tmp_path / "b")) == (before, [])
    assert (foreseen["a"].deleted, len(foreseen["b"].added)) == (["site/old"], 3)
    assert changes(list_changes=True) == foreseen
    assert sorted(os.listdir(tmp_path / "a/in/site")) == ["sub", "uploads"]


def test_hosts_that_share_a_destination_all_verify_it(network, site, rsh, tmp_path, caplog):
    hosts = push(network, site, "a,b,c", tmp_path / "shared", rsh=rsh())
    assert [each.status for each in hosts.values()] == ["ok"] * 3
    assert os.listdir(tmp_path / "shared") == ["site"]
    assert "failed" not in caplog.text
    assert snapshot(tmp_path / "shared/site") == snapshot(site)


def test_each_failure_is_in_its_hosts_words(network, site, rsh, tmp_path, tmp_path_factory):
    old = " ".join(releases.install("1.0.0", tmp_path_factory.getbasetemp().parent))
    launcher = rsh(f"""
        old) shift; exec {old} "$@";;
        mute) exec sleep 600;;
        newer) echo 'udpnc-push 2 .{{}}|'; exec cat;;
        closed) echo This account is not available; exit 1;;
        crowded) test -e tried || {{ touch tried; echo kex_exchange_identification >&2; exit 255; }}
            echo Permission denied >&2; exit 255;;
    """)
    hosts = push(network, site, "old,newer,closed,crowded", "in", rsh=launcher)
    hosts |= push(network, site, "mute", "in", rsh=launcher, wait_s=0.1)
    assert {name: each.reason.partition(";")[0] for name, each in hosts.items()} == {
        "old": "udpnc there is too old: release 1.0.0 has no push",
        "newer": "its udpnc has version 2 of push's protocol, and this has 1",
        "closed": "rsh ended with status 1: This account is not available",
        "crowded": "Permission denied",
        "mute": "no answer within 0.1 s",
    }


def test_a_destination_that_cannot_be_made_is_named(network, site, rsh):
    (host,) = push(network, site, "a", "/proc/none", rsh=rsh()).values()
    assert (host.status, "cannot write to /proc/none" in host.reason) == ("failed", True)
    assert "something else is changing" not in host.reason


def test_logins_are_bounded(network, site, rsh, tmp_path, monkeypatch):
    monkeypatch.setattr(logins, "MAX_LOGINS_AT_ONCE", 3)
    launcher = rsh("*) echo 1 >> ../log; sleep 0.1; echo -1 >> ../log; exit 1;;")
    assert len(push(network, site, "h[1-12]", "in", rsh=launcher)) == 12
    steps = list(map(int, (tmp_path / "log").read_text().split()))
    assert len(steps) == 24
    assert max(sum(steps[:end]) for end in range(24)) <= 3


def test_the_limit_on_open_files_is_raised_or_named(udpnc, site, rsh):
    where = ("--hosts", "h[1-40]", "--dest", "in", "--ttl", 0, "--rsh", rsh("*) exit 9;;"))
    refused = udpnc("push", site, *where, prefix=["prlimit", "--nofile=50:50"])
    raised = udpnc("push", site, *where, prefix=["prlimit", "--nofile=50:500"])
    assert (refused.finish(), raised.finish()) == (2, 1)
    assert "ulimit -Hn" in refused.stderr
    assert raised.stdout.count("rsh ended with status 9") == 40


def test_a_login_that_hangs_dies_with_a_push_that_is_killed(udpnc, site, rsh, tmp_path):
    launcher = rsh("*) sleep 600 & echo $! > draft; mv draft pid; wait;;")
    where = ("--hosts", "a", "--dest", "in", "--ttl", 0, "--interface", "lo")
    command = udpnc("push", site, *where, "--rsh", launcher)
    wait_until((tmp_path / "a/pid").exists)
    process = Path("/proc", (tmp_path / "a/pid").read_text().strip())
    assert process.exists()
    command.process.send_signal(signal.SIGKILL)
    wait_until(lambda: not (process / "exe").exists())


@pytest.mark.parametrize("ending", ["closed", "silent", "newer"])
def test_a_host_ends_with_its_channel(network, ending):
    impatient = "import udpnc.pushing.remote.streams as s; s._FIRST_SILENCE_S = 0\n"
    impatient += "import udpnc.cli.main as m; m.main()"
    program = [UDPNC[0], "-c", impatient] if ending == "silent" else UDPNC
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*program, "push", "--serve"], **pipes) as host:
        if ending == "newer":
            host.stdin.write(encode({"kind": "setup", "novelty": True}))
            host.stdin.flush()
        elif ending == "closed":
            host.stdin.close()
        host.wait(60)
        assert (b"too old for novelty" in host.stdout.read()) == (ending == "newer")


def test_messages_stand_out_from_noise_in_lines_that_srun_leaves_whole():
    message = {"kind": "note", "text": "é|\n\udcff " * 500}
    data = b"Welcome\r\nno newline" + encode(message).replace(b"\n", b"\r\n")
    splitter, decoder = LineSplitter(), Decoder()
    lines = [line for at in range(0, len(data), 7) for line in splitter.feed(data[at : at + 7])]
    assert max(map(len, lines)) < 1000
    assert list(filter(None, map(decoder.take, lines))) == [message]
    with pytest.raises(ChannelError):
        decoder.take(b"udpnc-push 1 .{|")


def test_what_release_1_1_says_to_a_host():
    line = (Path(__file__).parents[1] / "data/golden/push-setup.txt").read_bytes()
    setup = Setup(key="k", dest="~/in", network={"port": 17870}, timeout_s=15.0, delete=True)
    assert encode(setup.message()) == line


@pytest.mark.parametrize("shell", ["sh", "bash", "zsh", "tcsh", "fish"])
def test_the_remote_command_means_the_same_to_every_shell(shell, tmp_path):
    if not (program := shutil.which(shell)):
        pytest.skip(f"needs {shell}")
    odd = "a b'\"$c`d`\\!*?[e]{f,g}(h);&|<>#~%^=é"
    (tmp_path / ".local/bin").mkdir(parents=True)
    for name in (odd, ".local/bin/udpnc"):
        (tmp_path / name).write_text('#!/bin/sh\necho "$@"')
        (tmp_path / name).chmod(0o755)
    for path in (f"~/{odd}", f"{tmp_path}/{odd}", None):
        command = Logins(["ssh"], path, 1, 1, 0).command(Host("host"))
        words = " ".join(command[command.index("host") + 1 :])
        variables = {"HOME": str(tmp_path), "PATH": "/usr/bin:/bin", "LC_ALL": "C.UTF-8"}
        assert subprocess.check_output([program, "-c", words], env=variables) == b"push --serve\n"
    assert shell_word("/usr/bin/udpnc") == "/usr/bin/udpnc"


def test_only_ssh_gets_options_and_none_is_about_host_keys():
    host = Host("name", "me", "10.0.0.1", 2222)
    other = Logins(["launch", "-x"], None, 1, 1, 0).command(host)
    assert other == ["launch", "-x", "me@10.0.0.1", "udpnc", "push", "--serve"]
    ssh = Logins(["/usr/bin/ssh"], None, 1, 1, 0).command(host)
    assert {"-oBatchMode=yes", "-p2222", "me@10.0.0.1"} < set(ssh)
    assert "host" not in " ".join(ssh).lower()


def test_a_guest_takes_no_unicast_from_a_daemon_on_its_port(network):
    daemon = ReceivingSockets(network)
    guest = GuestSockets(replace(network, group="239.255.80.1"))
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as caller:
            caller.sendto(b"for the daemon", ("127.0.0.1", network.port))
        daemon.all[0].handle.settimeout(60)
        assert daemon.all[0].handle.recv(99) == b"for the daemon"
        assert guest.port != network.port
    finally:
        guest.close()
        daemon.close()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--hosts=-oProxyCommand=x"], "is not a name"),
        (["--hosts", "a$(b)"], "is not a name"),
        (["--hosts", "a", "--remote-udpnc=-oX"], "plain path"),
        (["--hosts", "a", "--rsh", "'"], "is not a command"),
        (["--hosts", "a", "--rsh", "no-such-launcher"], "there is no no-such-launcher"),
        (["--hosts", "a:22", "--rsh", "false"], "only ssh"),
        (["--hosts", "a", "--rsh", "false", "--key", "k"], "a key of its own"),
        ([], "Slurm allocation"),
    ],
)
def test_a_mistake_is_refused_before_any_login(arguments, words, capsys, monkeypatch, site):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    assert main(["push", str(site), "--dest", "in", "--ttl", "0", *arguments]) == 2
    assert words in capsys.readouterr().err


def test_a_missing_path_troubles_no_host(rsh, tmp_path, capsys):
    where = ["--hosts", "a", "--dest", "in", "--ttl", "0", "--rsh", rsh()]
    assert main(["push", str(tmp_path / "none"), *where, "--json"]) == 1
    assert "none" in json.loads(capsys.readouterr().out)["error"]
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    ("hosts", "complaint"),
    [
        ("alice@box,bob@box", "two users"),
        (["gw:2201", "gw:2202"], "two ports"),
        ("fe80::1%$(id)", "not a name"),
        ("a$HOME@box", "user"),
    ],
)
def test_hosts_that_would_be_merged_or_reach_a_shell_are_refused(
    network, site, rsh, hosts, complaint
):
    with pytest.raises(udpnc.UsageError, match=complaint):
        push(network, site, hosts, "in", rsh=rsh())
