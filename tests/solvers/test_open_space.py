"""Problems without walls or bounds, with rewards, and with little or no noise, in every solver."""

import math

import numpy as np
import pytest
import torch
from helpers import make_problem, metrics, relative, run, solve

import mdtorch as md
from benchmarks.field import space
from benchmarks.field.case import Case, score
from mdtorch.preparation.start import for_rollouts
from mdtorch.preparation.traits import equation_of

SMALL = {"iterations": 40, "batch_size": 500, "width": 10}
WIDE = {"iterations": 40, "batch_size": 1600, "width": 16}


def drifting(**changes):
    """V = x²/(2 − t) + σ² log(2 − t)."""
    arguments = {
        "domain": md.domains.Space(1),
        "actions": md.actions.Space(1),
        "diffusion": 0.5,
        "running_cost": lambda t, x, a: a[:, 0] ** 2,
        "terminal_cost": lambda x: x[:, 0] ** 2,
        "start": lambda n: 1 + torch.rand(n, 1),
    }
    return make_problem(**arguments | changes)


def drifting_value(t, x):
    return x[:, 0] ** 2 / (2 - t) + (2 - t).log() / 4


def in_other_units(state=1e3, action=1e-4, cost=1e5):
    problem = drifting(
        drift=lambda t, x, a: a * (state / action),
        diffusion=0.5 * state,
        running_cost=lambda t, x, a: cost * (a[:, 0] / action) ** 2,
        terminal_cost=lambda x: cost * (x[:, 0] / state) ** 2,
        start=lambda n: state * (1 + torch.rand(n, 1)),
    )
    return Case(problem, lambda t, x: cost * drifting_value(t, x / state), None)


def unreachable_walls():
    """With no noise, and a policy that steers inwards, the exit cost is never paid."""
    problem = drifting(
        domain=md.domains.Box([-2.5], [2.5]), actions=md.actions.Box([-4], [4]), diffusion=0.0
    )
    return Case(problem, lambda t, x: x[:, 0] ** 2 / (2 - t), None)


@pytest.mark.parametrize(
    ("case", "settings", "value", "action"),
    [
        (space.execution, SMALL, 1e-4, 2e-2),
        (space.investment, SMALL, 1e-4, 1e-3),
        (lambda: space.unstable(2), SMALL, 1e-2, 3e-3),
        (space.ruin, SMALL, 2e-2, 3e-2),
        (in_other_units, SMALL, 1e-3, 3e-3),
        (unreachable_walls, SMALL | {"iterations": 80}, 1e-2, 3e-2),
        (space.execution, WIDE | {"critic": "martingale"}, 1e-5, 3e-3),
        (in_other_units, WIDE | {"critic": "martingale"}, 1e-4, 1e-3),
        (lambda: space.dense(12, noisy=6), WIDE, 1e-4, 1e-3),
        (lambda: space.unstable(6), WIDE | {"iterations": 80}, 1e-4, 1e-3),
        (lambda: space.wells(5), WIDE | {"iterations": 60}, 1e-2, 4e-2),
        (space.execution, {"solver": "fdm", "points": 65, "steps": 32}, 1e-3, 8e-2),
        (space.investment, {"solver": "fdm", "points": 65}, 1e-6, 1e-4),
        (space.ruin, {"solver": "fdm", "points": 129, "steps": 64}, 1e-2, 1e-2),
        (in_other_units, {"solver": "fdm", "points": 129, "steps": 32}, 1e-3, 1e-3),
        (unreachable_walls, {"solver": "fdm", "points": 257, "steps": 32}, 1e-2, 1e-2),
    ],
)
@pytest.mark.slow
def test_known_answers(case, settings, value, action):
    case = case()
    errors = score(case, solve(case.problem, **settings))
    assert errors["value"] < value and errors["action"] < action, errors


def test_a_start_at_rest():
    solution = solve(drifting(diffusion=0.0, start=[0.0]), **SMALL)
    assert solution.value(0, [0.2]) == pytest.approx(0.02, abs=1e-3)


@pytest.mark.slow
def test_a_separable_regulator_in_more_dimensions_than_the_form_sees():
    sets = {"domain": md.domains.Space(300), "actions": md.actions.Space(300)}
    costs = {
        "running_cost": lambda t, x, a: a.square().sum(1),
        "terminal_cost": lambda x: x.square().sum(1),
    }
    problem = drifting(**sets, **costs, start=lambda n: 1 + torch.randn(n, 300))
    value = solve(problem, iterations=10, batch_size=400, width=8).value(0, np.ones(300))
    assert value == pytest.approx(300 * (0.5 + math.log(2) / 4), rel=1e-2)


@pytest.mark.slow
def test_a_network_with_fewer_directions_than_dimensions():
    case = space.ripples(140)
    assert score(case, solve(case.problem, **WIDE), n=500)["value"] < 0.15


@pytest.mark.parametrize(
    ("solver", "actions", "settings"),
    [
        ("td", md.actions.Space(1), {"iterations": 40, "batch_size": 2000}),
        ("tabular", md.actions.Finite(np.linspace(-1.5, 0, 5)), {"bins": 21}),
    ],
)
@pytest.mark.slow
def test_the_learners_maximise_in_open_space(solver, actions, settings):
    rewards = {
        "running_reward": lambda t, x, a: -(a[:, 0] ** 2),
        "terminal_reward": lambda x: -(x[:, 0] ** 2),
    }
    problem = drifting(actions=actions, running_cost=None, terminal_cost=None, **rewards)
    solution = solve(problem, solver, transitions=100_000, dt=0.25, **settings)
    best = -(7 / 6 + math.log(2) / 4)  # standing still earns −2.58
    assert solution.diagnostics["cost"] == pytest.approx(best, rel=0.12)
    assert solution.value(0, [1.5]) == pytest.approx(-1.3, rel=0.25)
    solution.save("run")
    assert md.load("run", problem).action(0, [1.5]) == solution.action(0, [1.5]) < -0.3


@pytest.mark.slow
def test_a_right_value_with_a_wrong_policy_does_not_pass():
    case = space.execution()
    with pytest.warns(md.AccuracyWarning, match="the action is about"):
        solution = md.solve(case.problem, "fdm", points=9, steps=8)
    errors = score(case, solution)
    assert errors["value"] < 1e-2 and errors["action"] > 0.1


@pytest.mark.slow
def test_rewards_keep_their_sign_on_the_command_line():
    small = [f"solver.{key}={value}" for key, value in SMALL.items()]
    done = run("problem=execution", *small, "logger=csv", "hydra.run.dir=run")
    found = metrics("run")
    assert found["simulated_cost"] == pytest.approx(found["start_value"], rel=1e-3)
    assert found["start_value"] == pytest.approx(19.9, rel=0.03)
    assert found["error/value"] < 1e-4 and found["verdict/ok"]
    assert "simulated reward" in done.stdout and "earns" in done.stdout


@pytest.mark.slow
def test_a_network_and_a_grid_warn_beyond_where_they_were_solved():
    problem, far = drifting(), torch.tensor([[12.0]])
    network = solve(problem, critic="martingale", **WIDE)
    with pytest.warns(md.AccuracyWarning, match="truncated domain runs over"):
        assert relative(network.value(0, far), drifting_value(torch.zeros(1), far)) < 1e-2
    with pytest.warns(md.AccuracyWarning, match="grid runs over"):
        solve(problem, "fdm", points=17, steps=4).value(0, far)


def test_a_grid_widens_until_its_fence_does_not_matter():
    """Under a kinked g the sketch has the wrong slope at the fence, and the noise is strong."""
    problem = drifting(diffusion=2.0, terminal_cost=lambda x: x[:, 0].abs(), start=[0.5])
    ends = 0.5 + 2 * torch.linspace(-8, 8, 4001).double()
    chances = (-((ends - 0.5) ** 2) / 8).softmax(0)
    truth = -8 * float((chances @ (-ends.abs() / 8).exp()).log())
    assert solve(problem, "fdm", points=257, steps=64).value(0, [0.5]) == pytest.approx(truth, 1e-3)


def test_the_window_finds_a_far_target():
    problem = drifting(diffusion=0.0, terminal_cost=lambda x: (x[:, 0] - 4e4) ** 2, start=[0.0])
    truncation = for_rollouts(equation_of(problem)).equation.problem.truncation
    assert (float(truncation.low), float(truncation.high)) == pytest.approx((0, 2e4), abs=400)
    assert float(truncation.action_high) == pytest.approx(2e4, rel=0.05)


@pytest.mark.parametrize(
    ("solver", "actions", "cost"),
    [
        ("galerkin", md.actions.Space(1), lambda a: 0 * a),
        ("fdm", md.actions.Space(1), lambda a: -(a**2)),
        ("td", md.actions.Space(1), torch.abs),
        ("galerkin", md.actions.Box([-math.inf], [0]), torch.neg),
    ],
)
def test_a_hamiltonian_without_a_minimum_is_refused(solver, actions, cost):
    with pytest.raises(md.InputError, match="no minimum"):
        solve(drifting(actions=actions, running_cost=lambda t, x, a: cost(a[:, 0])), solver)


@pytest.mark.slow
def test_paths_that_blow_up_are_refused(monkeypatch):
    monkeypatch.setattr("mdtorch.preparation.start.ROUNDS", 3)
    with pytest.raises(md.DivergedError, match="blow up"):
        solve(drifting(actions=md.actions.Box([-1], [1]), drift=lambda t, x, a: a + 3 * x**3))


def test_a_learner_refuses_by_name():
    with pytest.raises(md.InputError, match="tau: td"):
        solve(drifting(tau=0.1), "td")
    with pytest.raises(md.InputError, match="expected Finite; got Space"):
        solve(drifting(), "tabular")
