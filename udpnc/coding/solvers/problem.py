"""One weighted set packing problem, in the form that the solvers work on.

Packets are ranked by weight, and a set of packets is one Python integer with the best packet at
the highest bit. Finding the best candidate is then `bit_length()`, and dropping all that conflict
with it is one `&`, however many thousand packets there are.
"""

import zlib
from collections.abc import Callable
from functools import cached_property, reduce
from itertools import compress
from operator import or_
from typing import NamedTuple

import numpy as np

from udpnc.coding.arrays import Bits, Bytes, Floats, Indices, Numbers

# Sums that differ only by the order of their terms must tie.
_WEIGHT_DECIMALS = 11
# From here on it is quicker to search for the few who need a packet than to go through all.
_MANY_RECEIVERS = 256


def _bit_sets(rows: Bits) -> list[int]:
    return as_bit_sets(np.packbits(rows, axis=1, bitorder="little"))


def as_bit_sets(packed: Bytes) -> list[int]:
    data, step = packed.tobytes(), max(packed.shape[1], 1)
    return [int.from_bytes(data[at : at + step], "little") for at in range(0, len(data), step)]


class Problem:
    """`needs[i, j]` says that receiver i needs packet j.

    Giving it earns `rewards[i]` or `rewards[i, j]`, which must be positive, or else 1.
    """

    def __init__(
        self, needs: Bits, rewards: Floats | None = None, max_packets: int | None = None
    ) -> None:
        self._receivers, packets = needs.shape
        self.max_packets = max_packets or packets
        """How many packets one slot can join."""
        if rewards is None:
            self._best_rewards = [1.0] * self._receivers
            weights = needs.sum(axis=0, dtype=np.int32)
        elif rewards.ndim == 1:
            self._best_rewards = rewards.tolist()
            weights = np.einsum("i,ij->j", rewards, needs).round(_WEIGHT_DECIMALS)
        else:
            rewards = rewards * needs
            self._best_rewards = rewards.max(axis=1, initial=0).tolist()
            weights = rewards.sum(axis=0).round(_WEIGHT_DECIMALS)
        self._rank(weights)
        self._unranked = needs
        self.rewards = rewards
        if rewards is not None and rewards.ndim == 2:
            self.rewards = rewards.take(self.columns, axis=1)
        self._index(_bit_sets(self.needs))

    def _rank(self, weights: np.ndarray) -> None:
        # The stable sort gives a tie to the lower column, which is the older packet.
        self.columns = np.argsort(-weights, kind="stable")[::-1]
        """The column of `needs` for each rank."""
        self.weights: list[float] = weights[self.columns].tolist()

    def _index(self, needed_by: list[int]) -> None:
        self._needed_by = needed_by
        self._conflicts = [0] * len(self.weights)
        self.needed = reduce(or_, needed_by, 0)
        """Every packet that some receiver needs."""

    @cached_property
    def needs(self) -> Bits:
        """With the columns in order of rank."""
        return self._unranked.take(self.columns, axis=1)

    def without_conflicts(self, candidates: int, rank: int) -> int:
        return candidates ^ candidates & self.conflicts(rank)

    def conflicts(self, rank: int) -> int:
        """The packets that share a receiver with this one, itself included."""
        conflicts = self._conflicts[rank]
        if not conflicts:
            flags = self._receivers_of(rank)
            if self._receivers < _MANY_RECEIVERS:
                conflicts = reduce(or_, compress(self._needed_by, flags))
            else:
                receiver = -1
                while (receiver := flags.find(1, receiver + 1)) >= 0:
                    conflicts |= self._needed_by[receiver]
            self._conflicts[rank] = conflicts
        return conflicts

    def flags(self, packets: int) -> Bits:
        """A set of packets as one flag for each rank."""
        count = len(self.weights)
        data = np.frombuffer(packets.to_bytes((count + 7) // 8, "little"), np.uint8)
        return np.unpackbits(data, count=count, bitorder="little").view(np.bool_)

    @cached_property
    def fingerprint(self) -> int:
        return zlib.crc32(self._receiver_flags)

    @cached_property
    def rows(self) -> list[Numbers]:
        """For each receiver, the ranks that it needs."""
        return [np.flatnonzero(row) for row in self.needs]

    @cached_property
    def needed_counts(self) -> Indices:
        """For each receiver, how many packets it needs."""
        return np.array([packets.bit_count() for packets in self._needed_by], np.intp)

    def receivers(self, rank: int) -> Numbers:
        return np.flatnonzero(np.frombuffer(self._receivers_of(rank), np.bool_))

    def twins(self, rank: int) -> int:
        """The packets that exactly the same receivers need, this one included."""
        return self._packets_by_receivers[self._receivers_of(rank)]

    def most_needed(self, candidates: int) -> int:
        """The rank of the candidate that the most receivers need."""
        for packets in self._packets_by_size:
            if found := packets & candidates:
                return found.bit_length() - 1
        raise ValueError("no candidates")

    def most_conflicting(self, candidates: int) -> int:
        """The rank of the candidate that conflicts with the most others."""
        ranks: list[int] = np.flatnonzero(self.flags(candidates))[::-1].tolist()
        return max(ranks, key=lambda rank: (self.conflicts(rank) & candidates).bit_count())

    def constrained(self, candidates: int) -> int:
        """The candidates that conflict with some other."""
        constrained = 0
        for packets in self._needed_by:
            packets &= candidates
            if packets & packets - 1:
                constrained |= packets
                if constrained == candidates:
                    break
        return constrained

    def size(self, rank: int) -> int:
        """How many receivers need the packet."""
        return self._receivers_of(rank).count(1)

    def reachable_receivers(self, candidates: int) -> int:
        return sum(map(bool, map(candidates.__and__, self._needed_by)))

    def reachable_reward(self, candidates: int) -> float:
        """The reward of all who need a candidate: no packing of them earns more."""
        return sum(compress(self._best_rewards, map(candidates.__and__, self._needed_by)))

    def reward(self, ranks: tuple[int, ...]) -> float:
        return sum(map(self.weights.__getitem__, ranks))

    def _receivers_of(self, rank: int) -> bytes:
        start = rank * self._receivers
        return self._receiver_flags[start : start + self._receivers]

    @cached_property
    def _receiver_flags(self) -> bytes:
        return self.needs.T.tobytes()

    @cached_property
    def _packets_by_receivers(self) -> dict[bytes, int]:
        groups: dict[bytes, int] = {}
        for rank in range(len(self.weights)):
            receivers = self._receivers_of(rank)
            groups[receivers] = groups.get(receivers, 0) | 1 << rank
        return groups

    @cached_property
    def _packets_by_size(self) -> list[int]:
        flags = np.frombuffer(self._receiver_flags, np.bool_).reshape(-1, self._receivers)
        sizes = flags.sum(axis=1)
        descending = np.flatnonzero(np.bincount(sizes))[::-1]
        return _bit_sets(sizes == descending[:, None])


class Packing(NamedTuple):
    ranks: tuple[int, ...]
    recursions: int = 1
    """The steps of search that it took, a few microseconds each."""
    cut_short: bool = False
    """An exact search met its safety limit, so the answer may not be optimal."""
    disjoint: bool = False
    """A promise that no receiver needs two of the packets, which makes feedback cheaper."""


Solver = Callable[[Problem, int, int | None], Packing]
"""Gets a problem, the set of packets that it may use, and perhaps an *anchor*: the rank of a
packet that must be in the answer because it holds the window back."""
