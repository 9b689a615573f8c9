"""What a path costs on its way to the horizon, where nothing is decided on that way."""

import math

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Equation
from mdtorch.simulation.paths import walk
from mdtorch.support import seeded

STEP_COUNTS = 1, 2, 4, 8, 16, 32
REFINED = 0.2  # The share of the paths that also take shorter steps.
PILOT = 512
CACHE = 2**16  # The numbers in the states of a chunk.
FEWEST_ROWS = 256
# By how much a path's cost may change with steps half as long. Extrapolation squares that error.
STEP_ERROR = 0.025


def costs_to_come(equation: Equation, t: Tensor, x: Tensor, steps: int) -> Tensor:
    """A sample of V at each point, from a pair of paths with opposite noise."""
    rows = max(FEWEST_ROWS, CACHE // x.shape[1])
    chunks = zip(t.split(rows), x.split(rows), strict=True)
    return torch.cat([_extrapolated(equation, *chunk, steps) for chunk in chunks])


@seeded(0)
def steps_for_costs(equation: Equation) -> int:
    """The fewest steps with which `costs_to_come` is accurate from the start."""
    x = equation.problem.sample_start(PILOT)
    for steps in STEP_COUNTS:
        coarse, fine = _at_two_step_sizes(equation, torch.zeros_like(x[:, 0]), x, steps)
        if (fine - coarse).abs().mean() <= STEP_ERROR * fine.abs().mean():
            break
    return steps


def _extrapolated(equation: Equation, t: Tensor, x: Tensor, steps: int) -> Tensor:
    """The costs of pairs, whose mean has lost the first order of Euler's error.

    A few pairs are run again in steps half as long. They carry the correction for all, as in
    multilevel Monte Carlo.
    """
    order = torch.randperm(len(x), device=x.device)
    refined, plain = order.tensor_split([math.ceil(len(x) * REFINED)])
    costs = torch.zeros_like(x[:, 0])
    coarse, fine = _at_two_step_sizes(equation, t[refined], x[refined], steps)
    costs[refined] = coarse + 2 * (fine - coarse) * len(x) / len(refined)
    if len(plain):
        costs[plain] = _mean_of_pairs(equation, t[plain], x[plain], steps)
    return costs


def _at_two_step_sizes(equation: Equation, t: Tensor, x: Tensor, steps: int) -> list[Tensor]:
    """The costs in so many steps and in twice as many, with the same noise."""
    with_one_noise = seeded(int(torch.randint(2**31, ())))(_mean_of_pairs)
    return [with_one_noise(equation, t, x, 2 * steps, stride) for stride in (2, 1)]


def _mean_of_pairs(equation: Equation, t: Tensor, x: Tensor, steps: int, stride: int = 1) -> Tensor:
    problem = equation.problem
    shares = torch.linspace(0, 1, steps + 1).to(t)[:, None]
    times = (t + shares * (problem.horizon - t)).repeat(1, 2)

    def idle(t: Tensor, x: Tensor) -> Choice:
        return problem.reference(t, x).expand(len(x))

    total = x.new_zeros(2 * len(x))
    pairs = x.repeat(2, 1)
    for step in walk(equation, idle, pairs, times, copies=2, antithetic=True, stride=stride):
        total.index_add_(0, step.rows, step.cost)
    return total.view(2, -1).mean(0)
