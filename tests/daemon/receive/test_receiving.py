"""The receiving daemon, as a process."""

import filecmp
import json
import os
import re
import shutil
import signal
import socket
import sys
import urllib.request

import psutil
import pytest

from support.commands import random_file, wait_until

ONE = ("--receivers", 1, "--json")


def staged_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob(".udpnc-*/*"))


def test_transfer_after_transfer_with_a_key_and_none_from_strangers(
    daemon, udpnc, tmp_path, make_keys
):
    (sender, receiver), (stranger, _) = make_keys(), make_keys("other")
    running = daemon(top={"key": receiver}, file_mode="640")
    for seed, more in enumerate([[], ["--to", "127.0.0.1"]]):
        source = random_file(tmp_path / "file", 200_000, seed)
        source.chmod(0o700 if seed else 0o600)
        assert udpnc("send", source, "--key", sender, *ONE, *more).finish() == 0
        assert filecmp.cmp(source, tmp_path / "in/file", shallow=False)
        assert (tmp_path / "in/file").stat().st_mode & 0o777 == (0o750 if seed else 0o640)
    refused = udpnc("send", random_file(tmp_path / "evil", 9), "--key", stranger, "--wait", 1)
    assert refused.finish() == 1
    running.wait_for("have different keys").stop()
    assert os.listdir(tmp_path / "in") == ["file"]


def test_several_at_once_within_the_limit(daemon, udpnc, tmp_path):
    daemon(max_transfers=2)
    senders = [udpnc("send", "-", *ONE, stdin=-1).wait_for("Sending to")]
    source = random_file(tmp_path / "slow", 50_000_000)
    senders.append(udpnc("send", source, "--rate", "1M", *ONE).wait_for("Sending to"))
    third = random_file(tmp_path / "third", 100_000)
    assert udpnc("send", third, "--wait", 1).finish() == 1
    waiting = udpnc("send", third, *ONE)
    senders[0].process.stdin.write(b"piped")
    assert (senders[0].finish(), waiting.finish()) == (0, 0)
    assert senders[1].process.poll() is None
    assert (tmp_path / "in/stdin").read_bytes() == b"piped"
    assert filecmp.cmp(third, tmp_path / "in/third", shallow=False)


def test_limits_are_refused_and_the_sender_is_told(daemon, udpnc, tmp_path):
    running = daemon(max_size="100k")
    large = random_file(tmp_path / "large", 100_001)
    with open(large, "rb") as pipe:
        for sender in (udpnc("send", large, *ONE), udpnc("send", "-", *ONE, stdin=pipe)):
            assert sender.finish() == 1
            assert "max_size of 100,000 bytes" in sender.json["receivers"][0]["reason"]
    running.settings |= {"max_size": "1G", "reserve": 2 * shutil.disk_usage(tmp_path).total}
    running.write()
    running.process.send_signal(signal.SIGHUP)
    running.wait_for("Reloaded")
    assert (sender := udpnc("send", large, *ONE)).finish() == 1
    assert "are its reserve" in sender.json["receivers"][0]["reason"]
    running.stop()
    assert os.listdir(tmp_path / "in") == []


@pytest.mark.parametrize("victim", ["daemon", "sender"])
def test_what_was_broken_off_is_resumed(daemon, udpnc, tmp_path, victim):
    running, source = daemon(), random_file(tmp_path / "file", 40_000_000)
    sender = udpnc("send", source, "--rate", "10M", *ONE)
    wait_until(lambda: staged_bytes(tmp_path / "in") > 2 << 20)
    if victim == "daemon":
        running.stop()
        assert sender.finish() == 1
        daemon()
    else:
        sender.process.kill()
    assert (again := udpnc("send", source, *ONE)).finish() == 0
    assert again.json["sent_bytes"] <= 40_000_000 - (2 << 20)
    assert filecmp.cmp(source, tmp_path / "in/file", shallow=False)


def test_old_partial_state_goes_and_nothing_else(daemon, tmp_path):
    for name in (".udpnc-0a.partial/format", "folder/file"):
        (tmp_path / "in" / name).parent.mkdir(parents=True)
        (tmp_path / "in" / name).touch()
    daemon(keep_partial=1).wait_for("Removed")
    assert os.listdir(tmp_path / "in") == ["folder"]


def test_the_command_gets_names_as_text(daemon, udpnc, tmp_path):
    script = "import json, os; json.dump(dict(os.environ), open('env', 'w')); print('a\\x1bb')"
    running = daemon(command=[sys.executable, "-c", script])
    source = random_file(tmp_path / "$(touch x); \n<3>forged", 1234)
    assert udpnc("send", source, *ONE).finish() == 0
    running.wait_for(r"a\x1bb").stop()
    environment = json.loads((tmp_path / "in/env").read_text())
    assert environment["UDPNC_PATH"] == str(tmp_path / "in" / source.name)
    assert (environment["UDPNC_BYTES"], environment["UDPNC_NEW_BYTES"]) == ("1234", "1234")
    assert sorted(os.listdir(tmp_path / "in")) == [source.name, "env"]
    assert all(re.match(r"\d{4}-\d\d-\d\d ", line) for line in running.stderr.splitlines())


def test_a_command_that_overstays_is_killed_with_its_children(daemon, udpnc, tmp_path):
    script = "trap '' TERM; sleep 300 & echo $! > child; wait"
    running = daemon(command=["sh", "-c", script], command_timeout=1)
    assert udpnc("send", random_file(tmp_path / "file", 1), *ONE).finish() == 0
    running.wait_for("was stopped after 1 s")
    child = int((tmp_path / "in/child").read_text())
    wait_until(lambda: not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie")


def test_stopping_does_not_wait_for_a_long_command(daemon, udpnc, tmp_path):
    running = daemon(command=["sh", "-c", "touch begun; sleep 300"], command_timeout=300)
    assert udpnc("send", random_file(tmp_path / "file", 1), *ONE).finish() == 0
    wait_until((tmp_path / "in/begun").exists)
    running.stop()
    assert "cut short" in running.stderr


def test_reloading_keeps_the_old_configuration_if_the_new_one_is_bad(
    daemon, udpnc, tmp_path, network
):
    running, source = daemon(), random_file(tmp_path / "file", 1000)

    def reload(words):
        running.process.send_signal(signal.SIGHUP)
        running.wait_for_next(words)

    running.path.write_text("[receive")
    reload("Keeping the old configuration")
    running.settings["folder"] = tmp_path / "new"
    running.sections["network"]["interface"] = "eth99"
    running.write()
    reload("no interface 'eth99'")
    assert udpnc("send", source, *ONE).finish() == 0
    assert (tmp_path / "in/file").exists()
    running.sections["network"] |= {"interface": "lo", "port": network.port + 20_000}
    running.write()
    reload("Reloaded")
    assert udpnc("send", source, *ONE, "--port", network.port + 20_000).finish() == 0
    assert (tmp_path / "new/file").exists()


def test_it_speaks_to_systemd_and_prometheus(daemon, udpnc, tmp_path, network):
    address = f"udpnc-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{address}")
        systemd.settimeout(60)
        variables = {"NOTIFY_SOCKET": f"@{address}", "WATCHDOG_USEC": "2000000"}
        running = daemon(
            sections={"metrics": {"port": network.port}}, options={"env": os.environ | variables}
        )
        assert systemd.recv(999).startswith(b"READY=1\nSTATUS=Waiting")
        assert udpnc("send", random_file(tmp_path / "file", 5000), *ONE).finish() == 0
        assert any(
            systemd.recv(999) == b"WATCHDOG=1\nSTATUS=Waiting; 1 transfer received"
            for _ in range(200)
        )
    (listening,) = psutil.Process(running.process.pid).net_connections("tcp")
    assert listening.laddr == ("127.0.0.1", network.port)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{network.port}/metrics") as page:
        lines = page.read().decode().splitlines()
    assert 'udpnc_transfers_total{status="ok"} 1.0' in lines
    assert "udpnc_transferred_bytes_total 5000.0" in lines


def test_the_journal_gets_priorities(udpnc, tmp_path):
    with open(tmp_path / "journal", "w") as journal:
        status = os.fstat(journal.fileno())
        variables = os.environ | {"JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino}"}
        assert udpnc("daemon", "--config", "/no\nsuch", stderr=journal, env=variables).finish() == 2
    (line,) = (tmp_path / "journal").read_text().splitlines()
    assert line.startswith(r"<3>cannot read /no\nsuch")


def test_the_command_is_told_what_changed_and_runs_after_a_kill(daemon, udpnc, tmp_path):
    # Telling comes last: the test goes on as soon as it is told.
    script = "[ ! -e ../die ] || { rm ../die ../told; kill -9 $PPID; exit; }; "
    script += '/bin/echo "$UDPNC_CHANGED" $(cat "$UDPNC_CHANGES") >> ../told'
    settings, told = {"command": ["sh", "-c", script], "delete": True}, tmp_path / "told"
    (tree := tmp_path / "tree").mkdir()
    for name in ("kept", "two\nlines"):
        (tree / name).write_text(name)

    def told_of_next_transfer():
        told.write_text("")
        assert udpnc("send", tree, *ONE).finish() == 0
        wait_until(lambda: not told.exists() or told.read_text())
        return told.exists() and told.read_text()

    running = daemon(**settings)
    assert told_of_next_transfer() == "1 added tree/ added tree/kept added tree/two\\nlines\n"
    assert told_of_next_transfer() == "0\n"
    (tree / "two\nlines").unlink()
    (tmp_path / "die").touch()
    assert udpnc("send", tree, *ONE).finish() == 0
    assert running.finish() == -signal.SIGKILL
    daemon(path=running.path, **settings)
    assert told.read_text() == "1 deleted tree/two\\nlines\n"
    assert told_of_next_transfer() == "0\n"
