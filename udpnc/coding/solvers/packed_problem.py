"""A `Problem` made from packed sets, in time that goes with the losses and not with the matrix."""

from functools import cached_property

import numpy as np

from udpnc.coding.arrays import Bits
from udpnc.coding.packed import Words, members, unpack_columns
from udpnc.coding.solvers.problem import Problem, as_bit_sets


class PackedProblem(Problem):
    """Every reward is 1. The matrix is unpacked only for a solver that asks for it."""

    def __init__(self, sets: Words, receivers: int, max_packets: int) -> None:
        self._receivers, self.max_packets, self.rewards = receivers, max_packets, None
        self._best_rewards = [1.0] * receivers
        # Small integers are sorted by their digits, which is far quicker.
        sizes = np.bitwise_count(sets).sum(axis=1, dtype=np.int16)
        self._rank(sizes)
        self._sets = sets.take(self.columns, axis=0)
        ranks, needers = members(self._sets)
        self._needers = needers.astype(np.uint16).data
        self._starts = np.append(0, sizes[self.columns].cumsum()).data
        row_bytes = (len(sets) + 7) // 8
        rows = np.zeros(receivers * row_bytes, np.uint8)
        np.add.at(rows, needers * row_bytes + (ranks >> 3), (1 << (ranks & 7)).astype(np.uint8))
        self._index(as_bit_sets(rows.reshape(receivers, row_bytes)))

    @cached_property
    def needs(self) -> Bits:
        return unpack_columns(self._sets, self._receivers)

    def conflicts(self, rank: int) -> int:
        conflicts, needed_by = 0, self._needed_by
        for receiver in self._needers[self._starts[rank] : self._starts[rank + 1]]:
            conflicts |= needed_by[receiver]
        return conflicts

    def without_conflicts(self, candidates: int, rank: int) -> int:
        """An `&` ends with the shorter number, and the candidates soon get short."""
        spared = self._not_needed_by
        for receiver in self._needers[self._starts[rank] : self._starts[rank + 1]]:
            candidates &= spared[receiver]
        return candidates

    @cached_property
    def _not_needed_by(self) -> list[int]:
        return [self.needed ^ packets for packets in self._needed_by]
