"""The verdict, on solutions whose faults are known in closed form."""

import math

import pytest
import torch
from helpers import ROOT, Written, make_problem, regulator, solve

import mdtorch as md
from benchmarks.field import CASES
from mdtorch.evaluation import check, estimate
from mdtorch.evaluation.defect import Defect
from mdtorch.preparation.traits import equation_of
from mdtorch.simulation.episodes import Outcome, Simulator
from mdtorch.simulation.step_size import refinement


@pytest.fixture(autouse=True)
def fewer_points(monkeypatch):
    monkeypatch.setattr(estimate, "POINTS", 256)


def test_the_optimum_passes_at_any_accuracy():
    verdict = check(Written(*regulator(2), lambda gradient: -gradient / 2), accuracy=1e-5)
    assert verdict.ok and verdict.regret < 1e-10
    assert str(verdict).startswith("Within the accuracy of 1e-05")


def test_a_value_that_is_off_is_measured_and_judged_by_the_accuracy():
    problem, exact = regulator(1)
    optimum = 0.5 + math.log(2)
    solution = Written(
        problem, lambda t, x: exact(t, x) + 0.05 * (1 - t), lambda gradient: -gradient / 2
    )
    verdict = check(solution)
    assert verdict.value == pytest.approx(0.05 / (optimum + 0.05), rel=0.02)
    assert not verdict.ok and "the value is about 4% off" in verdict.reason
    assert check(solution, accuracy=0.05).ok


@pytest.mark.parametrize(("claimed", "error"), [(1.08, 0.08), (1.04, 0.04), (1.0, 0.04)])
def test_a_value_above_the_cost_of_a_poor_policy_is_off_by_both(claimed, error):
    """The optimum costs 1, and the policy 1.04. A V of 1 is right, but promises too much."""
    problem = make_problem(
        domain=md.domains.Ball(1, 9.0),
        actions=md.actions.Ball(1, 1.0),
        drift=lambda t, x, a: 0 * a,
        running_cost=lambda t, x, a: 1 + a[:, 0] ** 2,
        terminal_cost=0.0,
        start=[0.0],
    )
    solution = Written(problem, lambda t, x: claimed * (1 - t) + 0 * x[:, 0], lambda p: 0 * p + 0.2)
    assert check(solution, accuracy=0.2).value == pytest.approx(error / claimed, rel=0.05)


@pytest.mark.parametrize("dim", [1, 6])
def test_a_kink_that_leaves_no_residual_is_seen(dim):
    """V = |x₁| + 1 has no residual, but noise from 0 costs 1 + σ√(2/π)."""
    problem = make_problem(
        domain=md.domains.Ball(dim, 9.0),
        actions=md.actions.Ball(dim, 1.0),
        drift=lambda t, x, a: 0 * a,
        terminal_cost=lambda x: x[:, 0].abs() + 1,
        start=[0.0] * dim,
    )
    verdict = check(Written(problem, lambda t, x: problem.terminal_cost(x), torch.zeros_like))
    assert not verdict.ok and "kink" in verdict.reason
    assert verdict.value == pytest.approx(0.7 * math.sqrt(2 / math.pi), rel=0.25)


def test_a_wrong_action_behind_a_value_that_looks_right_is_seen():
    problem, exact = regulator(2, extra=1000.0)
    solution = Written(
        problem, lambda t, x: exact(t, x) + 2 * (1 - t) * x[:, 0], lambda gradient: -gradient / 2
    )
    verdict = check(solution)
    assert verdict.value < 3e-3
    assert not verdict.ok and "the action is about" in verdict.reason


def test_an_error_where_the_value_is_small_is_not_drowned_by_the_rest():
    def exact(t, x):
        return 1 + 30 * x[:, 0] ** 8

    problem = make_problem(
        domain=md.domains.Box([-1], [1]),
        actions=md.actions.Box([-1], [1]),
        drift=lambda t, x, a: 0 * a,
        diffusion=0.0,
        terminal_cost=lambda x: exact(0, x),
    )
    verdict = check(Written(problem, lambda t, x: exact(t, x) + 0.1 * (1 - t), torch.zeros_like))
    assert verdict.value == pytest.approx(0.1 / (3 * (1 + 60 / 9 + 900 / 17)) ** 0.5, rel=0.1)
    assert not verdict.ok and "where the value is small" in verdict.reason


def test_a_policy_that_ignores_its_value_is_told_so():
    problem, exact = regulator(1)
    lagging = Written(problem, lambda t, x: exact(t, x) + 0.25 * (1 - t), lambda s: 0.5 - s / 2)
    verdict = check(lagging)
    assert verdict.value == pytest.approx(0.25 / (0.5 + math.log(2)), rel=0.02)
    assert not verdict.ok and "lags" in verdict.reason


def test_a_better_minimum_that_the_solver_does_not_know_of_is_found():
    problem = make_problem(
        domain=md.domains.Box([-9], [9]),
        actions=md.actions.Box([-1], [1]),
        drift=lambda t, x, a: 0 * a,
        running_cost=lambda t, x, a: (1 + a**2 - (-(((a - 0.7) / 0.05) ** 2)).exp())[:, 0],
        terminal_cost=lambda x: 0 * x[:, 0],
        start=[0.0],
    )
    solution = Written(problem, lambda t, x: 1 - t + 0 * x[:, 0], torch.zeros_like)
    solution.equation = equation_of(problem, {"nonconvex": False})
    verdict = check(solution)
    assert verdict.regret == pytest.approx(0.511, rel=0.01)
    assert not verdict.ok and "narrow minimum" in verdict.reason


def test_a_long_horizon_gets_more_steps_and_the_right_error():
    problem, exact, _ = CASES["marathon"]()
    solution = Written(problem, lambda t, x: exact(t, x) + 0.002 * (100 - t), torch.neg)
    assert refinement(solution.equation, solution.choice_at, 24) >= 4
    start_value = (1 / 3 + 0.25 * (100 - math.log(2))) / 2
    found = md.evaluation.estimate_error(solution, 16)["value"]
    assert found == pytest.approx(0.2 / (start_value + 0.2), rel=0.03)


@pytest.mark.slow
def test_a_value_that_is_not_a_number_is_not_ok():
    problem, exact = regulator(1)
    solution = Written(problem, lambda t, x: exact(t, x) + 0 * (1.5 - x[:, 0]).sqrt(), torch.neg)
    verdict = check(solution)
    assert not verdict.ok and "not a number" in verdict.reason
    assert verdict.reason.endswith(solution.advice)


def test_a_value_that_is_far_off_takes_one_look(monkeypatch):
    problem, exact = regulator(1)
    looks, sizes = [], Defect.sizes
    monkeypatch.setattr(Defect, "sizes", lambda *at, **how: looks.append(1) or sizes(*at, **how))
    for share, count in (0.2, 1), (0.8, 2):
        looks.clear()
        wrong = Written(problem, lambda t, x, share=share: share * exact(t, x), torch.neg)
        assert not check(wrong).ok and len(looks) == count


def test_a_grid_covers_no_state_beyond_its_nodes():
    solution = solve(CASES["unstable2"]().problem, "fdm", points=17)
    grid = solution.mesh.grid
    assert solution.covers(grid.nodes).all()
    assert not solution.covers(1.1 * torch.stack([grid.chart.low, grid.chart.high])).any()


def test_a_grid_with_too_few_time_steps_fails_whatever_its_points():
    solution = solve(md.problems.disc(), "fdm", points=65, steps=4)
    verdict = check(solution)
    assert not verdict.ok and "steps" in verdict.reason


class Slope(Simulator):
    """Each of four steps costs 1 + (a − ½)², give or take a little."""

    def __init__(self):
        super().__init__(md.domains.Box([-1], [1]), md.actions.Box([-1], [1]), steps=4, dt=0.25)

    def reset(self, episodes):
        return 2 * torch.rand(episodes, 1) - 1

    def step(self, running, t, x, action):
        cost, never = 1 + (action[:, 0] - 0.5) ** 2 + 0.1 * torch.randn_like(t), t < 0
        return Outcome(cost, x, never, never)


@pytest.mark.parametrize(
    ("action", "rate", "error"), [(0.5, 1.0, 0.0), (0.5, 1.25, 0.2), (-0.5, 2.0, None)]
)
def test_a_bare_simulator_is_judged_by_its_episodes(action, rate, error):
    solution = Written(Slope(), lambda t, x: 4 * rate * (1 - t) + 0 * x[:, 0], lambda s: s + action)
    solution.hold = 0.25
    verdict = check(solution)
    assert verdict.ok == (error == 0)
    if error is None:  # the best policy costs half as much, and the rivals find part of that
        assert 0.1 < verdict.regret < 0.51
    else:
        assert verdict.value == pytest.approx(error, abs=3e-3)


@pytest.mark.parametrize("solver", ["td", "tabular"])
def test_the_learners_are_judged_in_their_own_time_steps(solver):
    verdict = check(md.load(ROOT / "tests" / "fixtures" / "format-1" / solver))
    assert not verdict.ok and verdict.value > 0.3
    assert "time steps of 0.05" in verdict.reason and "transitions" in verdict.reason


@pytest.mark.parametrize("accuracy", [0, -1e-3, 5, "high", math.nan])
def test_a_bad_accuracy_is_refused_before_any_work(accuracy):
    with pytest.raises(md.InputError, match="accuracy, a relative error"):
        md.solve(make_problem(), accuracy=accuracy)


def test_regret_counts_where_the_value_is_small():
    """From the dear start the policy is right, and from the others it pushes a fifth too little."""
    problem = md.Problem(
        domain=md.domains.Space(1),
        actions=md.actions.Space(1),
        horizon=1.0,
        drift=lambda t, x, a: a,
        running_cost=lambda t, x, a: a**2,
        terminal_cost=lambda x: x**2,
        start=[[1.0], [1.0], [8.0]],
    )
    solution = Written(
        problem, lambda t, x: x[:, 0] ** 2 / (2 - t), lambda p: -p / 2 * (1 - 0.2 * (p < 5))
    )
    assert md.evaluation.estimate_error(solution)["regret"] < 2e-3
    assert md.evaluation.check(solution, 0.1).regret > 5e-3


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pole_at_the_bound_is_no_better_action_whatever_the_sign_of_its_zero(sign):
    """A cake is eaten at the rate x/2, for the utility −1/c. With c = −a, zero gives +∞."""
    problem = md.Problem(
        domain=md.domains.Box([0], [math.inf], boundary="constrain"),
        actions=md.actions.Box(*sorted([[0], [sign * math.inf]])),
        horizon=math.inf,
        discount=1.0,
        drift=lambda t, x, a: -sign * a,
        diffusion=0.0,
        running_reward=lambda t, x, a: -1 / (sign * a[:, 0]),
        start=[[1.0], [2.0]],
    )
    solution = Written(problem, lambda t, x: 4 / x[:, 0], lambda p: sign * p.abs().rsqrt())
    assert check(solution).ok
