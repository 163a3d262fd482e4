"""Dry runs, lists of changes, and deleting, through the API."""

import asyncio
import os
from dataclasses import replace
from pathlib import Path

import pytest

import udpnc
from support.content import snapshot
from udpnc import Changes, ReceiveOptions, SendOptions

EXPECTED = Changes(
    added=["tree/new/", "tree/new/file"],
    changed=["tree/edited", "tree/was a folder"],
    deleted=["tree/gone/file", "tree/gone/", "tree/was a folder/file", "tree/was a folder/"],
    unlisted_deletions=0,
    new_bytes=13,
)


def make(root, files):
    for name, text in files.items():
        (path := Path(root, name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        os.utime(path, (1, 1))


def everything_about(root):
    return snapshot(root), [each.lstat().st_ctime_ns for each in (root, *sorted(root.rglob("*")))]


@pytest.fixture(autouse=True)
def _trees(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make("tree", {"same": "same", "edited": "after", "new/file": "new", "was a folder": "plain"})
    old = {"same": "same", "edited": "olden", "gone/file": "gone", "was a folder/file": "inner"}
    make("out/tree", old)
    Path("out/tree/gone").chmod(0o555)


@pytest.fixture
async def receiving(network):
    tasks = []

    def start(folder="out", **options):
        options = ReceiveOptions(network=network, name=folder, **options)
        tasks.append(asyncio.create_task(udpnc.receive(folder, options)))
        return tasks[-1]

    yield start
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


async def test_a_dry_run_lists_what_the_transfer_then_does_and_writes_nothing(network, receiving):
    first, second = receiving(delete=True, list_changes=True), receiving("empty")
    await asyncio.sleep(0)
    before = everything_about(Path("out")), everything_about(Path("empty"))
    options = SendOptions(network=network, receivers=2, list_changes=True)
    dry = await udpnc.send("tree", replace(options, dry_run=True))
    assert (everything_about(Path("out")), everything_about(Path("empty"))) == before
    assert (dry.dry_run, dry.sent_bytes, first.done()) == (True, 0, False)
    foreseen = {each.name: each.changes for each in dry.receivers}
    assert foreseen["out"] == EXPECTED
    assert (len(foreseen["empty"].added), foreseen["empty"].new_bytes) == (6, 17)

    real = await udpnc.send("tree", options)
    assert {each.name: each.changes for each in real.receivers} == foreseen
    assert ((await first).changes, (await second).changes) == (EXPECTED, None)
    assert snapshot(Path("out/tree")) == snapshot(Path("tree"))


async def test_a_dry_run_tells_of_a_refusal_and_the_receiver_goes_on_waiting(network, receiving):
    receiver, options = receiving(), SendOptions(network=network, receivers=1)
    with pytest.raises(udpnc.TransferError, match="is a folder, and the sender has a file"):
        await udpnc.send("tree", replace(options, dry_run=True))
    await udpnc.send("tree/new", options)
    assert (await receiver).name == "new"


@pytest.mark.parametrize("contents", [False, True])
async def test_delete_spares_what_the_sender_excludes_and_what_is_not_in_its_folder(
    network, receiving, contents
):
    top = Path("mirror" if contents else "mirror/tree")
    kept = ["uploads/a", "new/x.log", "gone/y.log", "local"]
    make(top, dict.fromkeys([*kept, "extra", "new/local", "keep-not.log", "gone/z"], "x"))
    make("mirror", {"beside": "x"})
    receiver = receiving("mirror", delete=True)
    selection = {"exclude": ["uploads/", "*.log", "./tree/local"], "include": ["keep-not.log"]}
    await udpnc.send(
        "tree", SendOptions(network=network, receivers=1, contents=contents, **selection)
    )
    await receiver
    files = {str(each.relative_to(top)) for each in top.rglob("*") if each.is_file()}
    assert files == {*kept, "same", "edited", "new/file", "was a folder"}
    assert Path("mirror/beside").exists() != contents


async def test_options_that_need_files_are_refused_for_a_pipe(network):
    reading, writing = os.pipe()
    with open(reading), open(writing, "w"):
        with pytest.raises(udpnc.UsageError, match="leave out `dry_run`"):
            await udpnc.send(reading, SendOptions(network=network, dry_run=True))
        with pytest.raises(udpnc.UsageError, match="leave out `delete`"):
            await udpnc.receive(writing, ReceiveOptions(network=network, delete=True))
