"""A program written against what the third release documents. It only ever grows.

It imports released names alone, and no helper of the other tests, so it also runs on a release.
"""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger

import mdtorch as md

SAVED = Path(__file__).parents[1] / "fixtures" / "format-3"
TINY = {"iterations": 2, "batch_size": 200, "width": 4, "check": False}
INF = math.inf


def grid(problem, **settings):
    return md.solve(problem, "fdm", check=False, **settings)


def reverting(**changes):
    """dX = −X dt + dW, so that with these costs V = (x² + 1)/3."""
    arguments = {
        "domain": md.domains.Space(1),
        "horizon": INF,
        "discount": 1.0,
        "drift": lambda t, x: -x,
        "diffusion": [1.0],
        "running_cost": lambda t, x: x**2,
        "start": [[-1.0], [1.0]],
        "state_names": ["gap"],
    }
    return md.Problem(**arguments | changes)


@pytest.fixture(scope="module")
def uncontrolled():
    return grid(reverting(), points=257)


def test_a_problem_without_actions_and_its_derivatives(uncontrolled):
    assert uncontrolled.value(0, [0.5]) == pytest.approx(1.25 / 3, rel=1e-3)
    assert uncontrolled.gradient(t=0, x=[0.5]) == pytest.approx([1 / 3], rel=1e-3)
    assert uncontrolled.hessian(t=0, x=[0.5])[0] == pytest.approx([2 / 3], rel=1e-3)
    assert not uncontrolled.stops(0, [0.5]) and uncontrolled.moves_to(0, [0.5]) == 0.5
    assert {"traits", "recipe/start", "recipe/sizes", "capped"} <= set(uncontrolled.diagnostics)
    with pytest.raises(md.InputError):
        uncontrolled.action(0, [0.5])


def test_paths(uncontrolled):
    paths = md.paths(solution=uncontrolled, n=2000, x=[1.0], t=0, until=1.0, steps=50, seed=1)
    assert paths.t.shape == (51,) and paths.x.shape == (2000, 51, 1)
    assert paths.action.shape == (2000, 51, 0) and (paths.end_time == 1).all()
    assert paths.x[:, -1].mean() == pytest.approx(1 / math.e, abs=0.05)
    np.testing.assert_array_equal(paths.total, paths.accrued[:, -1])
    assert "gap" in paths.to_pandas() and set(md.plot(paths)) == {"paths"}
    assert md.evaluation.simulate(uncontrolled, paths=16, steps=8).bias != 0


def test_the_distribution(uncontrolled):
    law = md.distribution(solution=uncontrolled, t=None)
    assert law.x.shape == (len(law.weights), 1) and law.weights.sum() == pytest.approx(1)
    assert law.mean == pytest.approx([0], abs=1e-2) and law.std == pytest.approx([0.707], rel=1e-2)
    assert md.distribution(uncontrolled, 0.5).std == pytest.approx([0.827], rel=1e-2)
    assert set(md.plot(law)) == {"distribution"}


def test_a_parameter_with_curves_and_ranges():
    problem = md.Problem(
        domain=md.domains.Product(
            md.domains.Box(0, 1, boundary="reflect"), md.domains.Parameter(low=1, high=2)
        ),
        horizon=INF,
        discount=lambda t, x: x[:, 1],
        diffusion=0.3,
        running_cost=1,
        state_names=["level", "rate"],
    )
    solution = grid(problem, points=17)
    assert solution.gradient(0, [0.5, 1.5]) == pytest.approx([0, -1 / 1.5**2], abs=2e-3)
    figures = md.plot(solution, ["level"], ranges={"level": (0, 0.5)}, curves={"rate": [1, 2]})
    assert len(figures["value"].axes[0].lines) == 2


def test_regimes_and_jumps_with_sizes_and_lumps():
    rates = [[0, 1], [3, 0]]
    bonus = md.Jump(
        rate=2.0, to=lambda t, x, z: x, size=torch.distributions.Poisson(0.5), reward=0.25
    )
    problem = md.Problem(
        domain=md.domains.Product(factors=[md.domains.Discrete(values=[0, 1])]),
        horizon=INF,
        discount=0.1,
        running_reward=lambda t, x: x,
        jumps=[md.Switching(axis="regime", rates=rates), bonus],
        state_names=["regime"],
    )
    exact = np.linalg.solve(0.1 * np.eye(2) - [[-1, 1], [3, -3]], [0.5, 1.5])
    assert grid(problem).value(0, [[0], [1]]) == pytest.approx(exact, rel=1e-4)


def test_a_jump_that_would_leave_a_discrete_axis_does_not_happen():
    arrival = md.Jump(1.0, lambda t, x: x + 1, cost=1)
    problem = md.Problem(
        domain=md.domains.Discrete([0, 1]), horizon=INF, discount=1, jumps=[arrival]
    )
    assert grid(problem).value(0, [[0], [1]]) == pytest.approx([0.5, 0], abs=1e-6)


def test_a_recursive_cost_a_moving_bound_and_a_table():
    """The action is at its bound of 1 + x, and V = −(1 + x)/2."""
    problem = md.Problem(
        domain=md.domains.Discrete([0, 1]),
        actions=md.actions.Box([0], lambda t, x: md.interpolate(x, xp=[0, 1], fp=[1, 2])),
        horizon=INF,
        recursive=True,
        running_cost=lambda t, x, a, v: -a[:, 0] - 2 * v,
        action_names=["effort"],
    )
    solution = grid(problem)
    assert solution.value(0, [[0], [1]]) == pytest.approx([-0.5, -1], rel=1e-3)
    assert solution.action(0, [1]) == pytest.approx([2], rel=1e-3)


def test_a_stop():
    """A perpetual put on a Brownian motion is exercised below 1/2."""
    problem = md.Problem(
        domain=md.domains.Box(0, 4, boundary="reflect"),
        horizon=INF,
        discount=0.5,
        diffusion=0.5,
        stop_reward=lambda t, x: (1 - x).clamp(min=0),
    )
    solution = grid(problem, points=257)
    assert solution.stops(t=0, x=[[0.4], [0.6]]).tolist() == [True, False]
    assert solution.value(0, [[0.4], [1.0]]) == pytest.approx([0.6, 0.5 / math.e], rel=2e-3)
    assert md.evaluation.compare(solution, solution)["decision"] == 0
    assert "decision" in md.plot(solution)
    md.export(solution, "grid.npz", points=5)
    assert {"value", "stops", "moves_to"} <= set(np.load("grid.npz"))


def test_an_impulse_and_a_push():
    reset = md.Impulse(sizes=md.actions.Box(-1, 1), to=lambda t, x, z: z, cost=0.1)
    resetting = grid(reverting(interventions=[reset]), points=65)
    assert resetting.moves_to(t=0, x=[[1.0], [0.1]])[:, 0] == pytest.approx([0, 0.1], abs=0.02)
    pushing = grid(reverting(interventions=[md.Push(direction=[-1.0], cost=0.1)]), points=129)
    assert pushing.moves_to(0, [1.0]) < 0.9
    assert pushing.gradient(0, [1.0]) == pytest.approx([0.1], rel=1e-2)


def test_a_start_from_a_solution_without_a_grid_and_with_a_logger():
    first = md.load(SAVED / "galerkin")
    logger = CSVLogger("logs")
    solution = md.solve(first.problem, initial=first, coarse_grid=False, logger=logger, **TINY)
    assert {"recipe/critic", "recipe/fit"} <= set(solution.diagnostics)
    with open(Path(logger.log_dir, "metrics.csv")) as file:
        assert len([row["critic_loss"] for row in csv.DictReader(file)]) == 2


def test_an_action_just_outside_the_domain_is_that_on_its_boundary():
    solution = md.load(SAVED / "galerkin")
    outside, boundary = solution.action(0.5, [[5.1, 0.0], [5.0, 0.0]])
    assert outside == pytest.approx(boundary, abs=1e-3)
    assert solution.action(1.001, [1.0, 0.0]) == pytest.approx(solution.action(1, [1.0, 0.0]))
