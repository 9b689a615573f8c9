"""A problem with a known answer, and the distance of a solution from it."""

from collections.abc import Callable
from typing import NamedTuple

import torch

import mdtorch as md
from mdtorch.support.randomness import seeded


class Case(NamedTuple):
    """`value(t, x)` is the optimum, and `drift(slope)` the best drift where that has this slope."""

    problem: md.Problem
    value: Callable
    drift: Callable = torch.neg


def score(case, solution, n=4000):
    """The value's relative L² error and the drift's relative L¹ error, on the start's region."""
    problem = case.problem
    with seeded(1):
        t, x = problem.sample_times(n), problem.sample_start(n)
    value, shifts = case.value(t, x), 1e-5 * torch.eye(x.shape[1], dtype=x.dtype)
    slope = torch.stack([case.value(t, x + h) - case.value(t, x - h) for h in shifts], 1) / 2e-5
    best, drift = case.drift(slope), problem.drift(t, x, solution.action(t, x))
    return {
        "value": float((solution.value(t, x) - value).norm() / value.norm()),
        "action": float((drift - best).norm(dim=1).mean() / best.norm(dim=1).mean()),
    }
