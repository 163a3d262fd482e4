"""Plans the XORs that give each receiver something that it lacks, from what it holds.

This is the paper's problem one level up. Bytes that the same receivers lack are one *class*, which
takes the place of a packet. A solver picks classes of which no receiver lacks two, and they are
sent together until the shortest is used up.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from udpnc.coding.solvers.problem import Problem, Solver
from udpnc.content.format.ranges import Numbers, Ranges
from udpnc.content.format.sync_frames import MAX_PATCH_BYTES, MAX_PATCH_RANGES, MAX_TERMS

# These bound the memory, and the solver's time for each pick.
_MAX_RANGES, _MAX_CLASSES = 1 << 19, 2048


class _Class:
    def __init__(self, starts: Numbers, ends: Numbers) -> None:
        self._starts, self._ends = starts, ends
        self._totals = np.cumsum(ends - starts)
        self._taken_bytes = 0

    def bytes_within(self, range_count: int) -> int:
        """Of those that are left."""
        first = int(np.searchsorted(self._totals, self._taken_bytes, "right"))
        return (
            int(self._totals[min(first + range_count, len(self._totals)) - 1]) - self._taken_bytes
        )

    def take(self, size_bytes: int) -> Ranges:
        before, self._taken_bytes = self._taken_bytes, self._taken_bytes + size_bytes
        first, last = np.searchsorted(self._totals, (before + 1, self._taken_bytes)).tolist()
        edges = np.column_stack((self._starts[first : last + 1], self._ends[first : last + 1]))
        edges[0, 0] = self._ends[first] - (self._totals[first] - before)
        edges[-1, 1] -= self._totals[last] - self._taken_bytes
        return Ranges(edges.ravel())


def plan_patches(lacks: Sequence[Ranges], solver: Solver) -> Iterator[list[Ranges]]:
    """The terms of each patch. Every receiver holds all that its own ranges leave out."""
    # To take a receiver for lacking more than it does only costs bytes.
    groups = [Ranges.union(lacks[first::MAX_TERMS]) for first in range(min(len(lacks), MAX_TERMS))]
    groups = [each.coarsened(_MAX_RANGES // len(groups)) for each in groups]
    edges = np.unique(np.concatenate([each.edges for each in groups] or [Ranges().edges]))
    starts, ends = edges[:-1], edges[1:]
    lackers = np.zeros(len(starts), np.uint64)
    for bit, ranges in enumerate(groups):
        lackers[ranges.holds(starts)] |= np.uint64(1 << bit)
    order = np.argsort(lackers, kind="stable")[np.count_nonzero(lackers == 0) :]
    masks, firsts = np.unique(lackers[order], return_index=True)
    bounds = np.append(firsts, len(order))
    batch_count = -(-len(masks) // _MAX_CLASSES)
    # Neighbours in this order share receivers, so each batch takes from all over it.
    for batch in range(batch_count):
        members = (order[bounds[i] : bounds[i + 1]] for i in range(batch, len(masks), batch_count))
        classes = [_Class(starts[each], ends[each]) for each in members]
        bits = np.arange(len(groups), dtype=np.uint64)[:, None]
        needs = (masks[batch::batch_count] >> bits & np.uint64(1)).astype(np.bool_)
        yield from _packed(classes, Problem(needs, max_packets=MAX_TERMS), solver)


def _packed(classes: list[_Class], problem: Problem, solver: Solver) -> Iterator[list[Ranges]]:
    candidates = problem.needed
    while candidates:
        picked = {
            rank: classes[problem.columns[rank]] for rank in solver(problem, candidates, None).ranks
        }
        range_count = MAX_PATCH_RANGES // len(picked)
        while size_bytes := min(each.bytes_within(range_count) for each in picked.values()):
            yield [each.take(min(size_bytes, MAX_PATCH_BYTES)) for each in picked.values()]
        for rank, each in picked.items():
            if not each.bytes_within(1):
                candidates &= ~(1 << rank)
