"""How soon a policy's paths forget their start, and where they are then."""

import torch
from torch import Tensor

from mdtorch.equation import Equation, Policy
from mdtorch.simulation.paths import walk
from mdtorch.simulation.step_size import jump_rates, refinement, step_rates
from mdtorch.simulation.stepper import euler_step, jump_step
from mdtorch.simulation.times import time_grid
from mdtorch.support import caps, seeded

FINAL_PATHS = 64
FINAL_STEPS = 64
MIXING_PATHS = 1024  # They give a correlation to about 3%.
MOST_MIXING_STEPS = 100
STEP_REACH = 0.1  # Of the domain's radius.
FAST_PATHS = 0.75  # The step suits this quantile of the paths, so that a few cannot stall it.


@seeded(0)
def final_states(equation: Equation, policy: Policy) -> Tensor:
    """Where some paths from the start have got to, long after they have forgotten it."""
    steps = FINAL_STEPS * refinement(equation, policy, FINAL_STEPS)
    times = time_grid(equation, torch.zeros(1), steps, graded=False)
    x = equation.problem.sample_start(FINAL_PATHS)
    for _ in range(3):
        *_, closing = walk(equation, policy, x, times)
        x = closing.x
    return x


@seeded(0)
def mixing_time(equation: Equation, policy: Policy) -> Tensor:
    """The time in which every coordinate's correlation with its start falls below a quarter."""
    chart = equation.problem.domain.chart
    x = equation.problem.domain.sample_all_depths(MIXING_PATHS)
    first = chart.to_unit(x)
    first = first - first.mean(0)
    clock = x.new_zeros(())
    for _round in caps.rounds("the mixing time", MOST_MIXING_STEPS):
        after, dt = _common_step(equation, policy, x)
        x = torch.where(chart.to_unit(after).abs() < 3, after, x)
        clock = clock + dt
        covariances = (first * chart.to_unit(x)).mean(0)
        if (covariances < first.var(0) / 4).all():
            break
    return clock


def _common_step(equation: Equation, policy: Policy, x: Tensor) -> tuple[Tensor, Tensor]:
    """The states after one step that is equally long for all of them, and its length."""
    problem = equation.problem
    t = 0 * x[:, 0]
    choice = policy(t, x)
    linear = equation.local_part(t, x, choice)
    at = t, x, problem.actions.action(choice.primal)
    rates = step_rates(problem, x, linear.drift, linear.sigma, STEP_REACH).nan_to_num()
    rates = rates + jump_rates(problem, at)[:, None]
    dt = t + 1 / (rates.quantile(FAST_PATHS, dim=0).max() + 1 / equation.typical_time)
    after = euler_step(problem, x, linear.drift, linear.sigma, dt).after
    return jump_step(problem, at, after, dt).after, dt[0]
