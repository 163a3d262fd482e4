"""One weighted set packing problem, in the form that the solvers work on.

Packets are ranked by weight, and a set of packets is one Python integer with the best packet at
the highest bit. Finding the best candidate is then `bit_length()`, and dropping all that conflict
with it is one `&`, however many thousand packets there are.
"""

from functools import cached_property, reduce
from itertools import compress
from operator import or_

import numpy as np

from udpnc.coding.arrays import Bits, Floats


def _bit_sets(rows: Bits) -> list[int]:
    packed = np.packbits(rows, axis=1, bitorder="little")
    data, step = packed.tobytes(), max(packed.shape[1], 1)
    return [int.from_bytes(data[at : at + step], "little") for at in range(0, len(data), step)]


class Problem:
    """`needs[i, j]` says that receiver i needs packet j, and serving i earns `rewards[i]`."""

    def __init__(self, needs: Bits, rewards: Floats | None = None) -> None:
        self._receivers, packets = needs.shape
        self._rewards = [1.0] * self._receivers if rewards is None else rewards.tolist()
        weights = needs.sum(axis=0, dtype=np.int32) if rewards is None else rewards @ needs
        # The stable sort gives a tie to the lower column, which is the older packet.
        self.columns = np.argsort(-weights, kind="stable")[::-1]
        """The column of `needs` for each rank."""
        self.weights: list[float] = weights[self.columns].tolist()
        ranked = needs.take(self.columns, axis=1)
        self._needed_by = _bit_sets(ranked)
        self._receiver_flags = ranked.T.tobytes()
        self._conflicts = [0] * packets
        self.needed = reduce(or_, self._needed_by, 0)
        """Every packet that some receiver needs."""

    def conflicts(self, rank: int) -> int:
        """The packets that share a receiver with this one, itself included."""
        conflicts = self._conflicts[rank]
        if not conflicts:
            conflicts = reduce(or_, compress(self._needed_by, self._receivers_of(rank)))
            self._conflicts[rank] = conflicts
        return conflicts

    def twins(self, rank: int) -> int:
        """The packets that exactly the same receivers need, this one included."""
        return self._packets_by_receivers[self._receivers_of(rank)]

    def most_needed(self, candidates: int) -> int:
        """The rank of the candidate that the most receivers need."""
        for packets in self._packets_by_size:
            if found := packets & candidates:
                return found.bit_length() - 1
        raise ValueError("no candidates")

    def reachable_reward(self, candidates: int) -> float:
        """The reward of all who need a candidate: no packing of them earns more."""
        return sum(compress(self._rewards, map(candidates.__and__, self._needed_by)))

    def reward(self, ranks: tuple[int, ...]) -> float:
        return sum(map(self.weights.__getitem__, ranks))

    def _receivers_of(self, rank: int) -> bytes:
        start = rank * self._receivers
        return self._receiver_flags[start : start + self._receivers]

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
