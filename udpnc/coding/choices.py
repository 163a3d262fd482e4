"""The names in `SOLVERS` and `WEIGHTS`, as types for the public interface."""

from typing import Literal

SolverName = Literal[
    "exact", "greedy", "bounded", "adaptive", "relaxed", "opportunistic", "uncoded"
]
WeightsName = Literal["count", "channel"]
