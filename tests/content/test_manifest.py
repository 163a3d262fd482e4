"""A manifest is checked in batches, and must read as if entry by entry."""

import random
from collections import Counter
from itertools import accumulate

import pytest

from udpnc.content.format import manifest as manifest_module
from udpnc.content.format.entries import NO_PARENT, Entry, EntryKind
from udpnc.content.format.frames import CHUNK_BYTES
from udpnc.content.format.manifest import Manifest
from udpnc.errors import ContentError

FILE, FOLDER, SYMLINK, PIPE, WITHHELD = EntryKind


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(manifest_module, "_BATCH_ENTRIES", 7)


def random_entries(count):
    chance, entries, folders = random.Random(count), [], [NO_PARENT]
    for number in range(count):
        kind = chance.choice([FILE, FILE, FOLDER, SYMLINK, WITHHELD])
        size = chance.choice([0, 1, CHUNK_BYTES, CHUNK_BYTES + 1, 1 << 33]) * (kind is FILE)
        fields = (chance.choice(folders), b"n%d" % number, chance.randrange(0o1000))
        time_ns, target = chance.randrange(-(1 << 62), 1 << 62), b"t" * 300 * (kind is SYMLINK)
        entries.append(Entry(kind, *fields, time_ns, size, target=target))
        folders += [number] * (kind is FOLDER)
    return entries


@pytest.mark.parametrize("count", [1, 7, 8, 200])
def test_the_arrays_and_totals_agree_with_the_entries(count):
    entries = random_entries(count)
    manifest = Manifest.unpack(Manifest(entries).pack())
    kinds, parents, names, modes, times, sizes, *_ = map(list, zip(*entries, strict=True))
    arrays = manifest.kinds, manifest.parents, manifest.modes, manifest.modified_ns, manifest.sizes
    assert [each.tolist() for each in arrays] == [kinds, parents, modes, times, sizes]
    chunk_counts = [-(-size // CHUNK_BYTES) for size in sizes]
    assert manifest.first_chunks.tolist() == list(accumulate(chunk_counts, initial=0))
    assert (manifest.size_bytes, manifest.kind_counts) == (sum(sizes), Counter(kinds))
    assert manifest.dataless_count == sizes.count(0) - kinds.count(WITHHELD)
    assert list(map(manifest.entries.name, range(count))) == names
    assert list(map(manifest.find, parents, names)) == list(range(count))
    assert manifest.find(NO_PARENT, b"absent") is None


@pytest.mark.parametrize("place", [13, 14, 15])
@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"name": b"a/b"}, "not a plain file name"),
        ({"name": b".."}, "not a plain file name"),
        ({"name": b".UDPNC-0A.partial"}, "reserved"),
        ({"name": b"n0"}, "comes twice"),
        ({"parent": -2}, "not in a folder"),
        ({"parent": 2**31 - 1}, "not in a folder"),
        ({"kind": SYMLINK}, "without a usable target"),
        ({"kind": WITHHELD, "size_bytes": 1}, "has a size"),
        ({"kind": PIPE}, "alone"),
        ({"size_bytes": 2**64 - 1}, "chunks of up to"),
    ],
)
def test_a_wrong_entry_is_refused_wherever_it_is(place, wrong, words):
    last = Entry(FILE, NO_PARENT, b"last")._replace(**wrong)
    with pytest.raises(ContentError, match=words):
        Manifest([*random_entries(place), last])
