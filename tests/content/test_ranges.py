from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from udpnc.coding.solvers.catalogue import SOLVERS
from udpnc.content.format.entries import Entry, EntryKind
from udpnc.content.format.manifest import Manifest
from udpnc.content.format.positions import Positions
from udpnc.content.format.ranges import Ranges, pack_edges, unpack_edges
from udpnc.content.source.patches import plan_patches
from udpnc.errors import ContentError

spans = st.lists(st.tuples(st.integers(0, 60), st.integers(0, 9)), max_size=8)


def ranges_of(pairs):
    return Ranges.of([start for start, _ in pairs], [start + size for start, size in pairs])


def members(ranges):
    assert (np.diff(ranges.edges) > 0).all()
    return {position for start, end in ranges for position in range(start, end)}


@given(spans, spans)
def test_ranges_behave_as_sets(first, second):
    a, b = ranges_of(first), ranges_of(second)
    assert members(a) == {start + each for start, size in first for each in range(size)}
    assert members(a | b) == members(a) | members(b)
    assert members(a & b) == members(a) & members(b)
    assert members(a - b) == members(a) - members(b)
    assert list(a.meets(b.starts, b.ends)) == [bool(set(range(*x)) & members(a)) for x in b]
    assert members(a.first(7)) == set(sorted(members(a))[:7])
    assert members(a.coarsened(2)) >= members(a)
    assert len(a.coarsened(2)) == min(len(a), 2)
    lists, rest = unpack_edges(pack_edges([a.edges, b.edges]) + b"rest", 32, 70)
    assert ([list(each) for each in lists], rest) == ([list(a.edges), list(b.edges)], b"rest")


@given(spans, st.lists(st.integers(0, 12), min_size=6, max_size=6))
def test_ranges_are_mapped_to_chunks_and_files(pairs, sizes):
    entries = [Entry(EntryKind.FILE, -1, b"%d" % n, size_bytes=x) for n, x in enumerate(sizes)]
    positions = Positions(Manifest(entries))
    ranges, starts = ranges_of(pairs) & Ranges([0, sum(sizes)]), positions.starts.tolist()
    chunks = [set(range(*each)) for each in pairwise(starts)]
    assert list(map(len, chunks)) == list(filter(None, sizes))
    assert list(positions.chunks_within(ranges)) == [x <= members(ranges) for x in chunks]
    assert list(positions.chunks_meeting(ranges)) == [bool(x & members(ranges)) for x in chunks]
    parts = [set(range(*each)) for each in positions.by_file(ranges)]
    assert set().union(*parts) == members(ranges)
    assert all(any(part <= chunk for chunk in chunks) for part in parts)


@pytest.mark.parametrize(
    "edges", [[5, 4], [0, 101], [-1, 3], [1, 2, 3], [2**62, -(2**63)], [1] * 600]
)
def test_ranges_that_cannot_be_are_refused(edges):
    with pytest.raises(ContentError, match="damaged"):
        unpack_edges(pack_edges([np.array(edges)]), 8, 100)


@given(st.lists(spans, min_size=1, max_size=6), st.sampled_from(["greedy", "bounded", "uncoded"]))
def test_every_receiver_can_undo_the_patches_that_it_needs(lists, solver):
    lacks = list(map(ranges_of, lists))
    lacking = list(map(members, lacks))
    gained = [set() for _ in lacks]
    for terms in plan_patches(lacks, SOLVERS[solver]):
        assert len({term.size_bytes for term in terms}) == 1
        for lacked, got in zip(lacking, gained, strict=True):
            unknown = [members(term) for term in terms if members(term) & lacked]
            assert len(unknown) <= 1
            got.update(*unknown)
    assert gained == lacking


@pytest.mark.parametrize(("receivers", "share", "most"), [(8, 0.125, 1.05), (40, 0.03, 1.3)])
def test_patches_cost_about_what_the_neediest_lacks(receivers, share, most):
    starts, chance = np.arange(4000) * 100, np.random.default_rng(1)
    picks = [starts[chance.random(len(starts)) < share] for _ in range(receivers)]
    lacks = [Ranges.of(each, each + 100) for each in picks]
    sent_bytes = sum(terms[0].size_bytes for terms in plan_patches(lacks, SOLVERS["greedy"]))
    assert sent_bytes <= most * max(each.size_bytes for each in lacks)


def test_more_receivers_than_terms_share_them():
    lacks = [Ranges([10 * each, 10 * each + 10]) for each in range(100)]
    patches = list(plan_patches(lacks, SOLVERS["greedy"]))
    assert sum(terms[0].size_bytes for terms in patches) == 20
    assert Ranges.union([term for terms in patches for term in terms]).size_bytes == 1000
