"""The error estimate and the true errors, on solutions whose faults are known in closed form."""

import math

import pytest
import torch
from helpers import Written, make_problem, manufactured, regulator, solve

import mdtorch as md
from mdtorch.evaluation import errors, estimate_error
from mdtorch.evaluation.points import resample
from mdtorch.evaluation.uncertainty import Estimate
from mdtorch.problems.bounded_1d import bounded_1d_value


def ramp(start):
    return make_problem(
        domain=md.domains.Box([-9], [9]),
        actions=md.actions.Box([-2], [2]),
        terminal_cost=lambda x: x[:, 0],
        diffusion=0.1,
        start=[start],
    )


def tilted(tilt, axis, dim=2):
    """Greedy for a V that is tilted along one axis, so that it loses tilt²/12."""
    problem, exact = regulator(dim)
    return Written(
        problem,
        lambda t, x: exact(t, x) + tilt * (1 - t) * x[:, axis],
        lambda gradient: -gradient / 2,
    )


@pytest.mark.parametrize(("dim", "tilt"), [(1, 0.5), (2, 1e-4), (6, 1e-2)])
def test_regret_that_the_value_hides_is_found(dim, tilt):
    """The policy is greedy for a tilted V, so it errs by tilt·(1 − t)/2 and loses tilt²/12."""
    solution, exact = tilted(tilt, axis=0, dim=dim), regulator(dim)[1]
    optimum, regret = dim * (0.5 + math.log(2)), tilt**2 / 12
    estimate = estimate_error(solution)
    assert estimate["regret"] == pytest.approx(regret / optimum, rel=0.3)
    assert estimate["value"] == pytest.approx((tilt - regret) / (optimum + tilt), rel=0.05)
    assert errors(solution, exact)["regret"] == pytest.approx(regret / optimum, rel=0.01)


def test_regret_of_a_policy_that_ignores_its_value_is_found():
    problem, exact = regulator(2)
    solution = Written(problem, exact, lambda gradient: 0.1 - gradient / 2)
    regret = 2 * 0.1**2 / (1 + 2 * math.log(2))
    assert estimate_error(solution, 64)["regret"] == pytest.approx(regret, rel=0.01)


def test_a_best_policy_with_a_wrong_value_has_little_regret():
    problem, exact = regulator(1)
    solution = Written(problem, lambda t, x: exact(t, x) + 0.5 * (1 - t) * x[:, 0], None)
    solution.choice_at = lambda t, x: problem.actions.lift(-x / (2 - t[:, None]))
    greedy_regret = 0.5**2 / 12 / (0.5 + math.log(2))
    assert estimate_error(solution)["regret"] < 0.3 * greedy_regret


def test_regret_is_relative_to_the_cost_and_not_to_a_shifted_value():
    problem, exact = regulator(2)
    solution = Written(
        problem, lambda t, x: exact(t, x).float() + 20, lambda gradient: 0.1 - gradient / 2
    )
    regret = 2 * 0.1**2 / (1 + 2 * math.log(2))
    assert estimate_error(solution, 64)["regret"] == pytest.approx(regret, rel=0.02)
    assert errors(solution, lambda t, x: exact(t, x).float())["regret"] == pytest.approx(
        regret, 0.01
    )


def test_paths_that_outlast_the_walk_go_on_gathering_regret():
    """V* = 3x² + 3σ²/ρ far inside the walls, and an action that is 0.1 off loses 0.01/ρ."""
    problem = make_problem(
        domain=md.domains.Box([-2], [2]),
        actions=md.actions.Ball(1, 8.0),
        horizon=math.inf,
        discount=0.02,
        diffusion=0.5,
        running_cost=lambda t, x, a: a[:, 0] ** 2 + (9 + 3 * 0.02) * x[:, 0] ** 2,
        terminal_cost=lambda x: 3 * x[:, 0] ** 2 + 37.5,
        start=[0.0],
    )

    def exact(t, x):
        return problem.terminal_cost(x)

    solution, regret = (
        Written(problem, exact, lambda gradient: 0.1 - gradient / 2),
        0.01 / 0.02 / 37.5,
    )
    assert errors(solution, exact)["regret"] == pytest.approx(regret, rel=0.02)
    estimate = estimate_error(solution, 64)
    assert estimate == pytest.approx({"value": regret, "regret": regret}, rel=0.05)


def test_a_fine_grid_is_not_blamed_for_rounding():
    solution = solve(md.problems.bounded_1d(), "fdm")
    estimate, truth = estimate_error(solution, 256), errors(solution, bounded_1d_value(1.0, 0.7))
    assert max(estimate["regret"], truth["regret"]) < 1e-10
    assert max(estimate["value"], truth["value"]) < 1e-6


def test_a_policy_a_millionth_short_of_the_edge_has_a_measurable_regret():
    exact, slower = (bounded_1d_value(bound, 0.7) for bound in (1.0, 1 - 1e-6))
    solution = Written(
        md.problems.bounded_1d(), slower, lambda gradient: (1e-6 - 1) * gradient.sign()
    )
    x = torch.linspace(-1, 1, 2001).double()[:, None]
    regret = float(slower(0, x).sum() / exact(0, x).sum() - 1)
    assert errors(solution, exact)["regret"] == pytest.approx(regret, rel=0.1)
    assert estimate_error(solution)["regret"] == pytest.approx(regret, rel=0.1)


def test_regret_of_a_misplaced_switch_is_found():
    exact = bounded_1d_value(1.0, 0.7)
    solution = Written(
        md.problems.bounded_1d(),
        lambda t, x: exact(t, x) + 0.1 * (x - x**3)[:, 0],
        lambda gradient: -gradient.sign(),
    )
    assert 1 / 2 < estimate_error(solution)["regret"] / errors(solution, exact)["regret"] < 2


def test_held_actions_are_judged_against_their_own_cost():
    """With g = x and f = a²/2, the action −1 saves 1/2 in a unit of time, and −1/2 saves 3/8."""
    problem = ramp(start=2.0)
    solution = Written(problem, lambda t, x: x[:, 0] + 3 * (1 - t), lambda gradient: -gradient / 2)
    solution.hold, cost = 0.1, 2 - 3 / 8
    estimate = estimate_error(solution, 128)
    assert estimate["value"] == pytest.approx((5 - cost) / 5, rel=0.01)
    assert estimate["regret"] == pytest.approx(1 / 8 / cost, rel=0.2)


def test_episodes_that_cost_nothing_have_a_finite_estimate():
    problem = make_problem(
        running_cost=lambda t, x, a: 0 * t, terminal_cost=lambda x: 0 * x[:, 0], start=[0.0, 0.0]
    )
    solution = Written(problem, lambda t, x: 0 * x[:, 0], torch.zeros_like)
    solution.hold = 0.25
    assert estimate_error(solution, 16) == {"value": 0, "regret": 0}


@pytest.mark.parametrize(
    "settings",
    [{"iterations": 4}, {"iterations": 10}, {"iterations": 40}, {"iterations": 8, "eta": 0.2}],
)
@pytest.mark.slow
def test_the_estimate_follows_the_true_error_through_training(settings):
    problem, exact = manufactured()
    solution = solve(problem, batch_size=500, width=10, **settings)
    estimate, truth = estimate_error(solution, 512), errors(solution, exact)
    assert 1 / 2 < estimate["regret"] / truth["regret"] < 2
    if "eta" not in settings:  # only then is the policy's own value close to the optimal one
        assert 1 / 2 < estimate["value"] / truth["value"] < 2


def test_an_action_without_effect_has_no_regret():
    problem = make_problem(drift=lambda t, x, a: 0 * a)
    solution = Written(problem, lambda t, x: problem.terminal_cost(x), torch.zeros_like)
    estimate = estimate_error(solution, 16)
    assert estimate["regret"] == 0 and estimate["value"] > 0.1


@pytest.mark.parametrize("guess", [torch.square, torch.zeros_like, torch.reciprocal])
def test_resampling_is_fair_whatever_the_guess(guess):
    values, mass = torch.linspace(0.1, 3, 5000).double(), torch.rand(5000).double()
    chosen, weights = resample(mass, guess(values), 1000)
    assert float((weights * values[chosen]).mean()) == pytest.approx(float(mass @ values), rel=2e-3)


def test_a_mean_lost_in_noise_is_reported_as_about_the_noise():
    assert Estimate.positive(5.0, 0.1) == pytest.approx((5.0, 5.2))
    assert Estimate.positive(0.0, 2.0).best == pytest.approx(2 * math.sqrt(2 / math.pi))
    assert Estimate.positive(-1e3, 1.0).best == pytest.approx(1e-3, rel=1e-3)
