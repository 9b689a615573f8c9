"""A program written against what the second release documents. It only ever grows.

It imports released names alone, and no helper of the other tests, so it also runs on a release.
"""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

import mdtorch as md
from mdtorch.solution import Verdict

SAVED = Path(__file__).parents[1] / "fixtures" / "format-2"
TINY = {"iterations": 2, "batch_size": 200, "width": 4, "check": False, "progress": False}


def firm(**changes):
    """A unit of capital is worth q = 4/3, so it invests 1/3, and V = 4x/3 + 10/9."""
    arguments = {
        "domain": md.domains.Space(dim=1),
        "actions": md.actions.Box([0], [math.inf]),
        "horizon": math.inf,
        "discount": 0.05,
        "drift": lambda t, x, a: a - 0.1 * x,
        "diffusion": 0.0,
        "running_reward": lambda t, x, a: (0.2 * x - a - a**2 / 2)[:, 0],
        "start": [[1.0], [6.0]],
    }
    return md.Problem(**arguments | changes)


def test_rewards_in_open_space_with_a_verdict():
    solution = md.solve(firm(), "fdm", points=65, accuracy=0.05, check=True, progress=False)
    assert solution.value(0, [2.0]) == pytest.approx(8 / 3 + 10 / 9, rel=1e-3)
    assert solution.action(0, [2.0]) == pytest.approx([1 / 3], rel=1e-2)
    verdict = solution.verdict
    assert isinstance(verdict, Verdict) and verdict.ok and max(verdict.value, verdict.regret) < 0.05
    assert verdict.reason == str(verdict) and verdict.reason in repr(solution)
    assert isinstance(solution.diagnostics["grid_error"], float)
    with pytest.warns(md.AccuracyWarning, match="grid"):
        solution.value(0, [1e4])


@pytest.mark.slow
def test_a_poor_solution_warns_and_can_be_judged_again():
    with pytest.warns(md.AccuracyWarning):
        solution = md.solve(md.problems.bounded_1d(), **TINY | {"check": True})
    assert issubclass(md.AccuracyWarning, UserWarning) and not solution.verdict.ok
    assert not md.evaluation.check(solution=solution, accuracy=1e-3).ok
    assert {"critic_loss", "actor_loss"} <= set(solution.history[-1])


def test_terminal_and_exit_rewards_under_controlled_noise():
    """The least noise is best, and no path meets the boundary: V = −x² − (1 − t)/4."""
    problem = md.Problem(
        domain=md.domains.Box([-9], [9], boundary="exit"),
        actions=md.actions.Box([0.5], [1]),
        horizon=1.0,
        drift=lambda t, x, a: 0 * x,
        diffusion=lambda t, x, a: a[:, :, None],
        running_reward=lambda t, x, a: 0 * t,
        terminal_reward=lambda x: -(x[:, 0] ** 2),
        exit_reward=lambda t, x: -(x[:, 0] ** 2) - (1 - t) / 4,
    )
    solution = md.solve(problem, "fdm", points=33, steps=8, check=False)
    assert solution.value(0, [1.0]) == pytest.approx(-1.25, rel=1e-3) and solution.verdict is None


def test_an_average_behind_a_reflecting_side():
    """A Brownian motion that is reflected in [0, 1] is uniform there."""
    problem = md.Problem(
        domain=md.domains.Box([0], [1], boundary=[("reflect", "reflect")]),
        actions=md.actions.Space(dim=1),
        horizon=math.inf,
        average=True,
        drift=lambda t, x, a: 0 * a,
        diffusion=[[1.0]],
        running_cost=lambda t, x, a: x[:, 0] + a[:, 0] ** 2,
    )
    solution = md.solve(problem, "fdm", points=33, check=False)
    assert solution.average == pytest.approx(0.5, rel=1e-3)
    assert md.evaluation.compare(solution, solution)["average"] == 0


def test_every_kind_of_boundary():
    ring = md.domains.Box([0, 0], [1, math.inf], boundary=["periodic", "constrain"])
    disc = md.domains.Ball(2, 1.0, boundary="reflect")
    blob = md.domains.LevelSet(lambda x: 1 - x.square().sum(-1), [-1, -1], [1, 1], "reflect")
    for domain in (ring, disc, blob):
        assert domain.contains(torch.tensor([[0.5, 0.5], [0.5, -2.0]])).tolist() == [True, False]


@pytest.mark.parametrize(
    "settings",
    [
        {"critic": "residual", "policy": "greedy"},
        {"critic": "martingale", "learning_rate": 0.01},
        {"policy": "actor"},
    ],
)
@pytest.mark.slow
def test_the_critics_and_the_policies(settings):
    solution = md.solve(md.problems.regulator(dim=2), **TINY, **settings)
    assert np.isfinite(solution.action(0.5, [[0.1, 0.2]])).all() and len(solution.history) == 2


def test_pictures():
    figures = md.plot(solution=md.load(SAVED / "wide"), axes=(0, 2), time=[0.0, 0.5])
    assert set(figures) >= {"value", "policy", "paths", "convergence"}
    figures["value"].savefig("value.png")
    assert Path("value.png").stat().st_size


def test_the_keys_of_a_saved_solution():
    md.load(SAVED / "average").save("copy")
    assert {"verdict", "window"} <= set(torch.load("copy/solution.pt", weights_only=True))
    assert md.load("copy").verdict == md.load(SAVED / "average").verdict


class Pen(md.domains.Domain):
    """A user's domain that reflects, with the methods that this takes."""

    absorbs, kinds = False, frozenset(["reflect"])

    def __init__(self):
        super().__init__(torch.zeros(1).double(), torch.ones(1).double())

    def walls(self, x):
        return 1 + 0 * x

    def outline(self, x):
        return 1 - x.square()

    def nearest_boundary(self, x):
        return torch.ones_like(x).copysign(x)

    def sample(self, n):
        return 2 * torch.rand(n, 1).double() - 1

    def fold(self, x):
        return 2 * x.clamp(-1, 1) - x

    def reflecting_points(self, x):
        return self.nearest_boundary(x), -self.nearest_boundary(x)


def test_a_users_own_reflecting_domain():
    """V = cos(πx) / (1 + π²/2)."""
    problem = md.Problem(
        domain=Pen(),
        actions=md.actions.Ball(1, 1.0),
        horizon=math.inf,
        discount=1.0,
        drift=lambda t, x, a: 0 * a,
        diffusion=1.0,
        running_cost=lambda t, x, a: (math.pi * x[:, 0]).cos() + a[:, 0] ** 2,
    )
    solution = md.solve(problem, iterations=30, batch_size=300, width=8, check=False)
    assert solution.value(0, [0.0]) == pytest.approx(1 / (1 + math.pi**2 / 2), rel=0.03)
