"""A second opinion on the regret, from an independent solve that stands in for the optimum."""

from typing import NamedTuple

import torch

from mdtorch.evaluation.accuracy import relative_regret
from mdtorch.evaluation.value import value_error
from mdtorch.solution import Solution


class Opinion(NamedTuple):
    regret: float
    blame: float  # the solution's share of the gap: near 1 if the rival is far better


def second_opinion(solution: Solution, own_error: float, n: int) -> Opinion | None:
    """Measure the policy against a rival's value. `own_error` is the solution's `value_error`.

    Two independent errors add up in the gap, and each counts by its square.
    """
    rival = solution.rival(seed=int(torch.randint(2**62, ())))
    if rival is None:
        return None
    blame = own_error**2 / max(own_error**2 + value_error(rival, n) ** 2, 1e-60)
    return Opinion(blame * relative_regret(solution, rival.value_at, n), blame)
