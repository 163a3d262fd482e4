"""Chooses what every slot carries.

A fresh packet serves everyone, so it is an optimal slot and needs no search. Losses are left to
pool behind the fresh packets, because a deep pool nearly always holds a perfect packing. When a
loss grows too old it anchors a repair, and the solver packs the rest of the pool around it; a
younger one may, if the repair serves everyone. Once there is nothing fresh left, the solver has a
free hand until the pool is empty.

Repairs are planned in *rounds*: one problem is built from the pool, and many slots are cut from
it. If every slot is settled before the next is taken, each gets a new problem, which is the
paper's scheme.
"""

from dataclasses import dataclass

import numpy as np

from udpnc.coding.arrays import NO_PACKET, Numbers, combination_matrix
from udpnc.coding.encoder.ledger import Ledger
from udpnc.coding.encoder.packed_needs import PackedNeeds
from udpnc.coding.encoder.parity import Parity
from udpnc.coding.encoder.rewards import Rewards
from udpnc.coding.solvers.packed_problem import PackedProblem
from udpnc.coding.solvers.problem import Packing, Problem, Solver

# Losses pool in this share of the window. The rest covers repairs that are lost in their turn,
# feedback on its way, and the receivers' disks.
_POOL_SHARE = 0.5
# Building a problem costs as much as dozens of repairs, so it waits for this many fresh packets.
_ROUND_SHARE = 1 / 16
# A long round thins out while new losses wait outside it; after this many slots it takes them in.
_REPLAN_SLOTS = 128
# Where a loss can be more urgent than a fresh packet, it should not wait that long.
_URGENT_REPLAN_SLOTS = 16
# Solver effort in one call, some 10 ms, after which the caller gets its turn.
_RECURSIONS_PER_CALL = 2000


@dataclass
class Tally:
    slots: int = 0
    fresh_slots: int = 0
    coded_slots: int = 0
    """Slots that joined two packets or more."""
    saved_slots: int = 0
    """How many more slots the same repairs would have taken one packet at a time."""
    recursions: int = 0
    searches_cut_short: int = 0


class _Round:
    """The pool of losses at one moment, less what has been repaired since."""

    def __init__(
        self,
        needs: Ledger,
        rewards: Rewards,
        max_packets: int,
        due_before: int | None,
        ripe_before: int | None = None,
    ) -> None:
        """A loss that is ripe but not due anchors a repair only if that serves everyone."""
        self._due_before, self._everyone = due_before, int(np.count_nonzero(needs.active))
        if due_before is not None and ripe_before is not None:
            due_before = max(due_before, ripe_before)
        self._problem: Problem
        if isinstance(needs, PackedNeeds) and rewards.are_equal:
            packets, sets = needs.packed_losses(if_any_before=due_before)
            self._problem = PackedProblem(sets, len(needs.active), max_packets)
        else:
            packets, matrix = needs.known_losses()
            self._problem = Problem(matrix, rewards.of(needs, packets), max_packets)
        self.size = len(packets)
        self.slots = 0
        self._packets: list[int] = packets[self._problem.columns].tolist()
        self._left = self._problem.needed
        self._anchors: list[int] | None = None
        if due_before is not None:
            ranks_by_age = np.argsort(self._problem.columns)
            self._anchors = ranks_by_age[: packets.searchsorted(due_before)][::-1].tolist()

    def next_repair(self, solver: Solver) -> tuple[list[int], Packing] | None:
        anchors = self._anchors
        while anchors and not self._left >> anchors[-1] & 1:
            anchors.pop()
        if not self._left or anchors == []:
            return None
        packing = solver(self._problem, self._left, anchors[-1] if anchors else None)
        ranks = packing.ranks[: self._problem.max_packets]
        is_early = anchors and self._packets[anchors[-1]] >= (self._due_before or 0)
        if is_early and self._problem.reward(ranks) < self._everyone:
            return None
        for rank in ranks:
            self._left ^= 1 << rank
        self.slots += 1
        return [self._packets[rank] for rank in ranks], packing


class Scheduler:
    """Hands out slots for the packets below `available`, and logs them in `needs`.

    Without `fresh_first`, new packets join the pool unsent and the solver chooses when they go.
    That suits a block of messages whose priorities differ, and costs a search in every slot.
    """

    def __init__(
        self,
        needs: Ledger,
        solver: Solver,
        max_packets_per_slot: int,
        rewards: Rewards | None = None,
        fresh_first: bool = True,
    ) -> None:
        self.needs = needs
        self.rewards = rewards or Rewards()
        self.available = needs.head
        """The packets below this are ready to be sent. It stays within the window."""
        self.flushing = False
        """No more packets are coming for now, so losses need not pool."""
        self.drains_in_order = False
        self.mends_early = False
        """A repair that serves everyone is as good as a fresh packet, and lets receivers store."""
        self.tally = Tally()
        self.solver = solver
        self.fresh_first = fresh_first
        self.parity = Parity(needs.head, needs.window_packets // 4, max_packets_per_slot)
        self._max_packets_per_slot = max_packets_per_slot
        self._pool_packets = int(needs.window_packets * _POOL_SHARE)
        self._round_packets = max(1, int(needs.window_packets * _ROUND_SHARE))
        self._first_due_head = needs.head + self._pool_packets + self._round_packets
        self._next_round_head = needs.head + 2 * self._round_packets
        self._round: _Round | None = None
        self._planned_for: tuple[int, int | None] | None = None

    def take(self, max_slots: int) -> Numbers:
        """The combinations of the next slots: none if all that is left is to wait."""
        needs = self.needs
        if not self.fresh_first and self.available > needs.head:
            self.tally.fresh_slots += self.available - needs.head
            needs.add_unsent(np.ones((1, self.available - needs.head), np.bool_))
            self._planned_for = None
        matrix, disjoint = self._take_parity(max_slots), False
        if matrix is None:
            combinations, disjoint = self._take_repairs(max_slots)
            matrix = combination_matrix(combinations) if combinations else None
        if matrix is not None:
            needs.record_repairs(matrix, disjoint)
            self.tally.coded_slots += int(np.count_nonzero(matrix[:, 1:2] != NO_PACKET))
            self.tally.saved_slots += int(np.count_nonzero(matrix != NO_PACKET)) - len(matrix)
        elif self.available > needs.head:
            matrix = needs.record_fresh(min(max_slots, self.available - needs.head))
            self.tally.fresh_slots += len(matrix)
        else:
            return np.empty((0, 1), np.int64)
        self.tally.slots += len(matrix)
        return matrix

    def _take_parity(self, max_slots: int) -> Numbers | None:
        if not self.parity.loss or self._round:
            return None
        needs = self.needs
        is_last = self.flushing and needs.head == self.available
        matrix = self.parity.take(max_slots, needs.base, needs.head, is_last)
        return matrix if len(matrix) else None

    def _take_repairs(self, max_slots: int) -> tuple[list[list[int]], bool]:
        self._plan()
        disjoint = True
        combinations: list[list[int]] = []
        effort_limit = self.tally.recursions + _RECURSIONS_PER_CALL
        while self._round and len(combinations) < max_slots:
            repair = self._round.next_repair(self.solver)
            if repair is None:
                self._round = None
                self._next_round_head = self.needs.head + self._round_packets
                # Slots not yet recorded would be planned a second time.
                if not combinations:
                    self._plan()
                continue
            packets, packing = repair
            self.tally.recursions += packing.recursions
            self.tally.searches_cut_short += packing.cut_short
            disjoint &= packing.disjoint
            # A datagram that was only late may have moved the window past a planned packet.
            if packets := [packet for packet in packets if packet >= self.needs.base]:
                combinations.append(packets)
                if self.tally.recursions >= effort_limit:
                    break
        return combinations, disjoint

    def _plan(self) -> None:
        """Start a round if one is due and there is news since the last."""
        needs = self.needs
        nothing_fresh = needs.head == self.available
        draining = nothing_fresh and self.flushing
        due_before = None if draining else needs.head - self._pool_packets
        in_flight = needs.next_slot - needs.settled_slot
        if self._round:
            replan_slots = _REPLAN_SLOTS if self.fresh_first else _URGENT_REPLAN_SLOTS
            # A large group's problem is costly to build, and its news comes slowly.
            replan_slots = max(replan_slots, len(needs.active) * self.fresh_first)
            due = not in_flight or self._round.slots >= replan_slots
        else:
            least_head = 0 if self.mends_early else self._first_due_head
            due = (
                draining
                or needs.window_full
                or needs.head >= max(self._next_round_head, least_head)
            )
        if not due or self._planned_for == (needs.settled_slot, due_before):
            return
        self._planned_for = (needs.settled_slot, due_before)
        # Oldest first lets receivers store the start of the pool while the rest is mended.
        anchors_before = needs.head if draining and self.drains_in_order else due_before
        is_early = self.mends_early and self.rewards.are_equal
        ripe_before = needs.head - in_flight - self._round_packets // 2 if is_early else None
        self._round = _Round(
            needs, self.rewards, self._max_packets_per_slot, anchors_before, ripe_before
        )
        # With more in doubt than is known to be lost, waiting for the reports packs better.
        if draining and self._round.size < in_flight:
            self._round = None
