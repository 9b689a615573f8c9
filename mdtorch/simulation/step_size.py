"""How long Euler's steps may be."""

from itertools import pairwise

import torch
from torch import Tensor

from mdtorch.equation.hjb import Equation
from mdtorch.simulation.paths import Policy, time_grid, walk
from mdtorch.simulation.stepper import euler_step
from mdtorch.support import caps
from mdtorch.support.randomness import seeded

MOST_REFINEMENT = 8
MIXING_STEPS = 100


@seeded(0)
def refinement(equation: Equation, policy: Policy, steps: int) -> int:
    """How many times more than `steps` it takes for Euler's steps not to overshoot.

    That is more than once over a horizon that is long beside the system's own time.
    """
    problem = equation.problem
    x, factor = problem.sample_start(64), 1
    while factor < MOST_REFINEMENT:
        grid, miss, stride = time_grid(equation, x.new_zeros(1), factor * steps), 0.0, 0.0
        for step, following in pairwise(walk(equation, policy, x, grid)):
            kept, weight = torch.isin(step.rows, following.rows), following.duration
            radii = problem.domain.chart.lengths(following.x)
            turn = (following.under.drift - step.under.drift[kept]) * step.dt[kept, None]
            bounce = (
                step.push[kept].abs().minimum((step.under.drift * step.dt[:, None])[kept].abs())
            )
            miss += float(weight @ ((turn.abs() + bounce) / radii).norm(dim=1))
            stride += float(weight @ (((following.x - step.x[kept]) / radii).norm(dim=1) + 0.03))
        if not miss > 0.6 * stride:
            break
        factor *= 2
    return factor


@seeded(0)
def mixing_time(equation: Equation, policy: Policy) -> Tensor:
    """The time in which the slowest coordinate loses most of its covariance with its start."""
    problem = equation.problem
    chart, x = problem.domain.chart, problem.domain.sample_all_depths(1024)
    first, t, clock = chart.to_unit(x), 0 * x[:, 0], x.new_zeros(())
    first, usual = first - first.mean(0), equation.typical_time
    for _ in caps.rounds("the mixing time", MIXING_STEPS):
        (drift, _, _, sigma), radii = equation.coefficients(t, x, policy(t, x)), chart.lengths(x)
        rate = (drift / radii).abs() / 0.1 + sigma.square().sum(2) / radii.square() / 0.02
        dt = t + 1 / (rate.nan_to_num().quantile(0.75, dim=0).max() + 1 / usual)
        after = euler_step(problem, x, drift, sigma, dt).after
        x, clock = torch.where(chart.to_unit(after).abs() < 3, after, x), clock + dt[0]
        if ((first * chart.to_unit(x)).mean(0) < first.var(0) / 4).all():
            break
    return clock
