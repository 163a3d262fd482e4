"""Algorithm 1: take a head packet and branch, picked or not picked.

`PlainSearch` is the paper's, whose recursions can be compared with its figures. `FastSearch` finds
the same optimum in far fewer. Both keep a stack of their own, since a search is as deep as there
are packets, and both can pause, which is all that Heuristics 2 and 3 need.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

from udpnc.coding.solvers.problem import Problem

Ranks = tuple[int, ...]

# Rewards are floats, and rounding must not pass for an improvement.
_TOLERANCE = 1e-9

# Among packings of equal reward the highest score wins, and then the first found.
TIES: dict[str, Callable[[Problem, Ranks], int]] = {
    "first": lambda problem, ranks: 0,
    "least-coding": lambda problem, ranks: -len(ranks),
    "most-coding": lambda problem, ranks: len(ranks),
    "most-receivers": lambda problem, ranks: sum(map(problem.size, ranks)),
}


def start(problem: Problem, candidates: int, anchor: int | None) -> tuple[int, Ranks]:
    """The candidates that are left, and the packets picked, once the anchor is in."""
    if anchor is None:
        return candidates, ()
    return problem.without_conflicts(candidates, anchor), (anchor,)


def fill(problem: Problem, candidates: int, ranks: Ranks, max_packets: float) -> Ranks:
    """Heuristic 1: add each candidate that fits, by descending weight."""
    while candidates and len(ranks) < max_packets:
        best = candidates.bit_length() - 1
        ranks += (best,)
        candidates = problem.without_conflicts(candidates, best)
    return ranks


class Search(ABC):
    """It knows nothing of the cap on packets per slot, which would defeat its short cuts."""

    def __init__(
        self, problem: Problem, candidates: int, anchor: int | None, ties: str = "first"
    ) -> None:
        candidates, ranks = start(problem, candidates, anchor)
        self._problem = problem
        self._ties = ties
        self._open = [(candidates, problem.reward(ranks), ranks)]
        self.best = fill(problem, candidates, ranks, float("inf"))
        self.best_reward = problem.reward(self.best)
        self.ceiling = problem.reward(ranks) + problem.reachable_reward(candidates)
        """The reward if everyone were served."""
        self.recursions = 1

    @property
    def finished(self) -> bool:
        return not self._open

    def run(self, max_recursions: float) -> None:
        """Go on up to that many recursions in all, then finish the open branch greedily."""
        self._descend(max_recursions)
        if not self.finished:
            candidates, _, ranks = self._open[-1]
            ranks = fill(self._problem, candidates, ranks, float("inf"))
            self._offer(ranks, self._problem.reward(ranks))

    @abstractmethod
    def _descend(self, max_recursions: float) -> None: ...

    def _offer(self, ranks: Ranks, reward: float) -> None:
        problem, score = self._problem, TIES[self._ties]
        if reward > self.best_reward + _TOLERANCE or (
            reward >= self.best_reward - _TOLERANCE
            and score(problem, ranks) > score(problem, self.best)
        ):
            self.best, self.best_reward = ranks, reward


class FastSearch(Search):
    """Sorted pruning that merges twins and drops branches that cannot beat the best so far."""

    def _descend(self, max_recursions: float) -> None:
        problem, branches = self._problem, self._open
        first_wins = self._ties == "first"
        while branches:
            if first_wins and self.best_reward + _TOLERANCE >= self.ceiling:
                branches.clear()
            if not branches or self.recursions >= max_recursions:
                return
            candidates, reward, ranks = branches.pop()
            self.recursions += 1
            if not candidates:
                self._offer(ranks, reward)
                continue
            margin = reward + problem.reachable_reward(candidates) - self.best_reward
            if margin <= _TOLERANCE and (
                first_wins or margin < -_TOLERANCE or not self._may_win_tie(candidates, ranks)
            ):
                continue
            head = problem.most_needed(candidates)
            conflicts = problem.conflicts(head)
            without_head = candidates & ~problem.twins(head)
            # Leaving out a packet that is in nobody's way never pays.
            if without_head & conflicts:
                branches.append((without_head, reward, ranks))
            with_head = reward + problem.weights[head]
            branches.append((candidates & ~conflicts, with_head, (*ranks, head)))

    def _may_win_tie(self, candidates: int, ranks: Ranks) -> bool:
        problem, score = self._problem, TIES[self._ties]
        # One more packet is the least, and each receiver adds at most one packet or itself.
        most = -1 if self._ties == "least-coding" else problem.reachable_receivers(candidates)
        return score(problem, ranks) + most > score(problem, self.best)


class PlainSearch(Search):
    """The search as printed. A recursion is one call of Solve on at least one packet."""

    def __init__(
        self,
        problem: Problem,
        candidates: int,
        anchor: int | None,
        ties: str = "first",
        greedy_pruning: bool = False,
        on_packing: Callable[[Ranks, float], None] | None = None,
    ) -> None:
        super().__init__(problem, candidates, anchor, ties)
        self._head = problem.most_conflicting if greedy_pruning else problem.most_needed
        self._on_packing = on_packing or self._offer

    def _descend(self, max_recursions: float) -> None:
        problem, branches = self._problem, self._open
        while branches and self.recursions < max_recursions:
            candidates, reward, ranks = branches.pop()
            constrained = problem.constrained(candidates)
            if constrained != candidates:
                free = fill(problem, candidates ^ constrained, (), float("inf"))
                reward, ranks = reward + problem.reward(free), ranks + free
            if not constrained:
                self._on_packing(ranks, reward)
                continue
            head = self._head(constrained)
            branches.append((constrained ^ 1 << head, reward, ranks))
            self.recursions += 1
            reward, ranks = reward + problem.weights[head], (*ranks, head)
            if rest := constrained & ~problem.conflicts(head):
                branches.append((rest, reward, ranks))
                self.recursions += 1
            else:
                self._on_packing(ranks, reward)
