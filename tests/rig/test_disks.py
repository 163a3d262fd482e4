"""Real devices and mounts. A host's mounts are its own, so its files are read through it."""

import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from lab.networks import stall_port_after, stop_dropping
from support.commands import Command, random_file, wait_until
from support.mounts import loop_device
from support.rig import (
    last_line,
    send,
    small_file,
    start_receivers,
)


def mount_small_disk(host, folder, size):
    folder.mkdir(parents=True)
    host.run(["mount", "-t", "tmpfs", "-o", f"size={size},mode=755", "small", folder])


@pytest.fixture
def attach_loop_device():
    with ExitStack() as devices:
        yield lambda image: devices.enter_context(loop_device(image))


def test_a_block_device_reaches_a_folder_and_another_device(make_lan, attach_loop_device):
    lan = make_lan(2)
    image = random_file(lan.scratch / "image", 3 << 20)
    blank = random_file(lan.scratch / "blank", 3 << 20, seed=2)
    source, target = attach_loop_device(image), attach_loop_device(blank)
    (to_folder,) = start_receivers(lan, hosts=lan.receivers[:1])
    with open(target, "wb") as device:
        to_device = Command("receive", "-", launch=lan.receivers[1].popen, stdout=device)
    assert [each.finish() for each in (send(lan, source), to_folder, to_device)] == [0, 0, 0]
    (copy,) = (lan.scratch / "r1").iterdir()
    assert copy.read_bytes() == blank.read_bytes() == image.read_bytes()


def test_a_device_that_is_too_small_is_left_untouched(make_lan, attach_loop_device):
    lan = make_lan(1)
    target = Path(attach_loop_device(random_file(lan.scratch / "disk", 1 << 20, seed=2)))
    before = target.read_bytes()
    with target.open("wb") as device:
        receiver = Command("receive", "-", launch=lan.receivers[0].popen, stdout=device)
    assert (send(lan, small_file(lan)).finish(), receiver.finish()) == (1, 1)
    assert "has room for 1,048,576: No space left on device; redirect it" in last_line(receiver)
    assert target.read_bytes() == before


def test_a_device_ignores_a_live_stream_and_waits_for_its_image(make_lan, attach_loop_device):
    lan = make_lan(1)
    image = small_file(lan)
    target = Path(attach_loop_device(random_file(lan.scratch / "disk", 2 << 20, seed=2)))
    before = target.read_bytes()
    with target.open("wb") as device:
        receiver = Command("receive", "-", launch=lan.receivers[0].popen, stdout=device)
    live = Command("send", "-", "--live", launch=lan.sender.popen, stdin=subprocess.PIPE)
    receiver.wait_for("live stream can only go to a pipe")
    assert live.finish() == 1
    assert (send(lan, image).finish(), receiver.finish()) == (0, 0)
    assert target.read_bytes() == image.read_bytes() + before[image.stat().st_size :]


def test_a_disk_that_fills_midway_keeps_the_old_file_and_spares_the_other(make_lan):
    lan = make_lan(2)
    host, folder = lan.receivers[0], lan.scratch / "r1"
    mount_small_disk(host, folder, "16m")
    host.run(["tee", folder / "file"], input="old")
    source = random_file(lan.scratch / "file", 8_000_000)
    full, roomy = start_receivers(lan)
    stall_port_after(lan, host, 3_000_000)
    sender = send(lan, source)
    as_seen_there = Path(f"/proc/{full.process.pid}/root{folder}")
    wait_until(lambda: len(list(as_seen_there.glob(".udpnc-*/*"))) > 1)
    host.run(["dd", "if=/dev/zero", f"of={folder}/filler", "bs=64K", "count=256"], check=False)
    stop_dropping(lan)
    assert [each.finish() for each in (sender, full, roomy)] == [3, 1, 0]
    assert sender.statuses == {"r1": "failed", "r2": "ok"}
    for told in (last_line(full), sender.stderr):
        assert f"{folder}/file: No space left on device; free some space" in told
    assert host.run(["cat", folder / "file"]).stdout == "old"

    host.run(["rm", folder / "filler"])
    (resumed,) = start_receivers(lan, hosts=[host])
    assert (send(lan, source, hosts=[host]).finish(), resumed.finish()) == (0, 0)
    host.run(["cmp", source, folder / "file"])


def test_an_unreadable_file_is_named_and_can_be_left_out(make_lan):
    lan = make_lan(1)
    tree, without_privileges = tree_with_subfolder(lan), ["setpriv", "--bounding-set=-all"]
    (tree / "first").chmod(0)
    (receiver,) = start_receivers(lan)
    refused = send(lan, tree, prefix=without_privileges)
    assert refused.finish() == 1
    assert f"cannot read {tree}/first: Permission denied" in last_line(refused)
    sender = send(lan, tree, "--exclude", "first", prefix=without_privileges)
    assert (sender.finish(), receiver.finish()) == (0, 0)


def tree_with_subfolder(lan):
    tree = lan.scratch / "tree"
    (tree / "sub" / "deep").mkdir(parents=True)
    small_file(lan, "tree/sub/deep/file").chmod(0o640)
    (tree / "sub" / "link").symlink_to("deep/file")
    (tree / "first").write_text("new")
    return tree


def test_a_subfolder_on_another_file_system(make_lan):
    lan = make_lan(1)
    (host,), tree, copy = lan.receivers, tree_with_subfolder(lan), lan.scratch / "r1" / "tree"
    mount_small_disk(host, copy / "sub", "4m")
    (receiver,) = start_receivers(lan)
    assert (send(lan, tree).finish(), receiver.finish()) == (0, 0)
    listing = ["find", ".", "-printf", "%p %y %m %T@ %l\n"]
    theirs, ours = (sorted(host.run(listing, cwd=top).stdout.split("\n")) for top in (copy, tree))
    assert theirs == ours
    host.run(["diff", "--recursive", tree, copy])


def test_a_subfolder_on_a_full_file_system_is_refused_before_anything_is_replaced(make_lan):
    lan = make_lan(1)
    (host,), tree, copy = lan.receivers, tree_with_subfolder(lan), lan.scratch / "r1" / "tree"
    mount_small_disk(host, copy / "sub", "1m")
    (copy / "first").write_text("old")
    (receiver,) = start_receivers(lan)
    assert (send(lan, tree).finish(), receiver.finish()) == (1, 1)
    assert f"{copy}/sub" in last_line(receiver)
    assert "free some space" in last_line(receiver)
    assert (copy / "first").read_text() == "old"
