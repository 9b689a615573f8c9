"""An estimate of a solution's error that needs no reference."""

import torch

from mdtorch.evaluation.held import estimate_held
from mdtorch.evaluation.points import model_of
from mdtorch.evaluation.regret import estimate_regret
from mdtorch.evaluation.value import value_error
from mdtorch.problem import Problem
from mdtorch.solution import Solution
from mdtorch.support import checks
from mdtorch.support.randomness import seeded


@torch.no_grad()
def estimate_error(
    solution: Solution, points: int | None = None, seed: int = 0
) -> dict[str, float]:
    """Estimate two errors. More `points` give less sampling noise.

    Returns:
        value: the relative L² distance from V to the true cost of its policy.
        regret: the policy's mean cost above the optimum at the start, relative to the value there.
    """
    problem = model_of(solution)
    n = checks.integer("points", _affordable(problem) if points is None else points, at_least=16)
    with seeded(seed):
        if solution.hold is not None:
            return estimate_held(solution, n // 2)
        return {"value": value_error(solution, n), "regret": estimate_regret(solution, n)}


@torch.no_grad()
def estimate_value_error(solution: Solution) -> float:
    """The `value` of `estimate_error`, without the cost of its `regret`."""
    n = _affordable(model_of(solution))
    with seeded(0):
        if solution.hold is not None:
            return estimate_held(solution, n // 2)["value"]
        return value_error(solution, n)


def _affordable(problem: Problem) -> int:
    """As many points as take a few seconds."""
    actions = problem.actions
    work = max(problem.domain.dim / 8, actions.size / 200, actions.effort / 4, 1)
    return max(128, int(1024 / work))
