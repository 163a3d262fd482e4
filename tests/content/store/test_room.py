"""Bytes and inodes are counted before the first change."""

import os
import shutil
from pathlib import Path

import pytest

from support.commands import random_file
from support.content import copy, joined
from support.destination import (
    COPY,
    DESTINATION,
    SOURCE,
    assert_installed,
    assert_refused,
    installed_state,
    make,
    send,
)
from support.mounts import loop_device, run
from udpnc.content.format.encoding import BLOCK_BYTES
from udpnc.content.format.frames import CHUNK_BYTES
from udpnc.content.source.reading import FileSource, manifest_frames
from udpnc.content.source.scan import scan
from udpnc.content.store.pipe import DescriptorOutlet, PipeStore
from udpnc.content.store.preview import preview
from udpnc.content.store.rules import Rules
from udpnc.content.store.sink import Sink
from udpnc.errors import ContentError

MAKERS = {
    "folders": Path.mkdir,
    "symlinks": lambda path: path.symlink_to("target"),
    "empty files": Path.touch,
    "files": lambda path: path.write_text("new"),
}
EITHER_PLACE = pytest.mark.parametrize("point", [DESTINATION, COPY], ids=["whole", "nested"])


def make_many(kind, count):
    for number in range(count):
        MAKERS[kind](SOURCE / f"{kind} {number}")


@pytest.mark.parametrize("kind", ["folders", "symlinks", "empty files"])
def test_entries_without_data_count_against_max_size(kind):
    make_many(kind, 9)
    words = "refused top: it is over this receiver's max_size .* for each folder, symlink"
    assert_refused(words, rules=Rules(max_bytes=10 * BLOCK_BYTES - 1))
    send(rules=Rules(max_bytes=10 * BLOCK_BYTES))
    assert_installed()


@EITHER_PLACE
@pytest.mark.parametrize("kind", ["folders", "symlinks", "files"])
def test_small_entries_count_against_the_reserve(mounts, kind, point):
    mounts.tmpfs(point, f"size={200 * BLOCK_BYTES}")
    make_many(kind, 100)
    words = f"top needs .* bytes, and {point} has .* are its reserve"
    assert_refused(words, rules=Rules(reserve_bytes=110 * BLOCK_BYTES))
    send(rules=Rules(reserve_bytes=50 * BLOCK_BYTES))
    assert_installed()


@EITHER_PLACE
@pytest.mark.parametrize("kind", MAKERS)
def test_too_few_inodes_are_refused_and_none_stay_taken(mounts, kind, point):
    mounts.tmpfs(point, "nr_inodes=60")
    make_many(kind, 100)
    free = os.statvfs(point).f_ffree
    assert_refused(f"top needs 10. inodes, .* and {point} has .* free; remove some files")
    assert os.statvfs(point).f_ffree == free


@EITHER_PLACE
@pytest.mark.parametrize("kinds", [["folders"], ["symlinks"], MAKERS], ids="+".join)
def test_any_number_of_free_inodes_gives_the_whole_tree_or_no_change(mounts, point, kinds):
    mounts.tmpfs(point, "nr_inodes=99")
    for kind in kinds:
        make_many(kind, 2)
    make(SOURCE, "new", "a")
    make(COPY, "older", "a")
    before, space = installed_state(), os.statvfs(point)
    for free in range(30):
        run("mount", "-o", f"remount,nr_inodes={space.f_files - space.f_ffree + free}", point)
        try:
            send()
            break
        except ContentError as error:
            refusal = str(error)
        assert installed_state() == before, refusal
    assert_installed()


@EITHER_PLACE
def test_a_file_of_the_same_size_that_differs_and_has_no_room_changes_nothing(mounts, point):
    mounts.tmpfs(point, "size=4m")
    make(SOURCE, "new", "a")
    make(COPY, "older", "a")
    random_file(SOURCE / "large", 3 * CHUNK_BYTES)
    shutil.copy(SOURCE / "large", COPY)
    with (COPY / "large").open("r+b") as file:
        file.write(b"differs")
    assert_refused("free some space", before_data=None)


def interrupt_on_a_small_disk(mounts):
    mounts.tmpfs(DESTINATION, "size=9m")
    image = random_file(SOURCE / "image-1", 6 * CHUNK_BYTES)
    send(max_data_frames=4)
    return image


def test_what_was_begun_of_a_file_that_has_changed_takes_no_room_that_the_rest_needs(mounts):
    image = interrupt_on_a_small_disk(mounts)
    image.write_bytes(b"a new header" + image.read_bytes())
    send()
    assert_installed()


def test_what_was_begun_under_another_name_makes_room(mounts):
    interrupt_on_a_small_disk(mounts).rename(SOURCE / "image-2")
    send()
    assert_installed()


@pytest.mark.parametrize("size_bytes", [0, CHUNK_BYTES])
def test_what_was_begun_of_a_file_that_has_shrunk_makes_room(mounts, size_bytes):
    os.truncate(interrupt_on_a_small_disk(mounts), size_bytes)
    random_file(SOURCE / "another", 6 * CHUNK_BYTES, seed=2)
    send()
    assert_installed()


def test_what_was_begun_of_an_update_that_is_taken_back_makes_room(mounts):
    image = interrupt_on_a_small_disk(mounts)
    image.write_text("as it was")
    make(COPY, "as it was", image.name)
    random_file(SOURCE / "another", 6 * CHUNK_BYTES, seed=2)
    send()
    assert_installed()


def test_what_was_begun_is_kept_if_the_room_would_not_be_enough_anyway(mounts):
    image = interrupt_on_a_small_disk(mounts)
    image.rename("aside")
    too_large = random_file(SOURCE / "too large", 10 * CHUNK_BYTES)
    assert_refused("free some space")
    too_large.unlink()
    Path("aside").rename(image)
    assert send() < 3 * CHUNK_BYTES


def test_a_dry_run_counts_what_was_begun_as_room(mounts):
    interrupt_on_a_small_disk(mounts)
    preview(DESTINATION, scan([SOURCE]).manifest, Rules()).close()
    random_file(SOURCE / "too much", 4 * CHUNK_BYTES)
    with pytest.raises(ContentError, match="free some space"):
        preview(DESTINATION, scan([SOURCE]).manifest, Rules())


def test_another_unfinished_transfer_is_named_and_kept(mounts):
    image = interrupt_on_a_small_disk(mounts)
    (unfinished,) = DESTINATION.iterdir()
    with pytest.raises(ContentError, match=f"free some space.*{unfinished} holds an unfinished"):
        copy([image], DESTINATION)
    assert send() < 3 * CHUNK_BYTES


def pass_on(path, descriptor):
    source = FileSource(scan([path]), compress=False)
    sink = Sink(lambda manifest: PipeStore(DescriptorOutlet(descriptor), manifest))
    chunks = (range(number, number + 1) for number in range(source.manifest.chunk_count))
    sink.feed(
        memoryview(joined([*manifest_frames(source.manifest), *map(source.data_frame, chunks)]))
    )


@pytest.mark.parametrize("position", [0, 512])
def test_a_block_device_takes_what_fits_after_its_position_and_not_a_byte_more(position):
    before = random_file(Path("disk"), 2 * CHUNK_BYTES, seed=2).read_bytes()
    room = len(before) - position
    with loop_device("disk") as device, open(device, "wb") as outlet:
        outlet.seek(position)
        with pytest.raises(ContentError, match=f"{room + 1:,} bytes .* has room for {room:,}"):
            pass_on(random_file(Path("image"), room + 1), outlet.fileno())
        assert Path(device).read_bytes() == before
        pass_on(image := random_file(Path("image"), room), outlet.fileno())
        assert Path(device).read_bytes() == before[:position] + image.read_bytes()


@pytest.mark.parametrize("point", [DESTINATION, COPY], ids=["whole", "nested"])
def test_the_last_few_inodes_are_named_as_the_cause(mounts, point):
    mounts.tmpfs(point, "nr_inodes=99")
    make(SOURCE, "new", "a", "b", "c/d")
    (SOURCE / "link").symlink_to("a")
    space, wrong = os.statvfs(point), {}
    for free in range(12):
        run("mount", "-o", f"remount,nr_inodes={space.f_files - space.f_ffree + free}", point)
        try:
            send()
            break
        except ContentError as error:
            if "inodes" not in str(error):
                wrong[free] = str(error)
    assert not wrong, str(wrong)


def test_folders_that_do_not_fit_in_large_clusters_are_refused_first(mounts):
    Path("exfat.img").touch()
    os.truncate("exfat.img", 16 << 20)
    run("mkfs.exfat", "-c", "128K", "exfat.img")
    mounts.exfat(DESTINATION)
    make(SOURCE, "new", "a")
    make(COPY, "older", "a")
    for number in range(200):
        (SOURCE / f"folder {number}").mkdir()
    assert_refused("top needs .* free")
