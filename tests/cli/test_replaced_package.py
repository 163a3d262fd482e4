"""The installed package is replaced while a command waits."""

import os
import shutil
import sys
from pathlib import Path

import udpnc as package
from support.commands import random_file

# It says when the rest is loaded, which it does at once.
RECEIVER = """
import importlib, runpy, sys
from udpnc.transfer.receive import job

job._IDLE_S = 0
job.import_module = lambda name: print(importlib.import_module(name), file=sys.stderr)
runpy.run_module("udpnc", run_name="__main__")
"""


def installed_copy(tmp_path):
    copy = shutil.copytree(Path(package.__file__).parent, tmp_path / "site/udpnc")
    return copy, {"env": os.environ | {"PYTHONPATH": str(copy.parent)}, "cwd": tmp_path}


def test_a_receiver_that_has_waited_needs_it_no_more(udpnc, tmp_path):
    copy, options = installed_copy(tmp_path)
    (tmp_path / "out").mkdir()
    source = random_file(tmp_path / "image", 300_000)
    (tmp_path / "out/image").write_bytes(b"older" + source.read_bytes())
    program = [sys.executable, "-c", RECEIVER]
    receiver = udpnc("receive", tmp_path / "out", "--delete", program=program, **options)
    receiver.wait_for(f"{copy}/transfer/receive/optional_parts.py")
    shutil.rmtree(copy)
    for more in (["--dry-run"], []):
        assert udpnc("send", source, "--receivers", 1, "--exclude", "x", *more).finish() == 0
    assert receiver.finish() == 0
    assert (tmp_path / "out/image").read_bytes() == source.read_bytes()


def test_a_sender_that_needs_more_of_it_says_so(udpnc, tmp_path):
    copy, options = installed_copy(tmp_path)
    (tmp_path / "out").mkdir()
    source = random_file(tmp_path / "image", 300_000)
    (tmp_path / "out/image").write_bytes(b"older" + source.read_bytes())
    sender = udpnc("send", source, "--receivers", 1, **options).wait_for("Waiting for receivers")
    (copy / "content/source/patches.py").unlink()
    udpnc("receive", tmp_path / "out")
    assert sender.finish() == 1
    assert sender.stderr.endswith("udpnc was replaced or removed while it ran; start it again\n")
