"""A second opinion on the regret, from a fresh solve that stands in for the optimum."""

import warnings
from typing import NamedTuple

import torch

from mdtorch import api
from mdtorch.errors import DivergedError, InputError
from mdtorch.evaluation.accuracy import relative_regret
from mdtorch.evaluation.points import model_of
from mdtorch.evaluation.value import value_error
from mdtorch.solution import Solution

BRIEF = 25  # iterations that are enough to outdo a rough solution
LEAST_BLAME = 0.25  # a rival cannot vouch for a solution that is much better than itself


class Opinion(NamedTuple):
    regret: float
    blame: float  # the solution's share of the gap: near 1 if the rival is far better


def find_rival(solution: Solution, iterations: int | None = None) -> Solution | None:
    """A solve of the same problem at the default settings, unless they fail or do not fit."""
    seed = int(torch.randint(2**62, ()))
    try:
        with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
            return api.solve(model_of(solution), seed=seed, iterations=iterations)
    except (DivergedError, InputError):
        return None


def second_opinion(solution: Solution, rival: Solution, own_error: float, n: int) -> Opinion:
    """Measure the policy against the rival's value. `own_error` is the solution's `value_error`.

    Two independent errors add up in the gap, and each counts by its square.
    """
    blame = own_error**2 / max(own_error**2 + value_error(rival, n) ** 2, 1e-60)
    blame = max(blame, LEAST_BLAME)
    return Opinion(blame * relative_regret(solution, rival.value_at, n), blame)
