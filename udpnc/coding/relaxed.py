"""The relaxed solver: serve the most receivers at once, even if others cannot open the XOR yet.

A receiver that lacks exactly one picked packet earns its reward. Two refinements look past the
slot: one that lacks several keeps the XOR, which spares it a slot later, and earns a part; and one
that lags counts for more, as it will hear the most slots and end the transfer. Those that need the
anchor can always open the XOR, so the window moves as surely as under the strict solvers.
"""

import numpy as np
from numpy.typing import NDArray

from udpnc.coding.arrays import Bits, Floats
from udpnc.coding.problem import Packing, Problem

LOOK_AHEAD = 0.3
LAG_POWER = 0.0

# Up to this many receivers times packets, searching from many starts takes about a millisecond.
_MAX_SEARCH_CELLS = 1 << 15
_STARTS = 16
# How many matrix entries cost as much as one recursion of the strict search.
_ENTRIES_PER_RECURSION = 2000
_TOLERANCE = 1e-4


def relaxed(
    problem: Problem,
    candidates: int,
    anchor: int | None = None,
    look_ahead: float = LOOK_AHEAD,
    lag_power: float = LAG_POWER,
) -> Packing:
    """An XOR of n lacking packets earns `look_ahead ** (n - 1)` of their mean reward, and rewards
    are multiplied by the number of packets that the receiver needs to the `lag_power`."""
    if anchor is not None:
        candidates &= ~problem.conflicts(anchor)
    forced = () if anchor is None else (anchor,)
    room = min(problem.max_packets - len(forced), candidates.bit_count())
    if not room:
        return Packing(forced)
    lacking = np.arange(room + 2)
    shares = np.where(lacking, look_ahead ** np.maximum(lacking - 1, 0) / np.maximum(lacking, 1), 0)
    lags = problem.needed_counts.astype(np.float64) ** lag_power
    method = _search if len(lags) * candidates.bit_count() <= _MAX_SEARCH_CELLS else _grow
    ranks, recursions = method(problem, problem.flags(candidates), room, shares, lags / lags.max())
    return Packing((*forced, *ranks), recursions)


def _search(
    problem: Problem, allowed: Bits, room: int, shares: Floats, lags: Floats
) -> tuple[list[int], int]:
    """Hill climbing by adding or dropping one packet, from several first packets side by side."""
    ranks = np.flatnonzero(allowed)[::-1]
    needs = problem.needs[:, ranks].astype(np.float32)
    rewards = needs * lags[:, None]
    if problem.rewards is not None:
        rewards *= (
            problem.rewards[:, None] if problem.rewards.ndim == 1 else problem.rewards[:, ranks]
        )
    receivers = len(needs)
    both = np.concatenate((needs, rewards / rewards.max()), dtype=np.float32)
    by_packet = both.T.copy()
    table: NDArray[np.float32] = shares.astype(np.float32)
    starts = np.arange(min(_STARTS, len(ranks)))
    picked = np.eye(len(starts), len(ranks), dtype=np.bool_)
    # For each start and receiver: how many picked packets it lacks, then the sum of their rewards.
    totals = by_packet[starts]
    steps = 0
    while True:
        steps += 1
        counts, sums = totals[:, :receivers].astype(np.intp), totals[:, receivers:]
        now, more, fewer = table[counts], table[counts + 1], table[counts - 1]
        adding = np.concatenate(((more - now) * sums, more), axis=1) @ both
        dropping = np.concatenate(((fewer - now) * sums, -fewer), axis=1) @ both
        if steps >= room:
            adding[picked.sum(axis=1) >= room] = 0
        gains = np.where(picked, dropping, adding)
        flips = gains.argmax(axis=1)
        moving = gains[starts, flips] > _TOLERANCE
        if not moving.any() or steps > 4 * room:
            break
        signs = moving * np.where(picked[starts, flips], -1, 1)
        totals += signs[:, None] * by_packet[flips]
        picked[starts, flips] ^= moving
    best = ((now * sums).sum(axis=1) - _TOLERANCE * picked.sum(axis=1)).argmax()
    return ranks[picked[best]].tolist(), steps * len(starts)


def _grow(
    problem: Problem, allowed: Bits, room: int, shares: Floats, lags: Floats
) -> tuple[list[int], int]:
    """Add the packet that gains most, while one does. Only the rows that it touches are read."""
    rows, row_sizes, rewards = problem.rows, problem.needed_counts, problem.rewards
    gains = np.where(allowed, np.array(problem.weights, np.float64), -np.inf)
    counts, sums = np.zeros(len(rows), np.intp), np.zeros(len(rows))
    slopes = np.diff(shares)
    ranks: list[int] = []
    entries = 0
    while True:
        best = len(gains) - 1 - int(gains[::-1].argmax())
        if gains[best] <= 0:
            break
        ranks.append(best)
        if len(ranks) == room:
            break
        gains[best] = -np.inf
        touched = problem.receivers(best)
        sizes, before = row_sizes[touched], counts[touched]
        neighbours = np.concatenate([rows[receiver] for receiver in touched.tolist()])
        entries += len(neighbours) + len(gains)
        if rewards is None or rewards.ndim == 1:
            earned = 1.0 if rewards is None else rewards[touched]
        else:
            earned = rewards[touched, best]
        # One more packet of reward r gains a receiver slopes[n] * sums + shares[n + 1] * r.
        shift = slopes[before + 1] * (sums[touched] + earned) - slopes[before] * sums[touched]
        if rewards is None or rewards.ndim == 1:
            changes = np.repeat(shift + slopes[before + 1] * earned, sizes)
        else:
            theirs = rewards[touched.repeat(sizes), neighbours]
            changes = shift.repeat(sizes) + slopes[before + 1].repeat(sizes) * theirs
        gains += np.bincount(neighbours, changes, len(gains))
        counts[touched] += 1
        sums[touched] += earned
    return ranks, 1 + entries // _ENTRIES_PER_RECURSION
