"""An estimate of a solution's error that needs no reference."""

import torch

from mdtorch import checks
from mdtorch.evaluation.defect import defect
from mdtorch.evaluation.held import estimate_held
from mdtorch.evaluation.points import model_of, squared_mean, weighted_points
from mdtorch.evaluation.regret import estimate_regret
from mdtorch.problem import Problem
from mdtorch.randomness import seeded
from mdtorch.solution import Solution

STEPS = 40
REPEATS = 4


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
        return {"value": _value_error(solution, n), "regret": estimate_regret(solution, n)}


@torch.no_grad()
def estimate_value_error(solution: Solution) -> float:
    """The `value` of `estimate_error`, without the cost of its `regret`."""
    if solution.hold is not None:
        return estimate_error(solution)["value"]
    with seeded(0):
        return _value_error(solution, _affordable(model_of(solution)))


def _affordable(problem: Problem) -> int:
    """As many points as take a few seconds."""
    actions = problem.actions
    work = max(problem.domain.dim / 8, actions.size / 200, actions.effort / 4, 1)
    return max(128, int(1024 / work))


def _value_error(solution: Solution, n: int) -> float:
    t, x, weights = weighted_points(solution.problem, solution.value_at, n)
    samples = defect(solution, solution.choice_at, t.repeat(REPEATS), x.repeat(REPEATS, 1), STEPS)
    size = (weights * solution.value_at(t, x).square()).mean().clamp(min=1e-60)
    return float((squared_mean(samples.view(REPEATS, n) * weights.sqrt()) / size).sqrt())
