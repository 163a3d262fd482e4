"""Remembered digests save reading, and never make a wrong copy pass."""

import errno
import mmap
import os
import random
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

import pytest

from support.content import (
    copy,
    copy_to_all,
    needs_local_disk,
    rewrite_keeping_times,
    rot,
    snapshot,
)
from support.destination import USER, give
from udpnc.content.cache import database, trust
from udpnc.content.cache.database import DigestCache
from udpnc.content.cache.scrub import scrub
from udpnc.content.selection import Selection
from udpnc.content.source.reading import FileSource
from udpnc.content.source.scan import scan
from udpnc.content.store.rules import Rules
from udpnc.errors import ContentError

TREE, OUT = Path("tree"), Path("out")
SIZES = {"small": 100, "sub/large": (2 << 20) + 5, "empty": 0}
ALL_FILES = {"tree/small", "tree/sub/large", "out/tree/small", "out/tree/sub/large"}


def settle():
    """Until files are older than the grain of the clock."""
    time.sleep(0.025)


@pytest.fixture(autouse=True)
def _in_a_tree(tmp_path, monkeypatch):
    needs_local_disk(tmp_path)
    monkeypatch.chdir(tmp_path)
    (TREE / "sub").mkdir(parents=True)
    for name, size_bytes in SIZES.items():
        (TREE / name).write_bytes(random.Random(name).randbytes(size_bytes))
        os.utime(TREE / name, (1e9, 1e9))
    settle()


@pytest.fixture
def files_read(tmp_path, monkeypatch):
    """Copies the tree, and says which files were read for that."""
    paths = set()

    def noting(real):
        def read(descriptor, *arguments):
            paths.add(os.path.relpath(os.readlink(f"/proc/self/fd/{descriptor}"), tmp_path))
            return real(descriptor, *arguments)

        return read

    monkeypatch.setattr(os, "pread", noting(os.pread))
    monkeypatch.setattr(os, "preadv", noting(os.preadv))

    def run(**options):
        paths.clear()
        copy([TREE], OUT, **options)
        assert snapshot(OUT / TREE) == snapshot(TREE)
        return {each for each in paths if ".udpnc-" not in each}

    return run


def test_an_unchanged_tree_is_read_on_neither_side(files_read):
    files_read()
    assert files_read() == set()
    assert files_read(checksum=True) == ALL_FILES


def test_copies_that_were_there_already_are_read_once(files_read):
    shutil.copytree(TREE, OUT / TREE)
    settle()
    assert files_read() == ALL_FILES
    assert files_read() == set()


def test_new_times_are_read_at_the_sender_alone_and_once(files_read):
    files_read()
    os.utime(TREE / "sub/large", (5, 5))
    assert files_read() == {"tree/sub/large"}
    assert files_read() == set()


@pytest.mark.parametrize("side", [TREE, OUT / TREE])
def test_a_rewrite_with_the_same_size_and_time_is_seen(files_read, side):
    files_read()
    settle()
    rewrite_keeping_times(side / "sub/large")
    assert str(side / "sub/large") in files_read()


def test_a_file_that_changed_within_the_grain_is_not_remembered(files_read, monkeypatch):
    monkeypatch.setattr(trust, "_GRAIN_NS", 3600 * 10**9)
    os.utime(TREE / "small")
    files_read()
    assert files_read() >= {"tree/small", "out/tree/small"}


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_write_through_mmap_that_moves_no_time_is_seen(in_memory, tmp_path):
    with tempfile.TemporaryDirectory(dir="/dev/shm" if in_memory else tmp_path) as folder:
        (path := Path(folder, "file")).write_bytes(bytes(100))
        if in_memory:
            copy([path], OUT)
        with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
            for value in (1, 2):
                mapped[0] += value
                copy([path], OUT)
                assert (OUT / "file").read_bytes() == path.read_bytes()


def test_a_damaged_cache_costs_only_time(files_read, cache_home):
    files_read()
    (path,), chance = cache_home.iterdir(), random.Random(1)
    good = path.read_bytes()
    used = [at for at, value in enumerate(good) if value]
    damaged = [b"", b"not a database" * 99, good[:5000]]
    for at in chance.sample(used, 25):
        damaged.append(good[:at] + bytes([good[at] ^ 1 << chance.randrange(8)]) + good[at + 1 :])
    for data in damaged:
        path.write_bytes(data)
        files_read()
    path.write_bytes(damaged[1])
    files_read()
    assert files_read() == set()


@pytest.mark.parametrize("obstacle", ["file", "fifo", "open to others", "locked"])
def test_a_cache_that_cannot_be_used_costs_only_time(files_read, cache_home, obstacle, monkeypatch):
    monkeypatch.setattr(database, "_BUSY_S", 0.01)
    files_read()
    (path,) = cache_home.iterdir()
    with closing(sqlite3.connect(path)) as other:
        if obstacle == "locked":
            other.execute("BEGIN EXCLUSIVE")
        elif obstacle == "open to others":
            cache_home.chmod(0o777)
        elif obstacle == "fifo":
            path.unlink()
            os.mkfifo(path)
        else:
            shutil.rmtree(cache_home)
            cache_home.touch()
        assert files_read() == ALL_FILES


@pytest.mark.parametrize("home", [TREE, OUT / TREE])
def test_no_cache_is_kept_within_what_is_copied(home, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / home))
    before = snapshot(TREE)
    opened_by = []
    monkeypatch.setattr(database, "_prepare", lambda x: opened_by.append(x) or b":memory:")
    copy([TREE], OUT)
    assert snapshot(OUT / TREE) == before
    assert len(opened_by) == 1


def test_the_cache_is_bounded_and_forgets_the_oldest(cache_home, monkeypatch):
    monkeypatch.setattr(database, "MAX_BYTES", 200_000)
    for week in range(12):
        monkeypatch.setattr(time, "time", lambda: week * 7 * 86400)  # noqa: B023
        with closing(DigestCache(cache_home)) as cache:
            for number in range(500):
                cache.remember(1000 * week + number, 1, bytes(64))
    with closing(DigestCache(cache_home)) as cache:
        assert cache.recall([0, 11_000], [1, 1]) == [None, bytes(64)]
    assert sum(each.stat().st_size for each in cache_home.iterdir()) < 300_000


def test_a_scrub_finds_rot_and_the_next_transfer_mends_it(files_read):
    files_read()
    rot(OUT / TREE / "sub/large")
    assert scrub(OUT, True, lambda: False) == (2, [b"out/tree/sub/large"])
    assert "out/tree/sub/large" in files_read()
    assert scrub(OUT, True, lambda: False) == (2, [])


def test_checksum_mends_rot(files_read):
    files_read()
    rot(OUT / TREE / "small")
    assert "out/tree/small" in files_read(checksum=True)


def test_rot_that_is_met_in_building_a_file_fails_once_and_is_then_mended(files_read):
    files_read()
    rot(OUT / TREE / "sub/large")
    with (TREE / "sub/large").open("ab") as file:
        file.write(b"more")
    with pytest.raises(ContentError, match="large changed"):
        files_read()
    files_read()


def test_rot_at_the_source_is_not_spread_unless_that_is_asked_for(files_read):
    files_read()
    rot(TREE / "small")
    (OUT / TREE / "small").write_bytes(bytes(100))
    for _ in range(2):
        with pytest.raises(ContentError, match="small is not as it was"):
            files_read()
    settle()
    files_read(checksum=True)
    files_read()


def test_rot_that_an_interrupted_checksum_found_is_mended_by_a_plain_transfer(files_read):
    files_read()
    rot(OUT / TREE / "small")
    copy([TREE], OUT, checksum=True, max_data_frames=0)
    assert "out/tree/small" in files_read()


@pytest.mark.parametrize("name", ["small", "sub/large"])
def test_rot_at_the_source_is_not_sent_to_an_empty_host_either(files_read, name):
    files_read()
    rot(TREE / name)
    for folder in ("new", "newer"):
        with pytest.raises(ContentError, match=f"{name} is not as it was"):
            copy([TREE], Path(folder))


def test_rot_that_is_met_in_making_a_second_copy_is_mended(files_read):
    files_read()
    rot(OUT / TREE / "sub/large")
    shutil.copy2(TREE / "sub/large", TREE / "sub/twin")
    files_read()


def test_rot_that_is_met_in_undoing_a_patch_is_mended():
    chance, folders = random.Random(1), [Path("one"), Path("two")]
    for name in "ab":
        (TREE / name).write_bytes(chance.randbytes(50_000))
        os.utime(TREE / name, (1e9, 1e9))
    copy_to_all([TREE], folders)
    for path in ("one/tree/a", "two/tree/b"):
        Path(path).write_bytes(bytes(50_000))
    rot(Path("one/tree/b"))
    copy_to_all([TREE], folders)
    assert snapshot(Path("one/tree")) == snapshot(Path("two/tree")) == snapshot(TREE)


def test_an_old_copy_that_cannot_be_read_fails_once_and_is_then_replaced(files_read, monkeypatch):
    def pread(descriptor, *arguments, real=os.pread):
        if os.path.samestat(os.fstat(descriptor), unreadable):
            raise OSError(errno.EIO, "Input/output error")
        return real(descriptor, *arguments)

    files_read()
    unreadable = (OUT / TREE / "sub/large").stat()
    monkeypatch.setattr(os, "pread", pread)
    with (TREE / "sub/large").open("ab") as file:
        file.write(b"more")
    with pytest.raises(ContentError, match="check the disk"):
        files_read()
    files_read()


@pytest.mark.parametrize(
    ("change", "words"), [(rewrite_keeping_times, "changed"), (Path.unlink, "vanished")]
)
@pytest.mark.parametrize("given", [TREE, TREE / "small"])
def test_a_remembered_file_that_changes_after_the_listing_is_noticed(given, change, words):
    copy([given], OUT)
    with closing(FileSource(scan([given]), compress=False)) as source:
        change(TREE / "small")
        with pytest.raises(ContentError, match=f"small {words} while it was sent"):
            source.digests_frame(range(source.manifest.chunk_count))


def test_no_cache_is_kept_where_the_next_transfer_would_delete_it(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / OUT / ".cache"))
    monkeypatch.setattr("udpnc.content.source.digests.cache_folder", lambda: None)
    rules = Rules(delete=True, is_like_rsync=True)
    copy_to_all([TREE], [OUT], Selection(contents=True), rules=rules)
    assert sorted(os.listdir(OUT)) == sorted(os.listdir(TREE))


def test_a_copy_that_its_owner_may_not_read_is_updated(tmp_path, monkeypatch):
    OUT.mkdir()
    tmp_path.chmod(0o755)
    (TREE / "sub/large").chmod(0)
    # The user cannot reach the tests' own folder from /.
    with tempfile.TemporaryDirectory() as home:
        monkeypatch.setenv("XDG_CACHE_HOME", home)
        give(Path(home), USER)
        give(OUT, USER)
        copy([TREE], OUT, user=USER)
        assert os.listdir(f"{home}/udpnc")
        with (TREE / "sub/large").open("ab") as file:
            file.write(b"more")
        copy([TREE], OUT, user=USER)
    assert snapshot(OUT / TREE) == snapshot(TREE)


def test_an_empty_file_goes_as_it_was_listed_in_an_update_too():
    (log := TREE / "small.log").touch()
    copy([TREE], OUT)
    with closing(FileSource(scan([TREE]), compress=False)) as source:
        log.write_text("the sender's own output")
        assert source.digests_frame(range(source.manifest.chunk_count))
