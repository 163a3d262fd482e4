"""Today's code works with each earlier release, so that a fleet can be upgraded host by host."""

import filecmp
import os
import shutil
import signal
import subprocess
from typing import NamedTuple

import pytest

from support import releases
from support.commands import UDPNC, random_file, wait_until
from support.content import awkward_tree, snapshot

MIB = 1 << 20
LOSSY = ("--erasure", "bernoulli:0.1", "--seed")


class Pair(NamedTuple):
    first: list[str]
    second: list[str]


@pytest.fixture(scope="session", params=releases.COMMITS)
def old(request, tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    # Each worker's folder is inside that of the run.
    is_worker = hasattr(request.config, "workerinput")
    return releases.install(request.param, folder.parent if is_worker else folder)


@pytest.fixture(params=["old to new", "new to old"])
def pair(request, old):
    return Pair(old, UDPNC) if request.param == "old to new" else Pair(UDPNC, old)


@pytest.fixture
def tree(tmp_path):
    top = awkward_tree(tmp_path / "tree")
    random_file(top / "noise", 3 * MIB + 1)
    return top


@pytest.fixture
def old_keys(udpnc, old, tmp_path):
    assert udpnc("keygen", tmp_path / "keys", program=old).finish() == 0
    return tmp_path / "keys/sender.key", tmp_path / "keys/receiver.key"


def succeed(*commands):
    for command in commands:
        assert command.finish() == 0, command.stderr


def staged_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob(".udpnc-*/*"))


@pytest.mark.parametrize("keyed", [False, True], ids=["plain", "keyed"])
def test_a_tree(udpnc, pair, tree, tmp_path, request, keyed):
    keys = [("--key", key) for key in request.getfixturevalue("old_keys")] if keyed else [(), ()]
    receiver = udpnc("receive", tmp_path / "out", *keys[1], program=pair.second)
    succeed(udpnc("send", tree, "--receivers", 1, *keys[0], program=pair.first), receiver)
    assert snapshot(tmp_path / "out/tree") == snapshot(tree)


def test_a_mixed_group_that_loses_packets(udpnc, pair, tree, tmp_path):
    receivers = [
        udpnc("receive", tmp_path / name, "--name", name, *LOSSY, ord(name), program=program)
        for name, program in zip("ab", pair, strict=True)
    ]
    sender = udpnc("send", tree, "--receivers", 2, "--compress", "--json", program=pair.first)
    succeed(sender, *receivers)
    assert sender.statuses == {"a": "ok", "b": "ok"}
    assert snapshot(tmp_path / "a/tree") == snapshot(tmp_path / "b/tree") == snapshot(tree)


def test_a_mixed_group_with_older_copies(udpnc, old, tree, tmp_path):
    """The old receiver skips the pieces and patches that the two others get."""
    programs = {"a": old, "b": UDPNC, "c": UDPNC}
    for name in programs:
        random_file(tree / name, MIB // 2, seed=ord(name))
    for name in programs:
        shutil.copytree(tree, tmp_path / name / "tree", symlinks=True)
        (tmp_path / name / "tree" / name).unlink()
    (tmp_path / "b/tree/noise").write_bytes(b"shifted" + (tree / "noise").read_bytes())
    receivers = [
        udpnc("receive", tmp_path / name, "--name", name, program=program)
        for name, program in programs.items()
    ]
    sender = udpnc("send", tree, "--receivers", 3, "--json")
    succeed(sender, *receivers)
    assert all(snapshot(tmp_path / name / "tree") == snapshot(tree) for name in programs)
    assert sender.json["sent_bytes"] < 2 * MIB


def test_a_dry_run_leaves_an_old_receiver_alone_and_waiting(udpnc, old, tree, tmp_path):
    receivers = [
        udpnc("receive", tmp_path / name, "--name", name, program=program)
        for name, program in (("old", old), ("new", UDPNC))
    ]
    dry = udpnc("send", tree, "--receivers", 2, "--dry-run")
    assert dry.finish() == 3
    assert "old: its udpnc is too old for a dry run" in dry.stdout
    assert "  added   tree/noise\n" in dry.stdout
    assert os.listdir(tmp_path / "old") == os.listdir(tmp_path / "new") == []
    succeed(real := udpnc("send", tree, "--receivers", 2, "-v"), *receivers)
    assert "old: no list of changes" in real.stdout
    assert "  added   tree/deep/\\x1b[31m\n" in real.stdout


def test_a_pipe(udpnc, pair, tmp_path):
    source = random_file(tmp_path / "file", 3 * MIB + 1)
    with open(source, "rb") as inlet, open(tmp_path / "piped", "wb") as outlet:
        receiver = udpnc("receive", "-", stdout=outlet, program=pair.second)
        succeed(udpnc("send", "-", "--receivers", 1, stdin=inlet, program=pair.first), receiver)
    assert filecmp.cmp(source, tmp_path / "piped", shallow=False)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["interrupted", "killed"])
def test_partial_state_is_resumed_by_the_other(udpnc, pair, tree, tmp_path, ending):
    out = tmp_path / "out"
    random_file(tree / "large", 64 * MIB)
    receiver = udpnc("receive", out, program=pair.first)
    sender = udpnc("send", tree, "--receivers", 1, "--rate", "50M", program=pair.first)
    wait_until(lambda: staged_bytes(out) > 3 * MIB)
    receiver.process.send_signal(ending)
    assert receiver.finish() != 0
    sender.process.kill()
    sender.finish()
    assert not (out / "tree/large").exists()

    receiver = udpnc("receive", out, "--json", program=pair.second)
    sender = udpnc("send", tree, "--receivers", 1, "--json", program=pair.second)
    succeed(sender, receiver)
    assert receiver.json["reused_bytes"] >= 2 * MIB
    assert sender.json["sent_bytes"] <= sender.json["size_bytes"] - 2 * MIB
    assert os.listdir(out) == ["tree"]
    assert snapshot(out / "tree") == snapshot(tree)


def test_daemons_keep_a_folder_in_step(daemon, pair, old_keys, tree, tmp_path):
    sender, receiver = ({"key": key} for key in old_keys)
    daemon("publish", sender, options={"program": pair.first}, folder=tree, settle=0.2)
    mirror = daemon(top=receiver, options={"program": pair.second}, delete=True)
    mirror.wait_for_next("Received tree")
    assert snapshot(tmp_path / "in/tree") == snapshot(tree)
    (tree / "noise").rename(tree / "renamed")
    wait_until(lambda: (tmp_path / "in/tree/renamed").exists())
    wait_until(lambda: not (tmp_path / "in/tree/noise").exists())
    assert filecmp.cmp(tree / "renamed", tmp_path / "in/tree/renamed", shallow=False)


def test_only_leaves_an_old_sender_of_other_names(udpnc, old, old_keys, tmp_path):
    wanted, other = (random_file(tmp_path / f"part{number}", 1000, number) for number in (1, 2))
    receiver = udpnc("receive", tmp_path / "out", "--only", "part1", "--key", old_keys[1])
    sending = ("--receivers", 1, "--key", old_keys[0])
    sender = udpnc("send", other, *sending, program=old)
    assert sender.finish() == 1
    assert "it takes only part1" in sender.stderr
    succeed(udpnc("send", wanted, *sending, program=old), receiver)
    assert "which sends part2" in receiver.stderr
    assert os.listdir(tmp_path / "out") == ["part1"]


def test_an_old_receiver_ignores_a_live_sender(udpnc, old):
    sender = udpnc("send", "-", "--live", "--json", stdin=subprocess.PIPE)
    receiver = udpnc("receive", "-", "--name", "new")
    sender.wait_for("new joined")
    ignoring = udpnc("receive", "-", "--timeout", 1, program=old)
    assert ignoring.finish() == 1
    assert "found no sender" in ignoring.stderr
    sender.process.stdin.write(b"live\n")
    succeed(sender, receiver)
    assert (receiver.stdout, sender.statuses) == ("live\n", {"new": "ok"})
