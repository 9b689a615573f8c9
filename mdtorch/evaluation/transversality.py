"""Whether the discounted V dies out along the paths. If not, it is no cost that a policy has."""

from itertools import takewhile

import torch
from torch import Tensor

from mdtorch.simulation import Step, Trial
from mdtorch.solution import Solution

# The paths have to stay in the truncated domain for so many steps and discount times, to tell.
LEAST_STEPS = 8
LEAST_DURATION = 1.0
MODERATE = 0.3  # An error of V at which its sign can still be trusted.
OPPOSED = 0.9  # The share of the costs that may have the opposite sign to V.


def seems_infinite(solution: Solution, paths: Trial, error: float, *, ok: bool) -> bool:
    """Whether the problem seems to have no finite value.

    The discounted V changes by minus the costs, so it grows if those have the opposite sign. That
    shows in a V whose `error` is moderate. Any other is not `ok`, and then it shows in costs that
    steadily outgrow the discount.
    """
    if not solution.problem.stationary or solution.problem.domain.bounded:
        return False

    def most_are_inside(step: Step) -> bool:
        return not step.closing and 2 * int(solution.covers(step.x).sum()) > len(paths.steps[0].x)

    steps = list(takewhile(most_are_inside, paths.steps))
    lengths = torch.tensor([float(step.dt[0]) for step in steps])
    discount_times = lengths.sum() * solution.equation.traits.discount
    if len(steps) < LEAST_STEPS or discount_times < LEAST_DURATION:
        return False
    if error < MODERATE and _costs_oppose_the_value(solution, steps):
        return True
    return not ok and _costs_keep_growing(steps, lengths)


def _costs_oppose_the_value(solution: Solution, steps: list[Step]) -> bool:
    t = torch.cat([step.t for step in steps])
    x = torch.cat([step.x for step in steps])
    costs = torch.cat([step.cost for step in steps])
    return bool(-(solution._value_at(t, x).sign() * costs).sum() > OPPOSED * costs.abs().sum())


def _costs_keep_growing(steps: list[Step], lengths: Tensor) -> bool:
    """Whether the discounted costs grow all through the second half, and hardly slow down."""
    rates = torch.stack([step.cost.abs().sum() for step in steps]) / lengths
    growth = rates[len(steps) // 2 :: len(steps) // LEAST_STEPS].log().diff()
    return bool(0 < growth.min() >= growth[0] / 2)
