import math

import numpy as np
import pytest
import torch
from helpers import ROOT, exported, make_problem, points, solve

import mdtorch as md

FIXTURES = ROOT / "tests" / "fixtures" / "format-1"
TINY = {"iterations": 4, "batch_size": 200, "width": 5, "depth": 2}
SQUARE = md.domains.Box([-1, -1], [1, 1])
SOLUTIONS = {
    "ball": lambda: md.load(FIXTURES / "galerkin"),
    "grid": lambda: md.load(FIXTURES / "fdm"),
    "td": lambda: md.load(FIXTURES / "td"),
    "landing": lambda: solve(
        md.problems.disc_finite(points=3), "td", transitions=2000, dt=0.25, **TINY
    ),
    "table": lambda: md.load(FIXTURES / "tabular"),
    "box": lambda: solve(
        make_problem(domain=SQUARE, actions=md.actions.Box([-1, 0.1], [1, 0.7])), **TINY
    ),
    "finite": lambda: solve(md.problems.disc_finite(points=3), **TINY),
    "open": lambda: solve(
        make_problem(
            domain=md.domains.Box([-math.inf, -1], [math.inf, math.inf]),
            actions=md.actions.Box([-math.inf, 0.1], [math.inf, math.inf]),
            start=[0.0, 0.0],
        ),
        **TINY,
    ),
    "wide": lambda: solve(md.problems.wells(5), iterations=4, batch_size=400, width=5),
    "open grid": lambda: solve(md.problems.execution(), "fdm", points=17, steps=4),
    "polytope": lambda: solve(md.problems.obstacle(), **TINY),
}


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        *((name, ".pt2") for name in SOLUTIONS if name != "polytope"),
        ("polytope", ".pt2"),
        *((name, ".onnx") for name in ("ball", "box", "finite", "td", "open", "wide")),
    ],
)
@pytest.mark.slow
def test_an_exported_policy_gives_the_same_feasible_actions(name, suffix):
    solution = SOLUTIONS[name]()
    policy, actions = exported(solution, suffix), solution.problem.actions
    for n in (1, 300):
        t, x = (1.1 * part.float() for part in points(solution.problem, n))
        found = policy(t, x)
        torch.testing.assert_close(found, solution.action(t, x), rtol=0, atol=5e-3)
        assert isinstance(actions, md.actions.Finite) or actions.contains(found).all()


def test_a_grid_of_values_and_actions():
    solution = md.load(FIXTURES / "galerkin")
    md.export(solution, "grid.npz", points=5, times=3)
    grid = np.load("grid.npz")
    assert grid["x"][3, 1].tolist() == [2.5, -2.5]
    assert grid["inside"].sum() == 9
    assert grid["value"][1, 3, 1] == pytest.approx(solution.value(0.5, [2.5, -2.5]), rel=1e-4)
    assert grid["action"].shape == (3, 5, 5, 2)
    with pytest.raises(md.StorageError, match="exists"):
        md.export(solution, "grid.npz")
    with pytest.raises(md.InputError, match="suffix"):
        md.export(solution, "grid.csv")
