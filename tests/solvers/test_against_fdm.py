"""Problems with no closed form, on which the networks and the grid must agree."""

import math

import pytest
import torch
from helpers import QUICK, make_problem, points, solve

import mdtorch as md
from mdtorch.actions import Barrier, Ellipsoid, Finite, Product, Simplex


def ring(x):
    return (x.square().sum(-1) - 0.16) * (1 - x.square().sum(-1))


def squircle(a):
    return -(1 - (a**4).sum(-1)).log() - (1.5 - a.square().sum(-1)).log()


PROBLEMS = {
    "linear-quadratic": md.problems.linear_quadratic,
    "vortex": md.problems.vortex,
    "obstacle": md.problems.obstacle,
    "liquidation": lambda: md.problems.liquidation(assets=2),
    "annulus": lambda: make_problem(domain=md.domains.LevelSet(ring, [-1, -1], [1, 1])),
    "jump in the data": lambda: make_problem(exit_cost=lambda t, x: 2 + 0 * t),
    "discount, no horizon": lambda: make_problem(horizon=math.inf, discount=0.5),
    "finite, with a prior": lambda: make_problem(
        actions=Finite([[0, 0], [1, 0], [0, -1]]), tau=0.1, reference_policy=[0.6, 0.3, 0.1]
    ),
    "ellipsoid": lambda: make_problem(actions=Ellipsoid([[4, 1], [1, 2]])),
    "barrier": lambda: make_problem(actions=Barrier(squircle, [0, 0]), tau=0.05),
    "simplex in a product": lambda: make_problem(
        actions=Product(Simplex(2), md.actions.Box([-1], [1])),
        drift=lambda t, x, a: torch.stack([a[:, 0] - a[:, 1], a[:, 2]], 1),
    ),
    "not linear-quadratic": lambda: make_problem(
        drift=lambda t, x, a: a.tanh() * (1 + t[:, None]) - x**3,
        running_cost=lambda t, x, a: (a**4).sum(-1) + 0.2 * a.sum(-1) ** 2 + x[:, 0].sin(),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_agreement(name):
    problem = PROBLEMS[name]()
    network = solve(problem, **QUICK | ({"iterations": 60} if name == "linear-quadratic" else {}))
    grid = solve(
        problem,
        "fdm",
        points=81 if name in ("linear-quadratic", "vortex") else 49,
        steps=None if problem.stationary else 24,
    )
    assert md.evaluation.compare(network, grid)["value"] < (
        2e-2 if name in ("obstacle", "liquidation") else 5e-3
    )
    if not isinstance(problem.actions, Finite):
        t, x = points(problem)
        for solution in (network, grid):
            assert problem.actions.contains(solution.action(t.float(), x.float())).all()
