"""The law of the state under a solution's policy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.outputs.long_run import FEW, PATHS, SCOUTS, Simulation, Start
from mdtorch.outputs.paths import starting_states
from mdtorch.problem import Problem, Task
from mdtorch.simulation import Simulator
from mdtorch.solution import Solution
from mdtorch.support import seeded, uniform

WIDENINGS, MOST_WIDENING = 3, 8.0  # further solves, and by how much each may widen the start
Solve = Callable[[Problem], Solution]


@dataclass(frozen=True)
class Distribution:
    """States `x` (n, d) with `weights` (n,) that sum to 1, at the time `t` or in the long run.

    Where some paths exit and the others drift off for good, those are at infinity.
    """

    x: np.ndarray
    weights: np.ndarray
    t: float
    problem: Task = field(repr=False)

    @property
    def mean(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.weights @ self.x

    @property
    def std(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            spread = np.sqrt(self.weights @ np.square(self.x - self.mean))
        return np.where(np.isinf(self.x).any(0), np.inf, spread)


@torch.no_grad()
@seeded(0)
def law_at(solution: Solution, t: float, solve: Solve) -> Distribution:
    """The law at a time, which may be infinite. `solve` finds the policy over a wider region."""
    task = solution.problem
    x, weights = (_first_states(task), None) if t == 0 else _later_states(solution, t, solve)
    weights = torch.ones(len(x), dtype=torch.float64) if weights is None else weights
    return Distribution(x.double().numpy(), (weights / weights.sum()).numpy(), t, task)


def _first_states(task: Task) -> Tensor:
    if isinstance(task, Simulator):
        return task.reset(SCOUTS)
    assert isinstance(task, Problem)
    return task.start.clone() if isinstance(task.start, Tensor) else task.sample_start(PATHS)


def _later_states(solution: Solution, t: float, solve: Solve) -> tuple[Tensor, Tensor | None]:
    """States, with their weights if those differ."""
    start = partial(starting_states, solution)
    for widenings in range(WIDENINGS + 1):
        if on_grid := solution.forward_equation(t, start):
            return on_grid
        paths = Simulation(solution, start)
        x = paths.long_run() if t == math.inf else paths.at_time(t)
        if paths.strayed <= FEW and x is not None:
            return x, None
        if paths.strayed <= FEW or widenings == WIDENINGS:
            break
        solution = solve(solution.equation.problem.starting_from(_wider_start(start, paths)))
    if t == math.inf:
        raise InputError(
            f"t: there is no long-run law, for by t = {paths.elapsed:.3g} the paths still spread "
            "or drift. Ask for the law at a time t"
        )
    raise InputError(
        f"t: by {t:g} the paths leave every region in which their policy was solved. Ask for an "
        "earlier time, or solve from a start that covers where they go"
    )


def _wider_start(start: Start, paths: Simulation) -> Tensor:
    """States at the start, and others on the way from there to the paths that strayed."""
    assert paths.box is not None
    domain, first = paths.task.domain, start(SCOUTS).double()
    strays = paths.strays.double().nan_to_num().clamp(*paths.box.widened(MOST_WIDENING))
    strays = strays[torch.randint(len(strays), (SCOUTS,))]
    x = domain.snap(torch.cat([first, first.lerp(strays, uniform(SCOUTS, 1).sqrt())]))
    return x[domain.contains(x)]
