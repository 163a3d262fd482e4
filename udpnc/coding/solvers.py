"""Set packing solvers: each picks the packets of one slot, so that no receiver needs two of them.

A solver gets a problem, the set of packets that it may use, and perhaps an *anchor*: a packet that
must be in the answer because it holds the window back.
"""

from udpnc.coding.problem import Packing, Problem, Solver
from udpnc.coding.relaxed import relaxed

__all__ = ["SOLVERS", "Packing", "Solver"]

# The paper's limit for Heuristic 2.
BOUNDED_RECURSIONS = 100
# Heuristic 3 raises its limit by this much, until a slot serves this share of the reachable reward.
ADAPTIVE_STEP_RECURSIONS = 20
ADAPTIVE_TARGET_THROUGHPUT = 0.95
# Rewards are floats, and rounding must not pass for an improvement.
_TOLERANCE = 1e-9


def _start(problem: Problem, candidates: int, anchor: int | None) -> tuple[int, tuple[int, ...]]:
    if anchor is None:
        return candidates, ()
    return candidates & ~problem.conflicts(anchor), (anchor,)


def _fill(problem: Problem, candidates: int, ranks: tuple[int, ...]) -> tuple[int, ...]:
    while candidates and len(ranks) < problem.max_packets:
        best = candidates.bit_length() - 1
        ranks += (best,)
        candidates &= ~problem.conflicts(best)
    return ranks


class _Search:
    """Algorithm 1 with sorted pruning, on a stack of its own, able to pause.

    It merges twins and drops branches that cannot beat the best so far; both keep the optimum.
    """

    def __init__(self, problem: Problem, candidates: int, anchor: int | None) -> None:
        candidates, ranks = _start(problem, candidates, anchor)
        self._problem = problem
        self._open = [(candidates, problem.reward(ranks), ranks)]
        self.best = _fill(problem, candidates, ranks)
        self.best_reward = problem.reward(self.best)
        self.ceiling = problem.reward(ranks) + problem.reachable_reward(candidates)
        self.recursions = 1

    @property
    def finished(self) -> bool:
        return not self._open or self.best_reward + _TOLERANCE >= self.ceiling

    def run(self, max_recursions: float) -> None:
        problem, branches = self._problem, self._open
        while self.recursions < max_recursions and not self.finished:
            candidates, reward, ranks = branches.pop()
            self.recursions += 1
            if not candidates:
                self._offer(ranks, reward)
            elif reward + problem.reachable_reward(candidates) > self.best_reward + _TOLERANCE:
                head = problem.most_needed(candidates)
                conflicts = problem.conflicts(head)
                without_head = candidates & ~problem.twins(head)
                # Leaving out a packet that is in nobody's way never pays.
                if without_head & conflicts:
                    branches.append((without_head, reward, ranks))
                with_head = reward + problem.weights[head]
                branches.append((candidates & ~conflicts, with_head, (*ranks, head)))
        if not self.finished:
            candidates, _, ranks = branches[-1]
            ranks = _fill(problem, candidates, ranks)
            self._offer(ranks, problem.reward(ranks))

    def _offer(self, ranks: tuple[int, ...], reward: float) -> None:
        if reward > self.best_reward + _TOLERANCE:
            self.best, self.best_reward = ranks, reward


def exact(
    problem: Problem,
    candidates: int,
    anchor: int | None = None,
    safety_recursions: float = float("inf"),
) -> Packing:
    """Algorithm 1: an optimal packing."""
    search = _Search(problem, candidates, anchor)
    search.run(safety_recursions)
    return Packing(search.best, search.recursions, not search.finished, disjoint=True)


def greedy(problem: Problem, candidates: int, anchor: int | None = None) -> Packing:
    """Heuristic 1: by descending weight, every packet that fits."""
    return Packing(_fill(problem, *_start(problem, candidates, anchor)), disjoint=True)


def bounded(
    problem: Problem,
    candidates: int,
    anchor: int | None = None,
    max_recursions: int = BOUNDED_RECURSIONS,
) -> Packing:
    """Heuristic 2: the best that Algorithm 1 finds within a number of recursions."""
    search = _Search(problem, candidates, anchor)
    search.run(max_recursions)
    return Packing(search.best, search.recursions, disjoint=True)


def adaptive(problem: Problem, candidates: int, anchor: int | None = None) -> Packing:
    """Heuristic 3: search in steps, for as long as the slot is poor and getting better."""
    search = _Search(problem, candidates, anchor)
    while search.best_reward < ADAPTIVE_TARGET_THROUGHPUT * search.ceiling:
        before = search.best_reward
        search.run(min(search.recursions + ADAPTIVE_STEP_RECURSIONS, BOUNDED_RECURSIONS))
        if search.best_reward == before:
            break
    return Packing(search.best, search.recursions, disjoint=True)


def uncoded(problem: Problem, candidates: int, anchor: int | None = None) -> Packing:
    """The baseline: resend one packet."""
    return Packing((candidates.bit_length() - 1 if anchor is None else anchor,), disjoint=True)


SOLVERS: dict[str, Solver] = {
    "exact": exact,
    "greedy": greedy,
    "bounded": bounded,
    "adaptive": adaptive,
    "relaxed": relaxed,
    "uncoded": uncoded,
}
