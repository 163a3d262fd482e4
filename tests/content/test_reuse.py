"""Syncing and resuming by whole chunks, which is all that a sender of release 1.0.0 knows."""

import os

import pytest

from support.commands import random_file
from support.content import awkward_tree, copy, snapshot
from udpnc.content.format.frames import CHUNK_BYTES
from udpnc.errors import ContentError

SIZE = 8 * CHUNK_BYTES + 500
OVERHEAD_BYTES = 2000


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "file", SIZE)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def overwrite(path, offset, data):
    """With the same time as before, so that only the content tells."""
    times = path.stat()
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), data, offset)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


def chunks_sent(source, out, **options):
    sent_bytes = copy([source], out, old_folders=[out], **options)
    assert os.listdir(out) == [source.name]
    assert snapshot(out / source.name) == snapshot(source)
    assert sent_bytes % CHUNK_BYTES < OVERHEAD_BYTES
    return sent_bytes // CHUNK_BYTES


def staged_file(out):
    (staged,) = out.glob(".udpnc-*.partial/" + "?" * 32)
    return staged


def test_an_unchanged_file_is_neither_sent_nor_rewritten(source, out):
    assert chunks_sent(source, out) == 8
    inode = (out / "file").stat().st_ino
    source.chmod(0o600)
    assert chunks_sent(source, out) == 0
    assert (out / "file").stat().st_ino == inode


@pytest.mark.parametrize("side", ["file", "out/file"])
def test_only_the_chunk_that_differs_is_sent(source, out, tmp_path, side):
    copy([source], out)
    overwrite(tmp_path / side, 3 * CHUNK_BYTES + 7, b"different")
    assert chunks_sent(source, out) == 1


@pytest.mark.parametrize(("old_size", "chunks"), [(0, 8), (5 * CHUNK_BYTES + 9, 3), (2 * SIZE, 0)])
def test_an_older_copy_of_another_length(source, out, old_size, chunks):
    copy([source], out)
    os.truncate(out / "file", old_size)
    assert chunks_sent(source, out) == chunks


def test_a_file_that_grows_in_a_tree_does_not_disturb_the_others(tmp_path, out):
    tree = awkward_tree(tmp_path / "tree")
    copy([tree], out)
    (tree / "deep/plain").write_text("longer than it was")
    (out / "tree/extra").write_text("kept")
    assert copy([tree], out) < OVERHEAD_BYTES
    assert (out / "tree/extra").read_text() == "kept"
    assert snapshot(out / "tree/deep") == snapshot(tree / "deep")


def test_a_hard_link_to_the_old_file_is_left_as_it_was(source, out, tmp_path):
    copy([source], out)
    os.link(out / "file", tmp_path / "backup")
    before = snapshot(tmp_path / "backup")
    source.chmod(0o600)
    assert chunks_sent(source, out) == 0
    assert snapshot(tmp_path / "backup") == before


def test_a_broken_off_transfer_keeps_the_old_file_and_resumes(source, out):
    out.mkdir()
    old = random_file(out / "file", 1000, seed=2).read_bytes()
    copy([source], out, max_data_frames=5)
    assert (out / "file").read_bytes() == old
    assert (staged_file(out).parent / "format").read_text() == "1\n"
    assert chunks_sent(source, out) == 3


def test_partial_state_is_checked_and_not_trusted(source, out):
    copy([source], out, max_data_frames=5)
    overwrite(staged_file(out), CHUNK_BYTES, b"rot")
    assert chunks_sent(source, out) == 4


def test_stale_bytes_do_not_show_through_where_the_source_now_has_zeros(source, out):
    copy([source], out, max_data_frames=5)
    overwrite(source, 0, bytes(CHUNK_BYTES + 100_000))
    copy([source], out)
    assert (out / "file").read_bytes() == source.read_bytes()


def test_partial_state_of_a_later_format_is_refused_and_kept(source, out):
    copy([source], out, max_data_frames=5)
    (staged_file(out).parent / "format").write_text("2\n")
    with pytest.raises(ContentError, match="has format '2', and this udpnc knows 1"):
        copy([source], out)
    assert staged_file(out).stat().st_size == 5 * CHUNK_BYTES


def test_an_old_file_that_changes_after_it_was_checked_is_not_used(source, out):
    copy([source], out)
    overwrite(source, 0, b"new")
    with pytest.raises(ContentError, match="file changed during the transfer"):
        copy([source], out, before_data=lambda: os.truncate(out / "file", 10))


def test_two_receivers_cannot_write_the_same_name_at_once(source, out):
    with pytest.raises(ContentError, match="another receiver is writing file"):
        copy([source], out, before_data=lambda: copy([source], out))
