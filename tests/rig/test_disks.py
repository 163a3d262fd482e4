"""Real devices and mounts. A host's mounts are its own, so its files are read through it."""

import subprocess

import pytest

from lab.host import find_tool
from support.commands import Command, random_file
from support.rig import (
    last_line,
    send,
    small_file,
    start_receivers,
    wait_until_received,
)


def mount_small_disk(host, folder, size):
    folder.mkdir(parents=True)
    host.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "small", folder])


@pytest.fixture
def attach_loop_device():
    losetup, devices = find_tool("losetup") or "losetup", []

    def attach(image):
        made = subprocess.run([losetup, "--find", "--show", image], capture_output=True, text=True)
        if made.returncode:
            pytest.skip(f"no loop device: {made.stderr.strip()}")
        devices.append(made.stdout.strip())
        return devices[-1]

    yield attach
    for device in devices:
        subprocess.run([losetup, "--detach", device], check=True)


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


def test_a_device_that_is_too_small(make_lan, attach_loop_device):
    lan = make_lan(1)
    with open(attach_loop_device(random_file(lan.scratch / "blank", 1 << 20)), "wb") as device:
        receiver = Command("receive", "-", launch=lan.receivers[0].popen, stdout=device)
    assert (send(lan, small_file(lan)).finish(), receiver.finish()) == (1, 1)
    assert "No space left on device; redirect it to a file or device" in last_line(receiver)


def test_a_disk_that_fills_midway_keeps_the_old_file_and_spares_the_other(make_lan):
    lan = make_lan(2, rate_mbit=40)
    host, folder = lan.receivers[0], lan.scratch / "r1"
    mount_small_disk(host, folder, "16m")
    host.run(["tee", folder / "file"], input="old")
    source = random_file(lan.scratch / "file", 8_000_000)
    full, roomy = start_receivers(lan)
    sender = send(lan, source)
    wait_until_received(host, 3_000_000)
    host.run(["dd", "if=/dev/zero", f"of={folder}/filler", "bs=64K", "count=256"], check=False)
    assert [each.finish() for each in (sender, full, roomy)] == [3, 1, 0]
    assert sender.statuses == {"r1": "failed", "r2": "ok"}
    for told in (last_line(full), sender.stderr):
        assert f"{folder}/file: No space left on device; free some space" in told
    assert host.run(["cat", folder / "file"]).stdout == "old"

    host.run(["rm", folder / "filler"])
    (resumed,) = start_receivers(lan, hosts=[host])
    assert (send(lan, source, hosts=[host]).finish(), resumed.finish()) == (0, 0)
    host.run(["cmp", source, folder / "file"])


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
