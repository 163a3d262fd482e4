"""Chooses the slots of a live stream: repairs first, as soon as a loss is known.

Only where that would waste many slots does a loss wait, for some milliseconds, for others to share
its repair. A receiver that lacks or loses far more than most is a *laggard*, and is served from
an allowance, so that it cannot crowd the stream out.
"""

import math
from typing import NamedTuple

import numpy as np

from udpnc.coding.arrays import Bits, Floats, Numbers, combination_matrix
from udpnc.coding.encoder.live_needs import LiveNeeds
from udpnc.coding.encoder.rewards import Rewards
from udpnc.coding.encoder.scheduler import Scheduler
from udpnc.coding.solvers.problem import Problem, Solver

# Slots wasted for each packet by mending every loss alone. Up to the first, no loss waits; from
# the second on, it waits the longest.
_TOLERATED_WASTE, _HEAVY_WASTE = 0.18, 0.33
_MAX_HOLD_S = 0.010
# Waiting is of no use unless so many packets come meanwhile.
_LEAST_POOL_PACKETS = 4
# A packet waits for no more than this share of its life, which leaves time for several tries.
_HOLD_SHARE = 1 / 8
# A packet with this long to live weighs twice as much as one without a deadline.
_URGENT_S, _LEAST_LIFE_S = 1.0, 0.01
# Beside the middle receiver: it lacks so many more than that multiple, or loses this share more.
_LAGGARD_PACKETS, _LAGGARD_FACTOR, _LAGGARD_LOSS = 64, 4, 0.3
# Laggards may lose so many repairs a second, and so many for each fresh packet. On a full link they
# get only the small share, until the source is idle. They are taken to lose at least a tenth.
_LAGGARD_SLOTS_PER_S, _LAGGARD_SHARE, _FULL_LINK_LAGGARD_SHARE = 300, 0.6, 0.02
_IDLE_S = 0.1
_LEAST_LAGGARD_LOSS = 0.1
_LAGGARD_BATCH_SLOTS, _MAX_LAGGARD_SLOTS = 2, 32
# Solver effort in one call, some 2 ms.
_RECURSIONS_PER_CALL = 400
_MAX_POOL_PACKETS = 1024


class Choice(NamedTuple):
    packets: list[int]
    is_waiver: bool = False


class LiveScheduler(Scheduler):
    needs: LiveNeeds

    def __init__(
        self, needs: LiveNeeds, solver: Solver, max_packets_per_slot: int, rewards: Rewards
    ) -> None:
        super().__init__(needs, solver, max_packets_per_slot, rewards)
        self.due_s = math.inf
        """When to look at the losses again. Whoever takes in a report of one lowers it."""
        self.laggards: list[int] = []
        self.is_link_full = False
        self.overrun: list[int] = []
        """Those whose own links overflow. A repair would only push a fresh packet out there."""
        self._idle_from_s = -math.inf
        self.sent_s = np.zeros(needs.window_packets)
        """When each packet first left."""
        self._expires_s = np.full(needs.window_packets, math.inf)
        self._priorities = np.ones(needs.window_packets)
        self._hold_s = self._now_s = self._laggard_slots = 0.0

    def describe(self, packet: int, priority: float, expires_s: float) -> None:
        place = packet % self.needs.window_packets
        self._priorities[place], self._expires_s[place] = priority, expires_s
        if priority != 1 or expires_s < math.inf:
            self.rewards.packet_priorities = self._weights

    def tune(self, packets_per_s: float, report_gap_s: float, max_lag_s: float) -> None:
        loss = self.needs.recent_loss
        waste = 1 - float(np.prod(1 - loss)) - float(loss.max())
        share = min((waste - _TOLERATED_WASTE) / (_HEAVY_WASTE - _TOLERATED_WASTE), 1)
        hold_s = min(share * (_MAX_HOLD_S + report_gap_s), _HOLD_SHARE * max_lag_s)
        self._hold_s = hold_s if hold_s * packets_per_s >= _LEAST_POOL_PACKETS else 0.0

    def choose(self, max_slots: int, now_s: float) -> list[Choice]:
        """The next slots, which it logs: none if all that is left is to wait."""
        if not self.is_link_full or now_s >= self._idle_from_s:
            self._laggard_slots += (now_s - self._now_s) * _LAGGARD_SLOTS_PER_S
        self._laggard_slots, self._now_s = min(self._laggard_slots, _MAX_LAGGARD_SLOTS), now_s
        choices = self._mend(max_slots) if now_s >= self.due_s else []
        if choices:
            matrix = combination_matrix([each.packets for each in choices])
            self.needs.record_repairs(matrix, disjoint=True)
        if count := min(max_slots - len(choices), self.available - self.needs.head):
            choices += self._take_fresh(count)
        self.tally.slots += len(choices)
        return choices

    def _take_fresh(self, count: int) -> list[Choice]:
        needs, choices = self.needs, []
        for packet in range(needs.head, needs.head + count):
            place = packet % needs.window_packets
            self.sent_s[place] = self._now_s
            choices.append(Choice([packet], self._expires_s.item(place) <= self._now_s))
        needs.record_fresh(count)
        self._idle_from_s = self._now_s + _IDLE_S
        self.tally.fresh_slots += count
        share = _FULL_LINK_LAGGARD_SHARE if self.is_link_full else _LAGGARD_SHARE
        self._laggard_slots += count * share
        return choices

    def _mend(self, max_slots: int) -> list[Choice]:
        packets, lacks = self.needs.known_losses()
        self.due_s, self.laggards = math.inf, []
        if self.overrun and self._now_s < self._idle_from_s:
            lacks[self.overrun] = False
            packets, lacks = _of_some(packets, lacks, self.needs.active)
            self.due_s = self._idle_from_s
        if not len(packets):
            return []
        if self.rewards.packet_priorities and (waivers := self._waivers(packets)):
            self.due_s = self._now_s
            return waivers[:max_slots]
        may_lag = len(packets) > _LAGGARD_PACKETS or self.needs.recent_loss.max() > _LAGGARD_LOSS
        if not may_lag or not (is_laggard := self._find_laggards(lacks)).any():
            return self._pack(packets, lacks, max_slots)
        choices = self._pack(*_of_some(packets, lacks, ~is_laggard), max_slots)
        if not choices and self._laggard_slots >= _LAGGARD_BATCH_SLOTS:
            loss = max(float(self.needs.recent_loss[is_laggard].max()), _LEAST_LAGGARD_LOSS)
            slots = min(max_slots, int(self._laggard_slots / loss))
            others_due_s = self.due_s
            choices = self._pack(*_of_some(packets, lacks, is_laggard), slots)
            self._laggard_slots -= loss * len(choices) if choices else _LAGGARD_BATCH_SLOTS
            self.due_s = others_due_s
        wait_s = (_LAGGARD_BATCH_SLOTS + 1 - self._laggard_slots) / _LAGGARD_SLOTS_PER_S
        self.due_s = min(self.due_s, self._now_s + wait_s)
        return choices

    def _waivers(self, packets: Numbers) -> list[Choice]:
        places, step = packets % self.needs.window_packets, self._max_packets_per_slot
        expired = packets[self._expires_s[places] <= self._now_s].tolist()
        return [Choice(expired[at : at + step], True) for at in range(0, len(expired), step)]

    def _find_laggards(self, lacks: Bits) -> Bits:
        counts, losses, active = lacks.sum(axis=1), self.needs.recent_loss, self.needs.active
        is_laggard: Bits = counts > _LAGGARD_PACKETS + _LAGGARD_FACTOR * _middle(counts[active])
        is_laggard |= losses > _LAGGARD_LOSS + _middle(losses[active])
        self.laggards = np.flatnonzero(is_laggard).tolist()
        return is_laggard

    def _pack(self, packets: Numbers, lacks: Bits, max_slots: int) -> list[Choice]:
        """The heaviest loss that is due anchors each repair."""
        if not len(packets):
            return []
        if len(packets) > _MAX_POOL_PACKETS:
            packets, lacks = packets[:_MAX_POOL_PACKETS], lacks[:, :_MAX_POOL_PACKETS]
            self.due_s = self._now_s
        due_s = self._due_times_s(packets)
        if (first_due_s := float(due_s.min())) > self._now_s:
            self.due_s = min(self.due_s, first_due_s)
            return []
        if len(packets) == 1:
            return [Choice(packets.tolist())]
        problem = Problem(lacks, self.rewards.of(self.needs, packets), self._max_packets_per_slot)
        by_rank, times_s = packets[problem.columns].tolist(), due_s[problem.columns].tolist()
        left, choices, tally = problem.needed, list[Choice](), self.tally
        effort_limit = tally.recursions + _RECURSIONS_PER_CALL
        for anchor in reversed(range(len(by_rank))):
            if len(choices) == max_slots or tally.recursions >= effort_limit:
                break
            if left >> anchor & 1 and times_s[anchor] <= self._now_s:
                packing = self.solver(problem, left, anchor)
                ranks = packing.ranks[: problem.max_packets]
                left &= ~sum(1 << rank for rank in ranks)
                choices.append(Choice([by_rank[rank] for rank in ranks]))
                tally.recursions += packing.recursions
                tally.searches_cut_short += packing.cut_short
                tally.coded_slots += len(ranks) > 1
                tally.saved_slots += len(ranks) - 1
        self.due_s = min([self.due_s, *(at for rank, at in enumerate(times_s) if left >> rank & 1)])
        return choices

    def _due_times_s(self, packets: Numbers) -> Floats:
        places = packets % self.needs.window_packets
        sent_s, hold_s = self.sent_s[places], 0.0 if self.flushing else self._hold_s
        if not self.rewards.packet_priorities:
            return sent_s + hold_s
        lives_s = self._expires_s[places] - sent_s
        holds_s = np.minimum(
            hold_s / np.maximum(self._priorities[places], 1), _HOLD_SHARE * lives_s
        )
        due_s: Floats = sent_s + holds_s
        return due_s

    def _weights(self, packets: Numbers) -> Floats:
        places = packets % self.needs.window_packets
        left_s = np.maximum(self._expires_s[places] - self._now_s, _LEAST_LIFE_S)
        weights = self._priorities[places] * (1 + _URGENT_S / left_s)
        return np.broadcast_to(weights, (len(self.needs.active), len(packets)))


def _middle(values: Numbers | Floats) -> float:
    """Of two, the lesser."""
    return float(np.sort(values)[(len(values) - 1) // 2])


def _of_some(packets: Numbers, lacks: Bits, receivers: Bits) -> tuple[Numbers, Bits]:
    lacks = lacks & receivers[:, None]
    wanted = lacks.any(axis=0)
    return packets[wanted], lacks[:, wanted]
