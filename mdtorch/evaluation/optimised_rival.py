"""Optimised paths from some starts, as a rival to the policy that owes nothing to its V."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.preparation import iterative_lqr, routes
from mdtorch.preparation.coupling import is_coupled
from mdtorch.preparation.iterative_lqr import Controller, Paths, follow
from mdtorch.preparation.optimal_paths import can_optimise, is_noise_weak, times_for
from mdtorch.solution import Solution
from mdtorch.support import seeded

WORK = 2**13  # The starts, times the square of the coordinates, within the next two limits.
FEWEST_STARTS, MOST_STARTS = 8, 32
MOST_COORDINATES = 128  # Of the state and the action. A round's work grows as their cube.
REPEATS = 4  # The paths from each start that choose the better of the two, and those that judge it.
RUNAWAY = 30.0  # In mean costs: the most that a path of the policy's counts for.
RESTING = 0.05  # Of a path's greatest speed.


class Challenge(NamedTuple):
    """What the rival shows.

    Attributes:
        saving: what it saves from its few starts, relative to its cost. Their regret is no less.
        at_rest: the relative error of the action where the paths have nearly come to rest.
    """

    saving: float
    at_rest: float


@torch.no_grad()
@seeded(0)
def challenge(solution: Solution, defect: float = math.inf) -> Challenge | None:
    """What they show, or None unless the problem is a coupled one of steering a drift.

    The `defect` is the most by which the policy may cost more than V says, relative to V.
    """
    equation = solution.equation
    problem = equation.problem
    coordinates = problem.domain.dim + problem.actions.size
    if problem.jumps or coordinates > MOST_COORDINATES:
        return None
    if not (can_optimise(equation) and is_coupled(equation)):
        return None

    own = routes.controller_of(equation, solution.choice_at)
    n = min(max(WORK // coordinates**2, FEWEST_STARTS), MOST_STARTS)
    x = problem.sample_start(n).double()
    times = times_for(equation, x)
    tries = [
        follow(equation, own, times, x),
        follow(equation, routes.controller_of(equation, problem.reference), times, x),
        routes.under_random_controls(equation, times, x),
    ]
    optimised = iterative_lqr.optimise(equation, Paths.together(tries), routes.ROUNDS)
    best = routes.refined(equation, optimised.best_among(len(tries)))
    best = best.among(best.cost[0].isfinite())
    if not best.cost.numel():
        return None
    at_rest = _error_at_rest(equation, own, best) if is_noise_weak(equation, best) else 0.0
    claimed = solution.height_at(best.t[0], best.x[0])
    most = claimed + min(defect, 1e30) * claimed.square().mean().sqrt()
    return Challenge(_saving(equation, own, best, most), at_rest)


def _saving(equation: Equation, own: Controller, best: Paths, most: Tensor) -> float:
    """What is saved by keeping to the path, from those starts where that is better.

    Both meet the same noise, and two standard errors are taken off. A strong policy may be unstable
    in these steps, so its mean cost from each start counts up to the `most` that it can be.
    """
    planned = Paths.together([best] * 2 * REPEATS)
    times = routes.halved(planned.t)
    before, after = (
        seeded(1)(follow)(equation, controller, times, planned.x[0], with_noise=True).cost[0]
        for controller in (own, routes.tracking(equation, planned))
    )
    size = after.abs().mean()
    before = before.clamp(max=RUNAWAY * size).view(2 * REPEATS, -1)
    before = before - (before.mean(0) - most).clamp(min=0)
    saved = (before - after.view_as(before)).nan_to_num(0, 0, 0)
    choosing, judging = saved.view(2, REPEATS, -1)
    judging = judging * (choosing.mean(0) > 0)
    noise = (judging.var(0).mean() / judging.numel()).sqrt()
    return float(((judging.mean() - 2 * noise) / size).nan_to_num(0, 0, 0).clamp(min=0))


def _error_at_rest(equation: Equation, own: Controller, best: Paths) -> float:
    """The action's error where the state hardly moves, relative to the actions on the way.

    It costs too little there to show in V, but it decides where the state comes to rest.
    """
    speeds = (best.x.diff(dim=0) / equation.problem.frame()[1]).norm(dim=2)
    is_late = speeds.cummax(0).values == speeds.amax(0)
    rests = is_late & (speeds < RESTING * speeds.amax(0))
    if not rests.any():
        return 0.0

    def midway(table: Tensor) -> Tensor:
        return table[:-1].lerp(table[1:], 0.5)[rests]

    errors = (own(0, midway(best.t), midway(best.x)) - best.a[rests]).norm(dim=1)
    size = best.a.square().sum(2).mean().sqrt()
    return float((errors.mean() / size).nan_to_num(0, 0, 0))
