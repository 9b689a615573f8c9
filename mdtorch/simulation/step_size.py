"""How long Euler's steps may be: a CFL condition beforehand, and their overshoot afterwards."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.problem import Problem
from mdtorch.simulation.paths import Policy, walk
from mdtorch.simulation.step import Step
from mdtorch.simulation.stepper import euler_step, jump_step
from mdtorch.simulation.times import time_grid
from mdtorch.support import caps, seeded

TRIAL_STEPS, REFINEMENTS = 24, (1, 2, 4, 8, 16, 32, 64)
CHATTER = 8  # a policy that jumps overshoots at any step, but stays bounded
MIXING_STEPS = 100
LEAST_STEPS, MOST_STEPS = 100, 1600  # of paths that a user sees


def step_rates(problem: Problem, x: Tensor, drift: Tensor, sigma: Tensor, reach: float) -> Tensor:
    """One over the step (n, d) in which each coordinate moves by `reach` of the domain's radius."""
    lengths = reach * problem.domain.chart.lengths(x)
    return drift.abs() / lengths + problem.variances(sigma) / (2 * lengths.square())


def jump_rates(problem: Problem, at: Sequence[Tensor]) -> Tensor:
    """One over the step (n,) in which the most frequent kind of jump comes about once."""
    return torch.stack([0 * at[0], *(jump.rate(*at) for jump in problem.jumps)]).amax(0)


def overshoot(
    problem: Problem, x: Tensor, drift: Tensor, dt: Tensor, push: Tensor, weight: Tensor
) -> Tensor:
    """The weighted lengths of what is undone of some steps, and of the steps themselves.

    A step is undone by the change in the drift that it causes, or by a reflection. `x` and
    `drift` are of shape (2, n, d), before and after.
    """
    radii, travel = problem.domain.chart.lengths(x[1]), drift * dt[:, None]
    undone = (travel[1] - travel[0]).abs() + push.abs().minimum(travel[0].abs())
    lengths = (torch.stack([undone, x[1] - x[0]]) / radii).norm(dim=2)
    return (lengths + lengths.new_tensor([[0.0], [0.03]])) @ weight


class Trial(NamedTuple):
    """Paths from the start, in `refinement` times the usual number of steps."""

    refinement: int
    steps: list[Step]


@seeded(0)
def trial_steps(equation: Equation, policy: Policy, steps: int, paths: int) -> list[Step]:
    """Every policy gets the same starts and noise."""
    x = equation.problem.sample_start(paths)
    return list(walk(equation, policy, x, time_grid(equation, x.new_zeros(1), steps)))


def refinement(equation: Equation, policy: Policy, steps: int) -> int:
    return trial(equation, policy, steps).refinement


def trial(equation: Equation, policy: Policy, steps: int = TRIAL_STEPS, paths: int = 64) -> Trial:
    """In so many times more than `steps` that Euler's do not overshoot.

    That is more than once over a horizon that is long beside the system's own time.
    """
    centre, radii = equation.problem.frame()
    for factor in REFINEMENTS:
        taken_steps = trial_steps(equation, policy, factor * steps, paths)
        stable = ((taken_steps[-1].x - centre).abs() < 3 * radii).all(1).double().mean() > 0.5
        if _undone(equation.problem, taken_steps) <= 0.6 or (factor >= CHATTER and stable):
            break
    return Trial(factor, taken_steps)


def accurate_steps(
    equation: Equation, policy: Policy, x: Tensor, span: tuple[float, float], undone: float
) -> int:
    """Equal steps of which about this share is undone, which is also about their relative bias."""
    steps = LEAST_STEPS
    while steps < MOST_STEPS:
        times = torch.linspace(*span, steps + 1, dtype=torch.float64)[:, None]
        share = _undone(equation.problem, list(walk(equation, policy, x[:64], times)))
        if share < 0.3:
            return min(max(round(steps * share / undone), LEAST_STEPS), MOST_STEPS)
        steps *= 4
    return MOST_STEPS


def _undone(problem: Problem, steps: list[Step]) -> float:
    sums = torch.tensor([0.0, 1e-30])
    for step, after in pairwise(steps):
        kept = torch.isin(step.rows, after.rows)
        states = torch.stack([step.x[kept], after.x])
        drifts = torch.stack([step.under.drift[kept], after.under.drift])
        sums += overshoot(problem, states, drifts, step.dt[kept], step.push[kept], after.duration)
    # Rates are held over a step, so it has to hold few jumps.
    duration = torch.cat([one.duration for one in steps])
    crowding = torch.cat([one.intensity for one in steps]) @ duration / duration.sum()
    # A path is looked at once a step, and acting that much too late costs its square.
    acting = torch.cat([one.moved for one in steps]).to(duration)
    late = (acting @ duration / duration.sum()).square() / 2
    return max(float(sums[0] / sums[1]), float(crowding.nan_to_num()) / 6, float(late.nan_to_num()))


@seeded(0)
def final_states(equation: Equation, policy: Policy) -> Tensor:
    """Where some paths from the start have got to, long after they have forgotten it."""
    grid = time_grid(equation, torch.zeros(1), 64 * refinement(equation, policy, 64), graded=False)
    x = equation.problem.sample_start(64)
    for _ in range(3):
        x = list(walk(equation, policy, x, grid))[-1].x
    return x


@seeded(0)
def mixing_time(equation: Equation, policy: Policy) -> Tensor:
    """The time in which the slowest coordinate loses most of its covariance with its start."""
    problem = equation.problem
    chart, x = problem.domain.chart, problem.domain.sample_all_depths(1024)
    first, t, clock = chart.to_unit(x), 0 * x[:, 0], x.new_zeros(())
    first, usual = first - first.mean(0), equation.typical_time
    for _round in caps.rounds("the mixing time", MIXING_STEPS):
        drift, _, _, sigma = equation.coefficients(t, x, choice := policy(t, x))
        at = t, x, problem.actions.action(choice.primal)
        rate = step_rates(problem, x, drift, sigma, reach=0.1).nan_to_num()
        dt = t + 1 / (
            (rate + jump_rates(problem, at)[:, None]).quantile(0.75, dim=0).max() + 1 / usual
        )
        after = jump_step(problem, at, euler_step(problem, x, drift, sigma, dt).after, dt).after
        x, clock = torch.where(chart.to_unit(after).abs() < 3, after, x), clock + dt[0]
        if ((first * chart.to_unit(x)).mean(0) < first.var(0) / 4).all():
            break
    return clock
