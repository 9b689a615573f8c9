"""Acting where sides meet the options: a dead end, and a push along a side that reflects."""

import math

import numpy as np
import pytest
import torch
from helpers import solve

import mdtorch as md
from benchmarks.field import CASES, score


def test_a_path_stops_where_no_action_keeps_the_constraints():
    """A ball with fuel m for a thrust of 2 rises by m² from rest, and cannot hover without it."""
    problem = md.Problem(
        domain=md.domains.Box([0, 0], [1.2, 1], boundary="constrain"),
        actions=md.actions.Box([0], [1]),
        horizon=math.inf,
        drift=lambda t, x, a: torch.cat([2 * a - 1, -a], 1),
        running_reward=lambda t, x, a: x[:, 0],
        stop_reward=lambda t, x: -1 + 0 * t,
        start=[0.0, 1.0],
    )
    solution = solve(problem, "fdm", points=129)
    assert solution.value(0, [0.0, 0.5]) == pytest.approx(0.25 - 1, abs=0.02)
    assert solution.stops(0, [[0.0, 0.0], [0.0, 0.5], [0.5, 0.0]]).tolist() == [True, False, False]


def test_a_push_slides_along_a_side_that_reflects():
    """Each unit of the second stock earns 1 at once, however little is left of the first."""
    problem = md.Problem(
        domain=md.domains.Box([0, 0], [1, 1], boundary=["reflect", "constrain"]),
        horizon=math.inf,
        discount=0.5,
        diffusion=[[0.3], [0.0]],
        interventions=[md.Push([-1, -1], reward=1)],
        start=[0.2, 0.8],
    )
    solution = solve(problem, "fdm", points=33)
    x = np.array([[0.0, 0.8], [0.2, 0.8]])
    assert solution.value(0, x) == pytest.approx(0.8, abs=0.01)
    assert solution.moves_to(0, x) == pytest.approx(0, abs=0.05)


@pytest.mark.slow
def test_an_annuity_on_a_grid_is_worth_its_premium_and_loads_in_its_chart():
    case = CASES["annuity"]()
    solution = solve(case.problem, "fdm")
    assert score(case, solution)["value"] < 1e-2
    solution.save("annuity")
    loaded = md.load("annuity", case.problem)
    assert loaded.value(0, [30.0, 60.0]) == solution.value(0, [30.0, 60.0])


@pytest.mark.slow
def test_a_push_along_a_guarded_side_excuses_no_miss_there():
    """Two queues in series whose servers may idle (Ata, Harrison and Si), against a grid."""
    problem = md.Problem(
        domain=md.domains.Box([0, 0], [math.inf, math.inf], boundary="constrain"),
        horizon=math.inf,
        discount=4.0,
        drift=lambda t, x: x.new_tensor([-1.0, 0.0]).expand_as(x),
        diffusion=np.linalg.cholesky([[2, -1], [-1, 2]]),
        running_cost=lambda t, x: x[:, 0] + 2 * x[:, 1],
        interventions=[md.Push([1, -1], cost=0.0), md.Push([0, 1], cost=0.0)],
        start=lambda n: 2 * torch.rand(n, 2),
    )
    network = solve(problem, seed=1, iterations=80)
    assert md.evaluation.compare(network, solve(problem, "fdm"))["value"] < 3e-3
