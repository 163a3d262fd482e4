"""The solvers and the simulator, on numpy matrices. docs/api.md describes them."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from udpnc.coding.arrays import Bits, Floats, Numbers
from udpnc.coding.choices import SolverName, WeightsName
from udpnc.coding.solvers.catalogue import SOLVERS, exact
from udpnc.coding.solvers.own import OwnSolver, as_solver
from udpnc.coding.solvers.problem import Problem
from udpnc.errors import UsageError
from udpnc.sim.slotted.experiment import Experiment
from udpnc.sim.trace import read_trace, trace_path
from udpnc.text.checks import check_choice

# Set packing is NP-hard. This is a minute or so.
_MAX_EXACT_RECURSIONS = 10_000_000


@dataclass(frozen=True, eq=False)
class Simulation:
    mean_delay: float
    mean_slots: float
    delays: Numbers
    """Each receiver's decoding delay: a row for each run."""
    slots: Numbers
    """For each run, until the last receiver was done."""


def solve(
    needs: ArrayLike, solver: SolverName | OwnSolver = "exact", *, rewards: ArrayLike | None = None
) -> list[int]:
    """The columns to XOR in one slot, where `needs[i, j]` says that receiver i needs packet j.

    `rewards` has a positive number for each receiver, or for each receiver and packet.
    """
    matrix = _flags("needs", needs)
    if not callable(solver):
        check_choice("solver", solver, SOLVERS)
    problem = Problem(matrix, None if rewards is None else _rewards(rewards, matrix))
    if not problem.needed:
        return []
    if solver == "exact":
        packing = exact(problem, problem.needed, None, _MAX_EXACT_RECURSIONS)
        if packing.cut_short:
            raise UsageError('the exact search could take hours on this matrix; use "bounded"')
    else:
        chosen = SOLVERS[solver] if isinstance(solver, str) else as_solver(solver)
        packing = chosen(problem, problem.needed, None)
    return sorted(problem.columns[list(packing.ranks)].tolist())


def simulate(
    erasure: str | ArrayLike,
    *,
    receivers: int | None = None,
    packets: int | None = None,
    needs: ArrayLike | None = None,
    solver: SolverName | OwnSolver = "exact",
    weights: Literal[WeightsName, "estimated"] = "count",
    runs: int = Experiment.runs,
    seed: int = Experiment.seed,
) -> Simulation:
    """Send a block one slot at a time, with instant feedback, until every receiver has it all.

    `erasure` is a spec, or a matrix of receivers by slots that is True where a slot is lost.
    `needs` says who lacks what at the start; without it, all lack everything.
    """
    fields: dict[str, Any] = {}
    if not isinstance(erasure, str):
        fields["recorded"] = _flags("erasure", erasure)
    elif (path := trace_path(erasure)) is not None:
        fields["recorded"] = read_trace(path).erased
    else:
        fields["erasure"] = erasure
    if "recorded" in fields:
        fields["receivers"] = len(fields["recorded"])
    if needs is not None:
        if (receivers, packets) != (None, None):
            raise UsageError("needs sets the receivers and the packets; leave those out")
        fields["lacks"] = _flags("needs", needs)
        receivers, packets = fields["lacks"].shape
    sizes = {"receivers": receivers, "packets": packets}
    fields |= {name: size for name, size in sizes.items() if size is not None}
    chosen = as_solver(solver) if callable(solver) else solver
    experiment = Experiment(**fields, solver=chosen, weights=weights, runs=runs, seed=seed)
    outcomes = [experiment.run(number) for number in range(runs)]
    delays = np.array([each.delays for each in outcomes])
    slots = np.array([each.tally.slots for each in outcomes])
    return Simulation(float(delays.mean()), float(slots.mean()), delays, slots)


def _numbers(name: str, given: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise UsageError(f"{name} must be an array of numbers, with rows of one length")
    return array


def _flags(name: str, given: ArrayLike) -> Bits:
    matrix = _numbers(name, given)
    if matrix.ndim != 2 or not matrix.size or not ((matrix == 0) | (matrix == 1)).all():
        raise UsageError(f"{name} must be a matrix of 0 and 1, with a row for each receiver")
    return matrix.astype(np.bool_)


def _rewards(given: ArrayLike, needs: Bits) -> Floats:
    rewards = _numbers("rewards", given).astype(np.float64)
    if rewards.shape not in (needs.shape, needs.shape[:1]):
        raise UsageError(f"rewards must have the shape {needs.shape[:1]} or {needs.shape}")
    counted = rewards[needs] if rewards.ndim == 2 else rewards
    if not np.isfinite(rewards).all() or not (counted > 0).all():
        raise UsageError("rewards must be finite, and positive where a packet is needed")
    # The solvers round weights to a fixed number of decimals.
    return rewards / (counted.max() if counted.size else 1)
