"""What a path costs on its way to the horizon, where nothing is decided on that way."""

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Equation
from mdtorch.simulation.paths import walk
from mdtorch.support import seeded

STEP_COUNTS = 2, 4, 8, 16, 32, 64
PILOT = 512
# By how much a path's cost may change with steps twice as long. Extrapolation squares that error.
STEP_ERROR = 0.01


def costs_to_come(equation: Equation, t: Tensor, x: Tensor, steps: int) -> Tensor:
    """A sample of V at each point, from a pair of paths with opposite noise.

    The pair is run again in steps twice as long, which takes out the first order of Euler's error.
    """
    fine, coarse = _at_two_step_sizes(equation, t, x, steps)
    return 2 * fine - coarse


@seeded(0)
def steps_for_costs(equation: Equation) -> int:
    """The fewest steps with which `costs_to_come` is accurate from the start."""
    x = equation.problem.sample_start(PILOT)
    for steps in STEP_COUNTS:
        fine, coarse = _at_two_step_sizes(equation, torch.zeros_like(x[:, 0]), x, steps)
        if (fine - coarse).abs().mean() <= STEP_ERROR * fine.abs().mean():
            break
    return steps


def _at_two_step_sizes(equation: Equation, t: Tensor, x: Tensor, steps: int) -> list[Tensor]:
    problem = equation.problem
    shares = torch.linspace(0, 1, steps + 1).to(t)[:, None]
    times = (t + shares * (problem.horizon - t)).repeat(1, 2)
    key = int(torch.randint(2**31, ()))

    def idle(t: Tensor, x: Tensor) -> Choice:
        return problem.reference(t, x).expand(len(x))

    @seeded(key)
    def mean_cost(stride: int) -> Tensor:
        total = x.new_zeros(2 * len(x))
        pairs = x.repeat(2, 1)
        for step in walk(equation, idle, pairs, times, copies=2, antithetic=True, stride=stride):
            total.index_add_(0, step.rows, step.cost)
        return total.view(2, -1).mean(0)

    return [mean_cost(stride=1), mean_cost(stride=2)]
