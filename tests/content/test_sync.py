"""What receivers hold anywhere in the trees that are sent does not cross the wire."""

import itertools
import os
import random
import shutil
from pathlib import Path

import pytest

from support.content import copy, copy_to_all, snapshot
from udpnc.coding.solvers.catalogue import uncoded
from udpnc.content.format import pieces
from udpnc.content.format.exclusions import Excluded
from udpnc.content.format.ranges import Ranges
from udpnc.content.selection import Selection
from udpnc.content.source.passes import Pass
from udpnc.content.source.watching import Watcher
from udpnc.content.store.reuse import sync
from udpnc.content.store.reuse.bases import Bases
from udpnc.content.store.rules import Rules

KIB, MIB = 1 << 10, 1 << 20
TREE, OUT = Path("tree"), Path("out")
DATA = random.Random(0).randbytes(5 * MIB + 123)


@pytest.fixture(autouse=True)
def _in_a_tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TREE.mkdir()


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


def noise(size_bytes, seed=1):
    return random.Random(seed).randbytes(size_bytes)


def synced(folders=(OUT,), **options):
    sent_bytes = copy_to_all([TREE], folders, rules=Rules(delete=True), **options)
    for folder in folders:
        assert snapshot(folder / TREE) == snapshot(TREE)
        assert os.listdir(folder) == ["tree"]
    return sent_bytes


@pytest.mark.parametrize(
    "edited",
    [
        b"in front" + DATA,
        DATA[777:],
        DATA[: 2 * MIB] + b"between" + DATA[2 * MIB :],
        DATA[:MIB] + DATA[MIB + 70_000 :],
        DATA[3 * MIB + 5 :] + DATA[: 3 * MIB + 5],
        DATA + DATA,
        DATA[:-9],
        DATA[:1000] + b"x" + DATA[1001:],
    ],
    ids=["insertion", "cut", "middle", "hole", "swap", "twice", "shorter", "one byte"],
)
def test_an_edit_costs_little_more_than_itself(edited):
    write(OUT / TREE / "file", DATA)
    write(TREE / "file", edited)
    assert synced() < 20 * KIB


@pytest.mark.parametrize("old_name", ["old/name", "new", "a/b/c/d", "new/name/below"])
def test_a_file_is_found_after_a_move_and_an_edit(old_name):
    write(OUT / TREE / old_name, DATA)
    write(TREE / "new/name", b"a header" + DATA)
    assert synced() < 20 * KIB


def test_a_renamed_folder_of_small_files_is_not_sent():
    for number in range(200):
        write(OUT / TREE / f"before/{number % 7}/{number}", data := noise(300 * number, number))
        write(TREE / f"after/{number % 7}/{number}", data)
    assert synced() < 30 * KIB


def test_files_that_swap_names_or_are_moved_over_others_are_not_sent():
    files = [noise(300 * KIB + seed, seed) for seed in range(4)]
    for name, data in zip("abcd", files, strict=True):
        write(OUT / TREE / name, data)
    for name, data in zip("bad", files, strict=False):
        write(TREE / name, data)
    assert synced() < 10 * KIB


def test_a_new_version_is_built_from_the_old_one_beside_it():
    for root in (TREE, OUT / TREE):
        write(root / "app-1.img", DATA)
    write(TREE / "app-2.img", b"2" + DATA)
    assert synced() < 20 * KIB


def test_the_latest_of_many_versions_is_taken_for_the_next():
    for version in range(9):
        for root in (TREE, OUT / TREE):
            write(path := root / f"app-{version}.img", noise(300 * KIB, version))
            os.utime(path, (version, version))
    write(TREE / "app-10.img", b"10" + noise(300 * KIB, 8)[2:])
    assert synced() < 10 * KIB


@pytest.mark.parametrize("how", ["moved over", "copied over", "appended"])
def test_what_went_into_a_file_that_was_there_is_found(how):
    write(OUT / TREE / "a", old := noise(4 * MIB))
    write(OUT / TREE / "b", DATA)
    write(TREE / "a", (old if how == "appended" else b"!") + DATA)
    if how == "copied over":
        write(TREE / "b", DATA)
    assert synced() < 20 * KIB


@pytest.mark.parametrize("is_related", [False, True])
def test_a_sample_tells_dense_edits_from_another_file(is_related, monkeypatch):
    monkeypatch.setattr(sync, "_UNRELATED_BYTES", MIB)
    monkeypatch.setattr(sync, "_SAMPLE_BYTES", 200 * KIB)
    edited = bytearray(DATA if is_related else noise(len(DATA)))
    edited[:: 8 * KIB] = bytes(255 - each for each in edited[:: 8 * KIB])
    write(OUT / TREE / "file", DATA)
    write(TREE / "file", edited)
    assert synced() < (len(DATA) / 3 if is_related else len(DATA) + 10 * KIB)


def test_delete_spares_an_excluded_symlink_and_an_excluded_file_that_was_named():
    write(TREE / "a.py", b"a")
    write(Path("local.py"), b"ours")
    for name in ("local.py", "gone/old.py"):
        write(OUT / name, b"theirs")
    (OUT / "current").symlink_to("a.py")
    include = [f"- {os.path.abspath('local.py')}", "*/", "*.py"]
    selection, rules = (
        Selection(["*"], include, contents=True),
        Rules(delete=True, is_like_rsync=True),
    )
    copy_to_all([TREE, Path("local.py")], [OUT], selection, rules=rules)
    assert sorted(os.listdir(OUT)) == ["a.py", "current", "local.py"]


def test_a_publisher_tells_what_it_excludes():
    write(TREE / "a", b"a")
    watcher = Watcher(TREE, Selection(["uploads"]), 1, itertools.count().__next__)
    for _ in range(3):
        watcher.look()
    excluded = Excluded(watcher.look()[0].exclusions)
    assert (excluded(b"tree/uploads", True), excluded(b"tree/other", True)) == (True, False)


def test_nothing_outside_the_trees_or_protected_is_read(tmp_path):
    write(OUT / "other/file", DATA)
    write(OUT / TREE / "private/file", DATA)
    (OUT / TREE / "link").symlink_to(tmp_path / "out/other")
    write(TREE / "file", DATA)
    assert copy([TREE], OUT, rules=Rules(protect=["private"])) > len(DATA)


def test_what_an_interrupted_transfer_left_is_found_in_a_file_that_has_changed_since():
    write(TREE / "file", DATA)
    copy([TREE], OUT, max_data_frames=4)
    write(TREE / "file", b"shifted" + DATA)
    assert synced() < MIB + 100 * KIB


def test_what_an_interrupted_transfer_left_is_found_under_another_name():
    write(TREE / "file", DATA)
    copy([TREE], OUT, max_data_frames=4)
    (TREE / "file").rename(TREE / "renamed")
    assert synced() < MIB + 100 * KIB


def test_copies_and_hard_links_cross_once():
    write(TREE / "a", DATA)
    write(TREE / "copy", DATA)
    (TREE / "link").hardlink_to(TREE / "a")
    for number in range(50):
        write(TREE / f"small/{number}", noise(4000))
    assert synced() < len(DATA) + 10 * KIB


def test_an_edit_to_two_copies_crosses_once():
    for name in "ab":
        write(OUT / TREE / name, DATA)
        write(TREE / name, DATA[:MIB] + noise(300 * KIB) + DATA[MIB:])
    assert synced() < 330 * KIB


def test_a_host_that_waits_for_a_copy_is_not_stuck_on_patches_that_use_it(monkeypatch):
    for name in "ab":
        write(TREE / name, noise(20 * KIB))
        write(OUT / TREE / name, bytes(20 * KIB))

    def beside_a_host_that_lacks_only_the_copy(source, wants, may_defer):
        if wants[OUT].is_settled:
            wants[None] = wants[OUT]._replace(ranges=Ranges([20 * KIB, 40 * KIB]))
        return Pass(source, wants, may_defer)

    monkeypatch.setattr("support.content.Pass", beside_a_host_that_lacks_only_the_copy)
    synced()


def hosts_lacking_an_eighth(as_files):
    parts = [noise(500 * KIB + 999 * seed, seed) for seed in range(8)]
    folders = [Path(f"host{number}") for number in range(8)]
    for lacked, root in enumerate([*(folder / TREE for folder in folders), TREE]):
        held = [bytes(len(x)) if number == lacked else x for number, x in enumerate(parts)]
        for number, data in enumerate(held if as_files else [b"".join(held)]):
            if number != lacked or not as_files:
                write(root / str(number), data)
    return folders


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("as_files", [False, True])
def test_hosts_that_lack_different_parts_cost_what_one_lacks(as_files, compress):
    assert synced(hosts_lacking_an_eighth(as_files), compress=compress) < 600 * KIB


def test_the_uncoded_solver_sends_all_that_anyone_lacks():
    assert synced(hosts_lacking_an_eighth(True), solver=uncoded) > 8 * 500 * KIB


def test_text_is_compressed_apart_where_that_beats_the_xor():
    texts = [b"".join(b"%d\n" % (x % cycle) for x in range(80_000)) for cycle in (997, 1009)]
    for name, text, holder in zip("ab", texts, "xy", strict=True):
        write(TREE / name, text)
        write(holder / TREE / name, text)
    assert synced([Path("x"), Path("y")], compress=True) < 20 * KIB


def test_hosts_that_know_only_whole_chunks_get_a_right_copy_beside_the_others():
    folders = hosts_lacking_an_eighth(True)
    write(TREE / "twin", (TREE / "0").read_bytes())
    sent_bytes = synced(folders, old_folders=folders[:1])
    assert 3 * 500 * KIB < sent_bytes < 3 * 600 * KIB


def test_a_base_that_changes_after_it_was_searched_costs_only_bytes(monkeypatch):
    write(OUT / TREE / "old", DATA)
    write(TREE / "new", b"!" + DATA)
    read, seen = Bases.read, set()

    def read_once(self, start, size_bytes):
        is_search = size_bytes > MIB or start in seen
        seen.add(start)
        return read(self, start, size_bytes) if is_search else bytes(size_bytes)

    monkeypatch.setattr(Bases, "read", read_once)
    assert synced() > 4 * MIB


def test_short_digests_that_match_by_chance_cost_only_bytes(monkeypatch):
    write(OUT / TREE / "file", DATA)
    write(TREE / "file", noise(2 * MIB))
    real = pieces.blake3
    monkeypatch.setattr(pieces, "blake3", lambda data: real(b"%d" % (len(data) % 3)))
    assert synced() > 2 * MIB


def edit(root, chance):
    files = sorted(each for each in root.rglob("*") if each.is_file())
    fresh = root / chance.choice(["", "x", "x/y", "z"]) / f"f{chance.randrange(12)}"
    fresh.parent.mkdir(parents=True, exist_ok=True)
    size_bytes = chance.choice([0, 1, 40, 5000, 150_000, MIB, MIB + 70_000])
    stuff = chance.choice([chance.randbytes, chance.randbytes, bytes, lambda n: b"ab" * (n // 2)])
    path = chance.choice(files) if files else fresh
    data = path.read_bytes() if files else b""
    at, end = sorted(chance.randint(0, len(data)) for _ in range(2))
    match chance.randrange(9) if files else 0:
        case 0:
            fresh.write_bytes(stuff(size_bytes))
        case 1:
            path.write_bytes(data[:at] + stuff(size_bytes) + data[at:])
        case 2:
            path.write_bytes(data[:at] + data[end:])
        case 3:
            before = path.stat()
            path.write_bytes(data[:at] + chance.randbytes(end - at) + data[end:])
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        case 4:
            path.rename(fresh)
        case 5:
            fresh.write_bytes(data[at:] + chance.choice(files).read_bytes()[:MIB])
        case 6:
            fresh.write_bytes(data)
        case 7:
            path.unlink()
        case _ if path.parent != root:
            path.parent.rename(root / f"moved{chance.getrandbits(32)}")


@pytest.mark.parametrize("seed", range(int(os.getenv("UDPNC_SYNC_SEEDS", "12"))))
def test_any_edits_at_each_host_end_in_equal_trees(seed):
    chance = random.Random(seed)
    folders = [Path(f"host{number}") for number in range(chance.randint(1, 4))]
    for _ in range(12):
        edit(TREE, chance)
    for folder in folders:
        shutil.copytree(TREE, folder / TREE)
    for _ in range(3):
        for root in (TREE, *(folder / TREE for folder in folders)):
            for _ in range(chance.randrange(5)):
                edit(root, chance)
        if chance.random() < 0.4:
            copy_to_all([TREE], folders, max_data_frames=chance.randrange(3))
            edit(TREE, chance)
        old_folders = [each for each in folders if chance.random() < 0.15]
        synced(folders, compress=chance.random() < 0.3, old_folders=old_folders)
