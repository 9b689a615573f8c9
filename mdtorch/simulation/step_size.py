"""How long Euler's steps may be: a CFL condition beforehand, and their overshoot afterwards."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation import Equation, Policy
from mdtorch.problem import Problem
from mdtorch.problem.events import Events
from mdtorch.simulation.paths import walk
from mdtorch.simulation.step import Step
from mdtorch.simulation.times import time_grid
from mdtorch.support import seeded

TRIAL_STEPS = 24
TRIAL_PATHS = 64
REFINEMENTS = 1, 2, 4, 8, 16, 32, 64
# The share of a step that may be undone: for paths to stay stable, and for that share to fall in
# proportion to the step.
STABLE_OVERSHOOT = 0.6
LINEAR_OVERSHOOT = 0.3
# A discontinuous policy overshoots at any step but stays bounded, so from this refinement on it is
# enough that its paths do.
CHATTER = 8
RESTING_STEP = 0.03  # In radii, added to each step's length so that paths at rest count as fine.
JUMPS_IN_A_STEP = 6  # So many are as coarse as a step that is wholly undone.
# For paths that a user sees: enough to draw, and few enough to wait for.
LEAST_STEPS = 100
MOST_STEPS = 1600


class Trial(NamedTuple):
    """Paths from the start, in `refinement` times the usual number of steps."""

    refinement: int
    steps: list[Step]


def step_rates(problem: Problem, x: Tensor, drift: Tensor, sigma: Tensor, reach: float) -> Tensor:
    """One over the step (n, d) in which each coordinate moves by `reach` of the domain's radius."""
    lengths = reach * problem.domain.chart.lengths(x)
    return drift.abs() / lengths + problem.variances(sigma) / (2 * lengths.square())


def jump_rates(problem: Problem, at: Sequence[Tensor]) -> Tensor:
    """One over the step (n,) in which the most frequent kind of jump comes about once."""
    return torch.stack([0 * at[0], *(jump.rate(*at) for jump in problem.jumps)]).amax(0)


def overshoot(
    problem: Problem, x: Tensor, drift: Tensor, dt: Tensor, reflection: Tensor, weight: Tensor
) -> Tensor:
    """Two weighted sums: the lengths of what is undone of some steps, and those of the steps.

    A step is undone by the change in the drift that it causes, or by a reflection. `x` and
    `drift` are of shape (2, n, d), before and after.
    """
    travel = drift * dt[:, None]
    undone = (travel[1] - travel[0]).abs() + reflection.abs().minimum(travel[0].abs())
    radii = problem.domain.chart.lengths(x[1])
    lengths = (torch.stack([undone, x[1] - x[0]]) / radii).norm(dim=2)
    return (lengths + lengths.new_tensor([[0.0], [RESTING_STEP]])) @ weight


def refinement(equation: Equation, policy: Policy, steps: int) -> int:
    """By how much to multiply a number of `steps` for Euler's to be stable."""
    return trial(_between_dates(equation), policy, steps).refinement


def trial(
    equation: Equation, policy: Policy, steps: int = TRIAL_STEPS, paths: int = TRIAL_PATHS
) -> Trial:
    """Paths from the start, in the least multiple of `steps` that does not overshoot.

    That is more than once where the horizon is long beside the system's own time.
    """
    if equation.problem.calendar:
        factor = refinement(equation, policy, steps)
        return Trial(factor, trial_steps(equation, policy, factor * steps, paths))

    centre, radii = equation.problem.frame()
    least = 1.0
    for factor in REFINEMENTS:
        if factor < min(least, CHATTER):
            continue
        taken = trial_steps(equation, policy, factor * steps, paths)
        least = factor * _crowding(taken) / STABLE_OVERSHOOT  # That falls in step with dt.
        ends_near = ((taken[-1].x - centre).abs() < 3 * radii).all(1)
        only_chatters = factor >= CHATTER and ends_near.double().mean() > 0.5
        if _coarseness(equation.problem, taken) <= STABLE_OVERSHOOT or only_chatters:
            break
    return Trial(factor, taken)


@seeded(0)
def trial_steps(equation: Equation, policy: Policy, steps: int, paths: int) -> list[Step]:
    """The steps of some paths from the start. Every policy gets the same starts and noise."""
    x = equation.problem.sample_start(paths)
    return list(walk(equation, policy, x, time_grid(equation, x.new_zeros(1), steps)))


def accurate_steps(
    equation: Equation, policy: Policy, x: Tensor, span: tuple[float, float], bias: float
) -> int:
    """The number of equal steps over a `span` of time that has about this relative `bias`."""
    equation = _between_dates(equation)
    steps = LEAST_STEPS
    while steps < MOST_STEPS:
        times = torch.linspace(*span, steps + 1, dtype=torch.float64)[:, None]
        taken = list(walk(equation, policy, x[:TRIAL_PATHS], times))
        coarseness = _coarseness(equation.problem, taken)
        if coarseness < LINEAR_OVERSHOOT:
            return min(max(round(steps * coarseness / bias), LEAST_STEPS), MOST_STEPS)
        steps *= 4
    return MOST_STEPS


def _between_dates(equation: Equation) -> Equation:
    """The equation without its dates, which have no say in how long a step may be."""
    problem = equation.problem
    return (
        replace(equation, problem=problem.with_events(Events())) if problem.calendar else equation
    )


def _coarseness(problem: Problem, steps: list[Step]) -> float:
    """The largest of three relative errors that come of these steps being too long."""
    # A path is looked at once a step, and acting that much too late costs its square.
    lateness = _mean_over_time(steps, [step.moved for step in steps]) ** 2 / 2
    return max(_share_undone(problem, steps), _crowding(steps), lateness)


def _crowding(steps: list[Step]) -> float:
    """The error of holding the jumps' intensities over a step."""
    return _mean_over_time(steps, [step.jump_count for step in steps]) / JUMPS_IN_A_STEP


def _mean_over_time(steps: list[Step], values: list[Tensor]) -> float:
    duration = torch.cat([step.duration for step in steps])
    return float((torch.cat(values).to(duration) @ duration / duration.sum()).nan_to_num())


def _share_undone(problem: Problem, steps: list[Step]) -> float:
    sums = torch.tensor([0.0, 1e-30])
    for step, later in pairwise(steps):
        kept = torch.isin(step.rows, later.rows)
        states = torch.stack([step.x[kept], later.x])
        drifts = torch.stack([step.linear.drift[kept], later.linear.drift])
        reflection = step.reflection[kept]
        sums += overshoot(problem, states, drifts, step.dt[kept], reflection, later.duration)
    undone, taken = sums
    return float(undone / taken)
