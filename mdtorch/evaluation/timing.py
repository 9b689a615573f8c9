"""What a policy loses by acting too early or too late.

Its own paths show what it costs beyond V. They cannot show that waiting would have paid, so paths
that hesitate give a bound from below, as in the dual method for American options: V, plus the
complementarity residual on the way, plus the gap of stopping at the time that is best in hindsight.
They do not put off a push, which is made only where V itself says that waiting does not pay.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.evaluation.defect import STEPS, Defect
from mdtorch.evaluation.points import Weighted, weighted_starts
from mdtorch.evaluation.uncertainty import Estimate
from mdtorch.simulation import Visit, path_length, visits
from mdtorch.support import seeded

CHANCE = 0.15  # That a path which hesitates acts in a step. It so sees several steps of waiting.


def timing_regret(defect: Defect, n: int, steps: int = STEPS) -> Estimate:
    """The policy's mean cost above that bound at `n` starts, relative to the value there."""
    t, x, weights = weighted_starts(defect.problem, defect.value, n)
    strategy = defect.equation.strategy
    assert strategy is not None
    hesitating = replace(defect.equation, strategy=replace(strategy, chance=CHANCE))
    key = int(torch.randint(2**31, ()))
    with seeded(key):
        cost, bound = _cost_and_bound(defect, _visits(defect, hesitating, t, x, steps), n)
    if defect.equation.options.instants:  # Otherwise those paths were the policy's own.
        with seeded(key):
            cost = _cost_beyond_value(defect, t, x, steps)
    return _relative(defect, Weighted(t, x, weights), cost, bound)


def timing_regret_of_pushes(defect: Defect) -> Estimate:
    """The same from the trial paths, which serve if there is nothing to hesitate over."""
    steps = defect.trial.steps
    t = steps[0].t
    known = ((step, step.duration * defect.solution.covers(step.x)) for step in steps)
    cost, bound = _cost_and_bound(defect, known, len(t))
    return _relative(defect, Weighted(t, steps[0].origin, torch.ones_like(t)), cost, bound)


def _relative(defect: Defect, starts: Weighted, cost: Tensor, bound: Tensor) -> Estimate:
    t, x, weights = starts
    sizes = (defect.value(t, x).to(x) + cost).abs()
    if defect.problem.average:
        sizes = 0 * t + abs(defect.average) * path_length(defect.equation)
    return Estimate.of_samples(weights * (cost - bound) / (weights * sizes).mean().clamp(min=1e-30))


def _cost_beyond_value(defect: Defect, t: Tensor, x: Tensor, steps: int) -> Tensor:
    """One sample from each point of the policy's cost, less V."""
    cost = 0 * t
    for step, time_spent in _visits(defect, defect.equation, t, x, steps):
        residual, _ = defect.both_residuals(step)
        cost[step.rows] += residual.where(time_spent > 0, 0) * time_spent + defect.sudden_miss(step)
    return cost


def _cost_and_bound(defect: Defect, paths: Iterable[Visit], n: int) -> tuple[Tensor, Tensor]:
    """The cost of each of `n` paths, and the bound that it gives, both less V."""
    options = defect.equation.options
    is_a_stop = options.ends_the_path

    cost = torch.zeros(n, dtype=torch.float64)
    if_never_stopped = torch.zeros_like(cost)
    if_best_stopped = torch.full_like(cost, torch.inf)
    for step, time_spent in paths:
        rows = step.rows
        residual, _ = defect.both_residuals(step)
        sudden = defect.sudden_miss(step)
        cost[rows] += residual.where(time_spent > 0, 0) * time_spent + sudden

        gaps = options.gaps(step.t, step.x, defect.solution).to(cost)
        for gap in gaps[:, is_a_stop].T:
            if_stopped_now = if_never_stopped[rows] + step.weight * gap
            if_best_stopped[rows] = if_best_stopped[rows].minimum(if_stopped_now)
        least = torch.cat([residual[:, None], options.rate * gaps[:, ~is_a_stop]], 1).amin(1)
        if_never_stopped[rows] += least.where(time_spent > 0, 0) * time_spent + sudden.clamp(max=0)
    return cost, if_never_stopped.minimum(if_best_stopped)


def _visits(
    defect: Defect, equation: Equation, t: Tensor, x: Tensor, steps: int
) -> Iterator[Visit]:
    solution = defect.solution
    steps *= defect.refinement
    return visits(equation, solution.choice_at, t, x, steps, allowed=solution.covers)
