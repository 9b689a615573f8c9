"""What a policy loses by acting too early or too late.

Its own paths show what it costs beyond V. They cannot show that waiting would have paid, so paths
that hesitate give a bound from below, as in the dual method for American options: V, plus the
complementarity residual on the way, plus the gap of stopping at the time that is best in hindsight.
They do not put off a push, which is made only where V itself says that waiting does not pay.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mdtorch.evaluation.defect import STEPS, Defect
from mdtorch.evaluation.points import Estimate, standard_error, weighted_starts
from mdtorch.simulation import path_length, visits
from mdtorch.support import seeded

CHANCE = 0.15  # that a path which hesitates acts in a step


def timing_regret(defect: Defect, n: int, steps: int = STEPS) -> Estimate:
    """The mean distance between the two at the start, relative to the value there."""
    t, x, weights = weighted_starts(defect.problem, defect.height, n)
    sample = seeded(int(torch.randint(2**31, ())))(partial(_beyond_value, defect, t, x, steps))
    upper, lower = sample(hesitating=True)
    if defect.problem.stoppable or defect.problem.impulses:
        upper = sample(hesitating=False)[0]
    sizes = (defect.height(t, x).to(x) + upper).abs()
    if defect.problem.average:
        sizes = 0 * t + abs(defect.average) * path_length(defect.equation)
    losses = weights * (upper - lower) / (weights * sizes).mean().clamp(min=1e-30)
    return Estimate.positive(float(losses.mean()), standard_error(losses))


def _beyond_value(
    defect: Defect, t: Tensor, x: Tensor, steps: int, hesitating: bool
) -> tuple[Tensor, Tensor]:
    """One sample from each point of the paths' cost and, if `hesitating`, of the bound; less V."""
    solution, equation, stoppable = defect.solution, defect.equation, defect.problem.stoppable
    assert equation.strategy is not None
    if hesitating:
        equation = replace(equation, strategy=replace(equation.strategy, chance=CHANCE))
    cost, bound, least = 0 * t, 0 * t, torch.full_like(t, torch.inf)
    walk = visits(equation, solution.choice_at, t, x, defect.refinement * steps, 1, solution.covers)
    for step, stay in walk:
        rate, at_once = defect.rates(step)[0], defect.shortfall(step)
        cost[step.rows] += rate.where(stay > 0, 0) * stay + at_once
        if not hesitating:
            continue
        gaps = equation.interventions.gaps(step.t, step.x, solution).to(x)
        rates = torch.cat([rate[:, None], equation.interventions.rate * gaps[:, stoppable:]], 1)
        if stoppable:
            stopped = bound[step.rows] + step.weight * gaps[:, 0]
            least[step.rows] = least[step.rows].minimum(stopped)
        bound[step.rows] += rates.amin(1).where(stay > 0, 0) * stay + at_once.clamp(max=0)
    return cost, bound.minimum(least)
