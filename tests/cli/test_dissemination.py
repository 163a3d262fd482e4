"""Trees, pipes, latecomers and restarts, in separate processes on loopback."""

import os
import signal
import subprocess

import pytest

from support.commands import random_file, wait_until
from support.content import awkward_tree, snapshot

SIZE = 40_000_000


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "file", SIZE)


def staged_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob(".udpnc-*/*"))


def finish(*commands):
    return [command.finish() for command in commands]


def test_a_tree_reaches_one_who_has_nothing_and_one_who_has_most(udpnc, tmp_path):
    tree = awkward_tree(tmp_path / "tree")
    assert finish(udpnc("receive", tmp_path / "a"), udpnc("send", tree, "--receivers", 1)) == [0, 0]
    (tree / "deep/plain").write_text("changed")
    receivers = [udpnc("receive", tmp_path / name, "--erasure", "bernoulli:0.2") for name in "ab"]
    assert finish(udpnc("send", tree, "--receivers", 2, "--compress"), *receivers) == [0, 0, 0]
    assert snapshot(tmp_path / "a/tree") == snapshot(tmp_path / "b/tree") == snapshot(tree)


def test_thousands_of_small_files_share_packets(udpnc, tmp_path):
    (tmp_path / "tree").mkdir()
    for number in range(3000):
        (tmp_path / "tree" / str(number)).write_text(f"{number:100}")
    receiver = udpnc("receive", tmp_path / "out", "--erasure", "bernoulli:0.05")
    sender = udpnc("send", tmp_path / "tree", "--receivers", 1, "--json")
    assert finish(sender, receiver) == [0, 0]
    assert sender.json["packets"] < 300
    assert snapshot(tmp_path / "out/tree") == snapshot(tmp_path / "tree")


def test_a_small_change_costs_a_few_pieces(udpnc, source, tmp_path):
    (tmp_path / "out").mkdir()
    random_file(tmp_path / "out/file", SIZE)
    with open(source, "r+b") as file:
        os.pwrite(file.fileno(), b"new", SIZE // 2)
    receiver = udpnc("receive", tmp_path / "out", "--json")
    sender = udpnc("send", source, "--receivers", 1, "--json")
    assert finish(sender, receiver) == [0, 0]
    assert 3 <= sender.json["sent_bytes"] == SIZE - receiver.json["reused_bytes"] < 8192
    assert (tmp_path / "out/file").read_bytes() == source.read_bytes()


@pytest.mark.parametrize("victim", ["sender", "receiver"])
def test_after_kill_9_the_same_commands_carry_on(udpnc, source, tmp_path, victim):
    receive = ("receive", tmp_path / "out", "--json", "--timeout", 4)
    send = ("send", source, "--receivers", 1, "--rate", "80M", "--json")
    sender = udpnc(*send).wait_for("Waiting for")
    receiver = udpnc(*receive)
    wait_until(lambda: staged_bytes(tmp_path / "out") > 5_000_000)
    if victim == "sender":
        sender.process.kill()
        assert receiver.finish() == 1
        sender = udpnc(*send).wait_for("Waiting for")
    else:
        receiver.process.kill()
        receiver.finish()
    receiver = udpnc(*receive)
    assert finish(sender, receiver) == [0, 0]
    assert len(sender.json["receivers"]) == 1
    assert receiver.json["reused_bytes"] > 4_000_000
    assert os.listdir(tmp_path / "out") == ["file"]
    assert (tmp_path / "out/file").read_bytes() == source.read_bytes()


def test_a_latecomer_and_a_frozen_receiver_catch_up(udpnc, source, tmp_path):
    steady, frozen = (udpnc("receive", tmp_path / name, "--name", name) for name in "ab")
    sender = udpnc("send", source, "--receivers", 2, "--rate", "100M", "--timeout", 60, "--json")
    wait_until(lambda: staged_bytes(tmp_path / "b") > 5_000_000)
    frozen.process.send_signal(signal.SIGSTOP)
    with open(tmp_path / "piped", "wb") as piped:
        late = udpnc("receive", "-", "--name", "c", stdout=piped)
    assert steady.finish() == 0
    frozen.process.send_signal(signal.SIGCONT)
    assert finish(sender, frozen, late) == [0, 0, 0]
    assert sender.statuses == dict.fromkeys("abc", "ok")
    for copy in ("a/file", "b/file", "piped"):
        assert (tmp_path / copy).read_bytes() == source.read_bytes()


def test_missing_receivers_are_named(udpnc, tmp_path):
    (tmp_path / "room").write_bytes("Lab-1\r\nlab-2 # broken\r\n".encode("utf-16"))
    receiver = udpnc("receive", tmp_path / "out", "--name", "lab-1").wait_for("Waiting for")
    sender = udpnc(
        "send", tmp_path / "room", "--expect", f"@{tmp_path}/room", "--wait", 2, "--json"
    )
    assert finish(sender, receiver) == [3, 0]
    assert sender.statuses == {"lab-1": "ok", "lab-2": "missing"}
    assert "1 of 2 receivers got a copy; lab-2 never joined" in sender.stderr


def test_a_listed_host_that_never_answers_is_named(udpnc, tmp_path):
    source = random_file(tmp_path / "file", 10)
    sender = udpnc("send", source, "--to", "127.0.0.9", "--wait", 0.2, "--json")
    assert sender.finish() == 1
    assert sender.statuses == {"127.0.0.9": "missing"}


@pytest.mark.parametrize("size", [0, 1, SIZE])
def test_a_pipe_reaches_a_pipe_and_a_folder(udpnc, tmp_path, size):
    data = random_file(tmp_path / "file", size).read_bytes()
    folder = udpnc("receive", tmp_path / "out", "--erasure", "bernoulli:0.1")
    piped = udpnc("receive", "-")
    with subprocess.Popen(["cat", tmp_path / "file"], stdout=subprocess.PIPE) as cat:
        sender = udpnc("send", "-", "--receivers", 2, stdin=cat.stdout)
        assert piped.process.stdout.read() == data
        assert finish(sender, folder, piped) == [0, 0, 0]
    assert (tmp_path / "out/stdin").read_bytes() == data


def test_a_pipe_delivers_as_it_goes_refuses_latecomers_and_fails_when_cut(udpnc, tmp_path):
    receiver = udpnc("receive", "-", "--erasure", "bernoulli:0.5")
    sender = udpnc("send", "-", "--receivers", 1, stdin=subprocess.PIPE)
    for line in (b"one\n", b"two\n", b"three\n"):
        sender.process.stdin.write(line)
        sender.process.stdin.flush()
        assert receiver.process.stdout.readline() == line
    late = udpnc("receive", tmp_path / "out")
    assert late.finish() == 1
    assert "a pipe, which it cannot replay" in late.stderr
    sender.process.terminate()
    sender.process.wait()
    assert finish(sender, receiver) == [1, 1]


def test_a_reader_that_stops_holds_the_pipe_back_and_can_be_interrupted(udpnc, tmp_path):
    receiver = udpnc("receive", "-")
    with subprocess.Popen(["head", "-c", "1G", "/dev/urandom"], stdout=subprocess.PIPE) as head:
        sender = udpnc("send", "-", "--receivers", 1, "--json", stdin=head.stdout)
        sender.wait_for("1 receiver\n").wait_for("bit/s")
        receiver.process.terminate()
        receiver.process.wait()
        assert finish(sender, receiver) == [1, 1]
        head.kill()
    assert 20_000_000 < sender.json["size_bytes"] < 40_000_000


def test_a_tree_is_not_written_to_a_pipe(udpnc, tmp_path):
    receiver = udpnc("receive", "-")
    sender = udpnc("send", awkward_tree(tmp_path / "tree"), "--receivers", 1)
    assert finish(sender, receiver) == [1, 1]
    assert "a pipe takes only one" in sender.stderr
    assert receiver.stdout == ""
