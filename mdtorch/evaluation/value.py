"""How far a value function is from what its own policy costs."""

from mdtorch.evaluation.defect import defect
from mdtorch.evaluation.points import squared_mean, weighted_points
from mdtorch.solution import Solution

STEPS = 40
REPEATS = 4


def value_error(solution: Solution, n: int) -> float:
    """The relative L² size of the defect, on `n` points."""
    t, x, weights = weighted_points(solution.problem, solution.value_at, n)
    samples = defect(solution, solution.choice_at, t.repeat(REPEATS), x.repeat(REPEATS, 1), STEPS)
    size = (weights * solution.value_at(t, x).square()).mean().clamp(min=1e-60)
    return float((squared_mean(samples.view(REPEATS, n) * weights.sqrt()) / size).sqrt())
