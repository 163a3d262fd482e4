"""Enter ends a sender's wait, and a sender lingers for a machine that reboots."""

import os
import subprocess
import sys

import pytest

from support.commands import random_file, wait_until

# Takes its standard input as the controlling terminal, and runs a job in the background of it.
IN_BACKGROUND = """
import fcntl, os, subprocess, sys, termios
os.setsid()
fcntl.ioctl(0, termios.TIOCSCTTY)
job = subprocess.Popen(sys.argv[1:], process_group=0)
status = os.waitpid(job.pid, os.WUNTRACED)[1]
if os.WIFSTOPPED(status):
    job.kill()
sys.exit(99 if os.WIFSTOPPED(status) else os.WEXITSTATUS(status))
"""


@pytest.fixture
def terminal():
    keys, terminal = os.openpty()
    yield keys, terminal
    os.close(keys)
    os.close(terminal)


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "image", 3_000_000)


def test_enter_starts_with_those_that_are_there(udpnc, source, tmp_path, terminal):
    receiver = udpnc("receive", tmp_path / "out", "--name", "pc1")
    sender = udpnc("send", source, "--expect", "pc[1-2]", "--wait", "1h", stdin=terminal[1])
    sender.wait_for("pc1 joined")
    os.write(terminal[0], b"\n")
    assert (sender.finish(), receiver.finish()) == (3, 0)
    assert sender.stderr.endswith("pc2 never joined\n")


@pytest.mark.parametrize(
    ("prefix", "typed"), [((sys.executable, "-c", IN_BACKGROUND), b"\n"), ((), b"ls\n")]
)
def test_what_is_typed_for_the_shell_is_left_to_it(udpnc, source, terminal, prefix, typed):
    os.write(terminal[0], typed)
    sender = udpnc("send", source, "--wait", 0.5, stdin=terminal[1], prefix=prefix)
    assert sender.finish() == 1
    os.set_blocking(terminal[1], False)
    assert os.read(terminal[1], 10) == typed


def test_a_pipe_that_is_started_again_ends_the_lingering(udpnc, source, tmp_path):
    patient = ("--expect", "pc1", "--timeout", 1, "--linger", "1h", "--rate", "20M", "--json")
    sender = udpnc("send", source, *patient, stdin=subprocess.DEVNULL)
    with open(tmp_path / "disk", "wb") as disk:
        first = udpnc("receive", "-", "--name", "pc1", stdout=disk)
        wait_until(lambda: (tmp_path / "disk").stat().st_size)
        first.process.kill()
    sender.wait_for("Lingering: 0 of 1 receiver got a copy").wait_for("left. Waiting for pc1")
    with open(tmp_path / "disk", "wb") as disk:
        assert udpnc("receive", "-", "--name", "pc1", stdout=disk).finish() == 0
    assert sender.finish() == 0
    assert [each["status"] for each in sender.json["receivers"]] == ["ok"]
    assert (tmp_path / "disk").read_bytes() == source.read_bytes()
