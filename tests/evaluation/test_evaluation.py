import math

import pytest
import torch
from helpers import make_problem, solve

import mdtorch as md
from mdtorch.evaluation import compare, estimate_error, lqr_baseline, simulate
from mdtorch.preparation.traits import equation_of
from mdtorch.simulation import time_grid


def test_exits_between_steps_are_counted():
    """Uncontrolled, the mean time to leave (−1, 1) from 0 is 1/σ². Unseen exits would add 20%."""
    problem = make_problem(
        domain=md.domains.Box([-1], [1]),
        actions=md.actions.Ball(1, 1.0),
        horizon=math.inf,
        drift=lambda t, x, a: 0 * a,
        diffusion=1.0,
        running_cost=lambda t, x, a: 1 + 0 * t,
        terminal_cost=lambda x: 0 * x[:, 0],
    )
    solution = solve(problem, "fdm", points=33)
    costs = simulate(solution, [0.0], paths=20_000, steps=150, graded=False, control_variate=False)
    assert costs.mean == pytest.approx(1.0, abs=0.02)


def test_the_baseline_is_the_riccati_solution_and_costs_what_it_says():
    problem = md.problems.disc(radius=20, bound=50, control_cost=1, terminal_cost=1)
    baseline, x = lqr_baseline(problem), [1.0, 2.0]
    truth = 5 / 2 + 2 * math.log(2)
    assert baseline.value(0, x) == pytest.approx(truth, rel=1e-5)
    assert baseline.action(0, x).tolist() == pytest.approx([-0.5, -1.0], rel=1e-5)
    plain, guided = (
        simulate(baseline, x, paths=2000, steps=200, control_variate=flag) for flag in (False, True)
    )
    low, high = plain.interval(0.999)
    assert low < truth < high
    assert guided.mean == pytest.approx(truth, rel=5e-3)
    assert guided.standard_error < plain.standard_error / 5


def test_the_baseline_obeys_the_constraint_and_refuses_other_problems():
    assert lqr_baseline(md.problems.disc()).action(0.99, [3.0, 4.0]).tolist() == pytest.approx(
        [-6, -8]
    )
    assert lqr_baseline(md.problems.disc_finite()).action(0, [3.1, -0.8]).tolist() == [-3, 1]
    with pytest.raises(md.InputError, match="LQR baseline needs"):
        lqr_baseline(md.problems.vortex())


def test_common_random_numbers_separate_close_policies(disc_solution):
    baseline = lqr_baseline(disc_solution.problem)
    ours, theirs = (
        simulate(one, [4.7, 0.0], paths=2000, control_variate=False)
        for one in (disc_solution, baseline)
    )
    assert (theirs - ours).interval()[0] > 0
    ours, theirs = (
        simulate(one, [1.0, 0.0], paths=500, control_variate=False)
        for one in (disc_solution, baseline)
    )
    assert (theirs - ours).standard_error < ours.standard_error


@pytest.mark.slow
def test_the_learned_value_is_what_the_policy_costs(disc_solution):
    costs = simulate(disc_solution, [3.5, 0.0], paths=500, steps=500)
    assert costs.mean == pytest.approx(0.25115, rel=0.01)


def test_a_solution_guides_itself_as_it_would_another(disc_solution):
    own, lent = (
        simulate(disc_solution, paths=64, steps=10, control_variate=guide).samples
        for guide in (True, disc_solution)
    )
    torch.testing.assert_close(own, lent)


def test_only_solutions_of_one_problem_are_compared(disc_solution):
    with pytest.raises(md.InputError, match="differs"):
        compare(disc_solution, lqr_baseline(md.problems.disc(sigma=2)))
    with pytest.raises(md.InputError, match="inside the domain"):
        simulate(disc_solution, torch.tensor([6.0, 0.0]))


@pytest.mark.slow
def test_paths_that_never_leave_are_not_charged_for_leaving():
    problem = make_problem(
        domain=md.domains.Box([-1], [1]),
        actions=md.actions.Ball(1, 4.0),
        horizon=math.inf,
        discount=0.1,
        running_cost=lambda t, x, a: 0.01 * a[:, 0] ** 2 + x[:, 0] ** 2,
        terminal_cost=lambda x: 10 + 0 * x[:, 0],
    )
    solution = solve(problem, "fdm", points=401)
    value = solution.value(0, [0.0])
    assert simulate(solution, [0.0], paths=500, steps=400).mean == pytest.approx(value, rel=0.02)
    assert estimate_error(solution)["value"] < 0.02


def test_weak_noise_does_not_stretch_the_steps():
    solution = solve(md.problems.bounded_1d(sigma=0.01), "fdm", points=401)
    assert simulate(solution, [0.5], paths=100).mean == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("t", "steps"), [(0.0, 1500), (0.99999, 100), (1.0, 10)])
def test_steps_too_short_for_the_clock_cost_nothing(t, steps):
    """Graded steps near T round to no length, and must not pass for the end of the path."""
    problem = md.problems.disc(radius=20, bound=50, control_cost=1, terminal_cost=1)
    costs = simulate(lqr_baseline(problem), [1.0, 2.0], t, paths=200, steps=steps)
    assert costs.mean == pytest.approx(5 / (2 - t) + 2 * math.log(2 - t), rel=5e-3)


def test_the_clock_does_not_matter_without_a_horizon():
    solution = solve(md.problems.bounded_1d(), "fdm", points=33)
    early, late = (simulate(solution, [0.5], t, paths=50, steps=20).samples for t in (0, 1e9))
    torch.testing.assert_close(late, early)


def test_a_start_rounded_past_the_horizon_takes_no_negative_steps():
    start = torch.tensor([0.1]).double()
    assert start > 0.1
    assert time_grid(equation_of(make_problem(horizon=0.1)), start, 5).diff(dim=0).eq(0).all()
