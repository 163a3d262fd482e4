"""Symlinks that lead out of what is sent, and sending what they lead to."""

import os
from pathlib import Path

import pytest

from udpnc.content.format.entries import EntryKind
from udpnc.content.selection import Selection
from udpnc.content.source.reading import FileSource
from udpnc.content.source.scan import scan
from udpnc.errors import ContentError

TOP, COPYING = [Path("top")], Selection(copy_links=True)


@pytest.fixture(autouse=True)
def _snapshot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("top/sub/file", "top/x.tmp", "blobs/weights"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"text of {name}")


@pytest.mark.parametrize("choices", [{}, {"contents": True}, {"as_name": "app"}], ids=str)
@pytest.mark.parametrize(
    ("target", "leaves"),
    [
        *((each, False) for each in ("file", "../sub/./file", "..", "up/sub", "absent", "link")),
        *((each, True) for each in ("/etc", "../../blobs/weights", "../..", "up/..", "../x.tmp")),
        ("up/../blobs", True),
    ],
)
def test_links_that_leave_are_named(target, leaves, choices):
    os.symlink("..", "top/sub/up")
    os.symlink(target, "top/sub/link")
    lines = scan(TOP, Selection(["*.tmp"], **choices)).warnings.take_lines()
    ends = [line.partition("; ")[2] for line in lines]
    assert ends == ["--copy-links sends what they lead to: top/sub/link"] * leaves


def test_a_link_may_lead_to_another_path_that_is_sent():
    os.symlink("../blobs/weights", "top/link")
    assert scan([*TOP, Path("blobs")]).warnings.take_lines() == []


def test_copying_sends_files_and_folders_in_the_place_of_links():
    for name, target in {"file": "../blobs/weights", "one": "../blobs", "two": "one"}.items():
        os.symlink(target, f"top/{name}")
    found = scan(TOP, COPYING)
    assert not found.manifest.kind_counts[EntryKind.SYMLINK]
    assert found.manifest.find(found.manifest.find(0, b"one"), b"weights")
    frame = FileSource(found, compress=False).data_frame(range(found.manifest.chunk_count))
    assert b"".join(frame).count(b"text of blobs/weights") == 3


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("absent", "nowhere"),
        ("file/x", "nowhere"),
        *((each, "loop") for each in ("link", "..", "/")),
    ],
)
def test_a_link_that_cannot_be_copied_is_an_error_or_withheld(target, words):
    os.symlink(target, "top/sub/link")
    with pytest.raises(ContentError, match=f"top/sub/link .*{words}"):
        scan(TOP, COPYING)
    assert scan(TOP, Selection(["link"], copy_links=True)).manifest.file_count == 2
    assert (
        scan(TOP, COPYING, is_ready=lambda *_: True).manifest.kind_counts[EntryKind.WITHHELD] == 1
    )


@pytest.mark.parametrize("exclude", [[], ["*.tmp"]])
def test_links_that_multiply_are_refused_without_being_listed(exclude):
    for level in range(36):
        os.mkdir(f"top/{level}")
        for name in "ab" * bool(level):
            os.symlink(f"../{level - 1}", f"top/{level}/{name}")
    looked_at = []
    with pytest.raises(ContentError, match="the limit is 2,000,000"):
        scan(
            TOP, Selection(exclude, copy_links=True), is_ready=lambda *it: not looked_at.append(it)
        )
    assert len(looked_at) < 200
