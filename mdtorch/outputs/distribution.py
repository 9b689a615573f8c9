"""The law of the state under a solution's policy."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.grid.forward import Masses
from mdtorch.outputs.long_run import FEW, PATHS, SCOUTS, Simulation, Start
from mdtorch.outputs.paths import starting_states
from mdtorch.problem import Problem, Task
from mdtorch.problem.start import Law, WeightedStates
from mdtorch.simulation import Simulator
from mdtorch.solution import Solution
from mdtorch.support import seeded, uniform

WIDENINGS, MOST_WIDENING = 3, 8.0  # further solves, and by how much each may widen the start
OTHER_SHAPE = 0.3  # A difference between two V's, over the spread of one.
ROUNDING = 1e-3  # The same over its size, for a V that is flat.
Solve = Callable[[Problem], Solution]


@dataclass(frozen=True)
class Distribution(Law):
    """States `x` (n, d) with `weights` (n,) that sum to 1, at the time `t` or in the long run.

    Where some paths exit and the others drift off for good, those are at infinity.
    """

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
def laws_at(
    solution: Solution, times: Sequence[float], solve: Solve, effort: float = 1.0
) -> list[Distribution]:
    """The law at each time, which may be infinite.

    `solve` finds the policy over a wider region, and the `effort` scales the number of any paths.
    """
    task = solution.problem
    found = {0.0: _first_states(task)} if 0 in times else {}
    finite = sorted({t for t in times if 0 < t < math.inf})
    long_run = [math.inf] if math.inf in times else []
    for group in filter(None, [finite, long_run]):
        found |= zip(group, _later_states(solution, group, solve, effort), strict=True)

    def law(t: float) -> Distribution:
        x, weights = found[t]
        return Distribution(x.double().numpy(), (weights / weights.sum()).numpy(), t, task)

    return [law(t) for t in times]


def _first_states(task: Task) -> Masses:
    if isinstance(task, Simulator):
        return _equally_likely(task.reset(SCOUTS))
    assert isinstance(task, Problem)
    start = task.start
    if isinstance(start, WeightedStates):
        return start.x.clone(), start.weights
    return _equally_likely(start.clone() if isinstance(start, Tensor) else task.sample_start(PATHS))


def _equally_likely(x: Tensor) -> Masses:
    return x, torch.ones(len(x), dtype=torch.float64)


def _later_states(
    solution: Solution, times: list[float], solve: Solve, effort: float
) -> list[Masses]:
    """Those at some rising times, from one pass; or those of the long run."""
    start = partial(starting_states, solution)
    t = times[-1]
    for widenings in range(WIDENINGS + 1):
        if on_grid := solution.forward_equation(times, start):
            return [(x, weights.clamp(min=0)) for x, weights in on_grid]
        paths = Simulation(solution, start, effort)
        clouds = [paths.long_run()] if t == math.inf else paths.at_times(times)
        settled = [_equally_likely(x) for x in clouds if x is not None]
        if paths.strayed <= FEW and settled:
            return settled
        if paths.strayed <= FEW or widenings == WIDENINGS:
            break
        wider = solve(solution.equation.problem.starting_from(_wider_start(start, paths)))
        if not _agrees(wider, solution):
            break
        solution = wider
    if t == math.inf:
        raise InputError(
            f"t: there is no long-run law, for by t = {paths.elapsed:.3g} the paths still spread "
            "or drift. Ask for the law at a time t"
        )
    raise InputError(
        f"t: by {t:g} the paths leave every region in which their policy was solved. Ask for an "
        "earlier time, or solve from a start that covers where they go"
    )


def _agrees(wider: Solution, solution: Solution) -> bool:
    """Whether its V has the same shape where both were solved. A vast region may blur that part."""
    x = solution.problem.domain.sample(SCOUTS).to(solution.precision)
    new, old = (one.value_in_users_terms(0 * x[:, 0], x) for one in (wider, solution))
    return not (new - old).std() > OTHER_SHAPE * old.std() + ROUNDING * old.abs().mean()


def _wider_start(start: Start, paths: Simulation) -> Tensor:
    """States at the start, and others on the way from there to the paths that strayed."""
    assert paths.box is not None
    domain, first = paths.task.domain, start(SCOUTS).double()
    strays = paths.strays.double().nan_to_num().clamp(*paths.box.widened(MOST_WIDENING))
    strays = strays[torch.randint(len(strays), (SCOUTS,))]
    x = domain.snap(torch.cat([first, first.lerp(strays, uniform(SCOUTS, 1).sqrt())]))
    return x[domain.contains(x)]
