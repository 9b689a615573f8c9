"""The points on which solutions are judged."""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.problem import Problem, Task
from mdtorch.solution import Solution
from mdtorch.support import ValueFunction, uniform

CANDIDATES = 16  # For each point that is kept, when those with a large V are favoured.
LEAST_LOCAL_SIZE = 20  # V counts as no smaller than one part in so many of its overall size.


class Weighted(NamedTuple):
    """Points whose weighted mean is that of the law from which they were drawn."""

    t: Tensor
    x: Tensor
    weights: Tensor


def sample_states(task: Task, n: int) -> Tensor:
    """States over the domain, or from the start if the domain has no bound.

    They are uniform in up to three dimensions. Above that, uniform ones would all hug the boundary.
    """
    if isinstance(task, Problem) and not task.domain.bounded:
        return task.sample_start(n)
    return task.domain.sample(n) if task.domain.dim <= 3 else task.domain.sample_all_depths(n)


def sample_points(task: Task, n: int) -> tuple[Tensor, Tensor]:
    """Times and states over the whole problem, or its start if it names one."""
    if isinstance(task, Problem) and task.start is not None:
        return 0 * task.sample_times(n), task.sample_start(n)
    return task.sample_times(n), sample_states(task, n)


def weighted_starts(problem: Problem, value: ValueFunction, n: int) -> Weighted:
    """`n` points for a mean over the start, which rare costly states can rule."""
    count = CANDIDATES * n
    x = sample_states(problem, count) if problem.start is None else problem.sample_start(count)
    return favour_large(value, x.new_zeros(len(x)), x, n, power=1)


def favour_large(value: ValueFunction, t: Tensor, x: Tensor, n: int, power: int = 2) -> Weighted:
    """`n` of the points, for a mean of something that grows like |V| ** power."""
    promise = value(t, x).to(t).abs() ** power
    chosen, weights = resample(torch.ones_like(t) / len(t), promise, n)
    return Weighted(t[chosen], x[chosen], weights)


def resample(mass: Tensor, promise: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Indices i and weights w such that the mean of w · f[i] estimates Σ mass · f.

    Two thirds of the draws follow `promise`, a guess at |f|. The rest cover for a wrong guess.
    """
    typical = mass @ promise / mass.sum()
    favour = 1 + 2 * (promise / typical).nan_to_num(posinf=0)
    odds = (mass * favour).cumsum(0)
    stratified = (torch.arange(n) + uniform(n)) * (odds[-1] / n)
    chosen = torch.searchsorted(odds, stratified).clamp(max=len(odds) - 1)
    return chosen, odds[-1] / favour[chosen]


def local_sizes(values: Tensor, weights: Tensor, overall: Tensor) -> Tensor:
    """|V| at some weighted points. Where V passes through zero, a typical V stands in for it."""
    unweighted, _ = resample(weights, torch.ones_like(weights), len(values))
    typical = values[unweighted].abs().median()
    return values.abs().maximum(typical).maximum(overall / LEAST_LOCAL_SIZE)


def typical_at_least(sizes: Tensor) -> Tensor:
    """A local size that does not vanish where the quantity happens to cross zero."""
    return sizes + sizes.median()


def model_of(solution: Solution) -> Problem:
    """The `Problem` that it solves. It refuses the solution of a bare simulator."""
    return solution.equation.problem


def relative(error: Tensor, truth: Tensor) -> float:
    """The relative L² error."""
    return float(error.norm() / truth.norm().clamp(min=torch.finfo(truth.dtype).tiny))
