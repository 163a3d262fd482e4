"""Separate processes, on loopback."""

import os
import pty
import signal
import subprocess
from contextlib import suppress

import pytest

from support.commands import random_file

SLOWLY = ("--rate", "1M")


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "file.bin", 3_000_000)


def test_a_file_arrives_and_json_tells_of_it(udpnc, source, tmp_path):
    specs = {"a": "bernoulli:0.2", "b": "gilbert-elliott:0.05,0.2", "c": "bernoulli:0"}
    receivers = [
        udpnc(
            "receive",
            tmp_path / "new" / name,
            "--name",
            name,
            "--erasure",
            spec,
            "--seed",
            seed,
            "--json",
        )
        for seed, (name, spec) in enumerate(specs.items())
    ]
    sender = udpnc("send", source, "--receivers", 3, "--json")
    assert [each.finish() for each in (sender, *receivers)] == [0] * 4
    result = sender.json
    assert sender.statuses == dict.fromkeys(specs, "ok")
    assert result["datagrams"] > result["coded_datagrams"] > 100
    assert result["seconds"] > 0
    by_name = {each["name"]: each for each in result["receivers"]}
    assert by_name["a"]["loss"] == pytest.approx(0.2, abs=0.05)
    for name, receiver in zip(specs, receivers, strict=True):
        copy = tmp_path / "new" / name / "file.bin"
        assert os.listdir(copy.parent) == ["file.bin"]
        assert copy.read_bytes() == source.read_bytes()
        assert (receiver.json["status"], receiver.json["path"]) == ("ok", str(copy))
        assert receiver.json["decoding_delay"] == by_name[name]["decoding_delay"]


def test_the_table_shows_names_as_text(udpnc, tmp_path):
    source = random_file(tmp_path / os.fsdecode(b"caf\xe9\x1b[2J\n"), 1000)
    receiver = udpnc("receive", tmp_path / "out", "--name", "[red]\x1b[31m\nhost")
    sender = udpnc("send", source, "--receivers", 1)
    assert (sender.finish(), receiver.finish()) == (0, 0)
    assert (tmp_path / "out" / source.name).read_bytes() == source.read_bytes()
    heading, row, *rest = sender.stdout.splitlines()
    assert heading.split() == ["receiver", "address", "status", "loss", "decoding", "delay"]
    assert row.split() == [r"[red]\x1b[31m\nhost", "127.0.0.1", "ok", "0.0%", "0"]
    assert r"caf\xe9\x1b[2J\n" in rest[0]
    assert "which saved 0" in rest[1]
    assert "\x1b" not in sender.stdout + sender.stderr + receiver.stdout + receiver.stderr


def test_fewer_receivers_than_expected_is_a_partial_success(udpnc, source, tmp_path):
    receiver = udpnc("receive", tmp_path / "out").wait_for("Waiting for a sender")
    sender = udpnc("send", source, "--receivers", 2, "--wait", 2)
    assert (sender.finish(), receiver.finish()) == (3, 0)
    assert "1 of 2 receivers got a copy; 1 never joined" in sender.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_sender_tells_the_receiver(udpnc, source, tmp_path, number):
    receiver = udpnc("receive", tmp_path / "out", "--name", "a")
    sender = udpnc("send", source, "--receivers", 1, "--json", *SLOWLY).wait_for("Sending to")
    sender.process.send_signal(number)
    assert (sender.finish(), receiver.finish()) == (1, 1)
    assert (sender.statuses, sender.json["error"]) == ({"a": "aborted"}, "interrupted")
    assert "left: it was interrupted" in receiver.stderr
    assert not (tmp_path / "out" / source.name).exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_receiver_tells_the_sender(udpnc, source, tmp_path, number):
    receiver = udpnc("receive", tmp_path / "out", "--name", "a")
    sender = udpnc("send", source, "--receivers", 1, "--json", *SLOWLY).wait_for("Sending to")
    receiver.process.send_signal(number)
    assert (sender.finish(), receiver.finish()) == (1, 1)
    assert sender.statuses == {"a": "cancelled"}
    assert not (tmp_path / "out" / source.name).exists()


def test_a_killed_receiver_is_named_and_the_other_finishes(udpnc, source, tmp_path):
    doomed, spared = (udpnc("receive", tmp_path / name, "--name", name) for name in "ab")
    sender = udpnc("send", source, "--receivers", 2, "--timeout", 3, "--rate", "8M", "--json")
    sender.wait_for("Sending to")
    doomed.process.kill()
    assert (sender.finish(), spared.finish()) == (3, 0)
    assert sender.statuses == {"a": "dropped", "b": "ok"}
    assert "a dropped: it was silent for 3 s" in sender.stderr
    assert not (tmp_path / "a" / source.name).exists()


def test_a_receiver_outlives_a_killed_sender_and_keeps_the_old_file(udpnc, source, tmp_path):
    (tmp_path / "out").mkdir()
    old = random_file(tmp_path / "out" / source.name, 10, seed=2).read_bytes()
    sender = udpnc("send", source, "--receivers", 1, *SLOWLY).wait_for("Waiting for receivers")
    receiver = udpnc("receive", tmp_path / "out", "--timeout", 3)
    sender.wait_for("Sending to").process.kill()
    assert receiver.finish() == 1
    assert "was silent for 3 s" in receiver.stderr
    assert (tmp_path / "out" / source.name).read_bytes() == old


def test_a_write_that_fails_midway_is_reported_to_both_sides(udpnc, source, tmp_path):
    limit = ("prlimit", "--fsize=1000000")
    cramped = udpnc("receive", tmp_path / "a", "--name", "a", prefix=limit)
    roomy = udpnc("receive", tmp_path / "b", "--name", "b")
    sender = udpnc("send", source, "--receivers", 2, "--json")
    assert (sender.finish(), cramped.finish(), roomy.finish()) == (3, 1, 0)
    assert sender.statuses == {"a": "failed", "b": "ok"}
    assert "File too large" in cramped.stderr
    assert "File too large" in sender.stderr
    assert not (tmp_path / "a" / source.name).exists()


def test_a_terminal_gets_a_live_line_and_its_cursor_back(udpnc, source, tmp_path):
    screen, terminal = pty.openpty()
    udpnc("receive", tmp_path / "out")
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    sender = udpnc(
        "send", source, "--receivers", 1, "--rate", "10M", stderr=terminal, env=environment
    )
    os.close(terminal)
    shown = b""
    with suppress(OSError), open(screen, "rb", buffering=0) as reader:
        while True:
            shown += reader.read(4096)
    assert sender.finish() == 0
    assert b"bit/s, 0:0" in shown
    assert b" left, 1 receiver" in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")


def test_a_closed_standard_output_does_not_fail_the_transfer(udpnc, source, tmp_path):
    gone, pipe = os.pipe()
    os.close(gone)
    receiver = udpnc("receive", tmp_path / "out", "--quiet", stdout=subprocess.DEVNULL)
    sender = udpnc("send", source, "--receivers", 1, stdout=pipe)
    os.close(pipe)
    assert (sender.finish(), receiver.finish(), receiver.stderr) == (0, 0, "")


def test_the_demo_verifies_its_copies_and_shows_coding_ahead(udpnc):
    demo = udpnc("demo", "--size", "2M", "--json")
    assert demo.finish() == 0
    coded, uncoded = demo.json["coded"], demo.json["uncoded"]
    assert coded["equal_copies"] == uncoded["equal_copies"] == 8
    assert coded["datagrams"] < 0.75 * uncoded["datagrams"]
