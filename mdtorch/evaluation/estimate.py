"""An estimate of a solution's error that needs no reference."""

import torch

from mdtorch import checks
from mdtorch.evaluation.held import estimate_held
from mdtorch.evaluation.points import model_of
from mdtorch.evaluation.regret import estimate_regret
from mdtorch.evaluation.rival import BRIEF, find_rival, second_opinion
from mdtorch.evaluation.value import value_error
from mdtorch.problem import Problem
from mdtorch.randomness import seeded
from mdtorch.solution import Solution

# After so few iterations, or with so large an error, V is too rough to judge its own policy.
YOUNG, ROUGH = 20, 0.01
DECISIVE = 0.8  # the blame when a rival has half the solution's error
NEGLIGIBLE = 1e-5  # a regret that is not worth a second solve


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
        error = value_error(solution, n)
        return {"value": error, "regret": _regret(solution, error, n)}


@torch.no_grad()
def estimate_value_error(solution: Solution) -> float:
    """The `value` of `estimate_error`, without the cost of its `regret`."""
    n = _affordable(model_of(solution))
    with seeded(0):
        if solution.hold is not None:
            return estimate_held(solution, n // 2, ask_rival=False)["value"]
        return value_error(solution, n)


def _affordable(problem: Problem) -> int:
    """As many points as take a few seconds."""
    actions = problem.actions
    work = max(problem.domain.dim / 8, actions.size / 200, actions.effort / 4, 1)
    return max(128, int(1024 / work))


def _regret(solution: Solution, error: float, n: int) -> float:
    """V's own verdict, or a rival's where V is rough or its verdict is lost in noise."""
    young = getattr(solution, "kind", None) == "galerkin" and len(solution.history) <= YOUNG
    if (young or error > ROUGH) and (rival := find_rival(solution, BRIEF)):
        opinion = second_opinion(solution, rival, error, n)
        if opinion.blame > DECISIVE:
            return opinion.regret
    regret, noise = estimate_regret(solution, n)
    if regret > NEGLIGIBLE and noise > regret / 3 and (rival := find_rival(solution)):
        return min(regret, second_opinion(solution, rival, error, n).regret)
    return regret
