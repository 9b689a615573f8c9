"""How good the evidence is."""

import torch

import mdtorch as md
from benchmarks.harness import checkpoints, unchecked, with_truth
from mdtorch.evaluation.accuracy import relative_regret, true_regret
from mdtorch.evaluation.points import favour_large, sample_points
from mdtorch.evaluation.uncertainty import squared_mean
from mdtorch.support.randomness import seeded

NETWORKS = [
    ("disc", {}),
    ("disc", {"tau": 0.1}),
    ("disc", {"dim": 10}),
    ("manufactured", {}),
    ("manufactured", {"dim": 10}),
    ("zhou_eikonal", {"dim": 5}),
    ("bounded_1d", {}),
]
# Their policies jump. A fine grid stands in for the truth, and is good enough for the regret alone.
JUMPING = [("obstacle", {})]
GRIDS = [{"points": 65, "steps": 40}, {"points": 129, "steps": 80}, {}]


def estimate():
    """Estimated over true error, from early to final checkpoints."""
    for name, arguments in NETWORKS:
        problem, exact = with_truth(name, **arguments)
        for step, _, solution in checkpoints(problem, wanted=_early_to_final):
            yield _ratios(
                f"{name} {arguments or ''}", step, solution, *true_errors(solution, exact)
            )

    for name, arguments in JUMPING:
        problem = getattr(md.problems, name)(**arguments)
        exact = unchecked(problem, "fdm", points=321, steps=200)._value_at
        for step, _, solution in checkpoints(problem, wanted=_early_to_final):
            yield _ratios(name, step, solution, None, _true_regret(solution, exact))
        solution = unchecked(problem, "fdm")
        yield _ratios(name, "fdm", solution, None, _true_regret(solution, exact))

    problem, exact = with_truth("disc")
    for step, _, solution in checkpoints(problem, wanted=_early_to_final, eta=0.005):
        # Here the regret dwarfs V's distance from the policy's cost, and hides it from the measure.
        yield _ratios("disc, eta 0.005", step, solution, None, _true_regret(solution, exact))
    for grid in GRIDS:
        solution = unchecked(problem, "fdm", **grid)
        yield _ratios(
            "disc, fdm", solution.mesh.grid.points, solution, *true_errors(solution, exact)
        )

    solution = unchecked(problem, "fdm", scheme="upwind", points=101, steps=100)
    yield _ratios("disc, upwind", 101, solution, *true_errors(solution, exact))


def _early_to_final(step, total):
    return step in (5, 15, total)


@torch.no_grad()
def true_errors(solution, exact, n=2048):
    """The distance from V to V^u = V* + regret, and the regret, both on many fine paths."""
    with seeded(1):
        t, x, weights = favour_large(exact, *sample_points(solution.problem, 16 * n), n)
        regrets = true_regret(solution, exact, t.repeat(2), x.repeat(2, 1)).view(2, n)
        value = solution._value_at(t, x)
        square = squared_mean((exact(t, x) + regrets - value) * weights.sqrt())[0]
        distance = (square / (weights * value.square()).mean()).sqrt()
    return float(distance), _true_regret(solution, exact, n)


@torch.no_grad()
def _true_regret(solution, exact, n=2048):
    with seeded(1):
        return relative_regret(solution, exact, n)


def _ratios(case, stage, solution, value, regret):
    guess = md.evaluation.estimate_error(solution)
    return {
        "case": case,
        "stage": stage,
        "value": value,
        "value_ratio": value and guess["value"] / value,
        "regret": regret,
        "regret_ratio": guess["regret"] / regret,
    }
