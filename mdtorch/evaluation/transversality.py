"""Whether the discounted V dies out along the paths. If not, it is no cost that a policy has."""

from itertools import takewhile

import torch

from mdtorch.simulation import Step, Trial
from mdtorch.solution import Solution

LEAST_DURATION = 1.0  # over the discount, in which to tell
MODERATE = 0.3
OPPOSED = 0.9  # the share of the costs that may have the opposite sign to V


def seems_infinite(solution: Solution, paths: Trial, error: float, ok: bool) -> bool:
    """The discounted V changes by minus the costs, so it grows if they have the opposite sign.

    That shows in a V whose `error` is moderate. Any other is not `ok`, and then it shows in costs
    that steadily outgrow the discount.
    """
    if not solution.problem.stationary or solution.problem.domain.bounded:
        return False

    def inside(step: Step) -> bool:
        return not step.closing and 2 * int(solution.covers(step.x).sum()) > len(paths.steps[0].x)

    steps = list(takewhile(inside, paths.steps))
    spans = torch.tensor([float(step.dt[0]) for step in steps])
    if len(steps) < 8 or spans.sum() * solution.equation.traits.discount < LEAST_DURATION:
        return False
    t, x, costs = map(torch.cat, zip(*((one.t, one.x, one.cost) for one in steps), strict=True))
    opposed = -(solution._value_at(t, x).sign() * costs).sum() > OPPOSED * costs.abs().sum()
    rates = torch.stack([step.cost.abs().sum() for step in steps]) / spans
    growth = rates[len(steps) // 2 :: len(steps) // 8].log().diff()
    return bool((opposed and error < MODERATE) or (not ok and 0 < growth.min() >= growth[0] / 2))
