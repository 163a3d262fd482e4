"""A source that changes under the sender arrives whole, or the transfer fails."""

import errno
import itertools
import mmap
import os
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from support.commands import random_file
from support.content import copy
from udpnc.content import file_systems
from udpnc.content.format.frames import CHUNK_BYTES
from udpnc.content.source import hidden_writes, inotify, listing, reading
from udpnc.errors import ContentError

SIZE = 3 * CHUNK_BYTES - 100
EXFAT = 0x2011BAB0
CHANGED = "file changed while it was sent"


@pytest.fixture(params=["disk", "memory"])
def source(request, tmp_path):
    if request.param == "memory" and not os.access("/dev/shm", os.W_OK):
        pytest.skip("there is no /dev/shm")
    with tempfile.TemporaryDirectory(
        dir=tmp_path if request.param == "disk" else "/dev/shm"
    ) as top:
        yield random_file(Path(top, "file"), SIZE)


@pytest.fixture(params=[0, errno.EACCES, errno.EAGAIN], ids=["owner", "not the owner", "no leases"])
def _each_answer_to_a_lease(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(hidden_writes, "take_lease", lambda *_: request.param)


def rewrite(path):
    before = path.stat()
    with open(path, "r+b") as file:
        file.write(b"n" * before.st_size)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@contextmanager
def mapped(path):
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        yield memory


def before_frame(number, action):
    numbers = itertools.count()
    return lambda: next(numbers) == number and action()


@pytest.mark.parametrize("frame", range(3))
def test_a_rewrite_with_the_time_restored_fails_the_transfer(source, tmp_path, frame):
    with pytest.raises(ContentError, match=CHANGED):
        copy([source], tmp_path / "out", before_data=before_frame(frame, lambda: rewrite(source)))
    assert not (tmp_path / "out/file").exists()


def test_kept_chunks_are_not_joined_to_those_of_a_later_version(source, tmp_path):
    (tmp_path / "out").mkdir()
    older = source.read_bytes()[:-1] + b"?"
    (tmp_path / "out/file").write_bytes(older)
    with pytest.raises(ContentError, match=CHANGED):
        copy([source], tmp_path / "out", before_data=lambda: rewrite(source))
    assert (tmp_path / "out/file").read_bytes() == older


def test_what_came_before_a_rewrite_is_not_resumed_into_the_new_version(source, tmp_path):
    copy([source], tmp_path / "out", max_data_frames=2)
    rewrite(source)
    copy([source], tmp_path / "out")
    assert (tmp_path / "out/file").read_bytes() == b"n" * SIZE


@pytest.mark.usefixtures("_each_answer_to_a_lease")
def test_a_write_to_mapped_pages_that_were_dirty_already_fails_the_transfer(source, tmp_path):
    with mapped(source) as memory:
        memory[:] = b"o" * SIZE
        write = before_frame(1, lambda: memory.write(b"n" * SIZE))
        with pytest.raises(ContentError, match=CHANGED):
            copy([source], tmp_path / "out", before_data=write)
    assert not (tmp_path / "out/file").exists()


@pytest.mark.usefixtures("_each_answer_to_a_lease")
@pytest.mark.parametrize("stays", [True, False], ids=["that stays", "that goes"])
def test_a_write_through_a_mapping_made_midway_fails_the_transfer(source, tmp_path, stays):
    def map_and_write():
        memory = mappings_held.enter_context(mapped(source))
        # In memory, a page that was read first is then written without a fault.
        memory[:] = memory[::-1]
        if not stays:
            mappings_held.close()

    with ExitStack() as mappings_held, pytest.raises(ContentError, match=CHANGED):
        copy([source], tmp_path / "out", before_data=before_frame(1, map_and_write))
    assert not (tmp_path / "out/file").exists()


@pytest.mark.usefixtures("_each_answer_to_a_lease")
def test_a_mapped_file_that_is_left_alone_arrives(source, tmp_path):
    with mapped(source) as memory:
        memory[:3] = b"new"
        copy([source], tmp_path / "out")
        assert (tmp_path / "out/file").read_bytes() == memory[:]


@pytest.mark.parametrize("watches", [1, 0], ids=["watched", "out of watches"])
def test_a_rewrite_is_seen_where_there_is_no_ctime(tmp_path, monkeypatch, watches):
    def stamp_as_on_fat(status):
        return hash((status.st_ino, status.st_size, status.st_mtime_ns))

    for module in (listing, reading):
        monkeypatch.setattr(module, "stamp_of", stamp_as_on_fat)
    monkeypatch.setattr(file_systems, "type_of", lambda _: EXFAT)
    monkeypatch.setattr(inotify, "_MAX_WATCHES", watches)
    source = random_file(tmp_path / "file", SIZE)
    copy([source], tmp_path / "calm")
    assert (tmp_path / "calm/file").read_bytes() == source.read_bytes()
    with pytest.raises(ContentError, match=CHANGED):
        copy([source], tmp_path / "out", before_data=before_frame(1, lambda: rewrite(source)))


def test_both_commands_fail_over_a_rewrite(udpnc, tmp_path):
    source = random_file(tmp_path / "file", 100 * CHUNK_BYTES)
    # Nobody reads the receiver's output yet, which holds the sender in mid-file.
    receiver = udpnc("receive", "-")
    sender = udpnc("send", source, "--receivers", 1)
    assert os.read(receiver.process.stdout.fileno(), 1)
    rewrite(source)
    assert (receiver.finish(), sender.finish()) == (1, 1)
    assert CHANGED in sender.stderr
    assert "n" * 100 not in receiver.stdout
