"""Paths and laws, against those of processes that are known in closed form."""

import math

import numpy as np
import pytest
import torch
from helpers import Written, make_problem, solve
from scipy.stats import norm

import mdtorch as md


def regulator(**changes):
    """With V = x²/2 + c the policy is −x, which gives the Ornstein-Uhlenbeck process."""
    arguments = {
        "domain": md.domains.Space(1),
        "actions": md.actions.Space(1),
        "horizon": math.inf,
        "average": True,
        "diffusion": 1.0,
        "running_cost": lambda t, x, a: (x**2 + a**2) / 2,
        "terminal_cost": None,
        "start": [2.0],
    }
    return make_problem(**arguments | changes)


def by_formula(problem, gain=1.0):
    return Written(problem, lambda t, x: x[:, 0] ** 2 / 2, lambda gradient: -gain * gradient)


def wanderer():
    """Brownian motion from 0.5, which is paid for its time until it meets 0."""
    return md.Problem(
        domain=md.domains.Box(0, math.inf),
        actions=md.actions.Box(-1e-9, 1e-9),
        horizon=1.0,
        diffusion=1.0,
        running_reward=1,
        start=[0.5],
    )


def test_paths_have_the_law_and_the_cost_of_their_process():
    found = md.paths(by_formula(regulator()), 8000, x=[1.0], t=1.0, until=2.0)
    assert found.x.shape == found.action.shape == (8000, len(found.t), 1)
    assert (found.t[0], found.t[-1]) == (1, 2) and (found.end_time == 2).all()
    np.testing.assert_allclose(found.action, -found.x, atol=1e-6)
    assert found.x[:, -1].mean() == pytest.approx(math.exp(-1), abs=0.02)
    assert found.x[:, -1].var() == pytest.approx((1 - math.exp(-2)) / 2, rel=0.04)
    assert found.total.mean() == pytest.approx(0.5 + (1 - math.exp(-2)) / 4, rel=0.03)


def test_a_path_that_exits_stays_where_it_did_even_between_steps():
    found = md.paths(by_formula(wanderer(), 0.0), 8000, steps=20)
    ended = found.x[:, -1, 0] == 0
    assert ended.mean() == pytest.approx(2 * norm.cdf(-0.5), abs=0.015) and found.x.min() == 0
    assert ((found.x[..., 0] == 0) == (found.t >= found.end_time[:, None]))[ended].all()
    np.testing.assert_allclose(found.total, found.end_time - ended / 40, atol=1e-6)


@pytest.mark.slow
def test_totals_are_outcomes_and_a_simulation_is_only_their_mean():
    solution = solve(md.problems.execution(), "fdm", points=33, steps=16)
    totals, costs = md.paths(solution, 2000).total, md.evaluation.simulate(solution, paths=500)
    assert totals.mean() == pytest.approx(costs.mean, abs=4 * totals.std() / 500**0.5)
    assert "md.paths" in repr(costs)
    assert (md.paths(solution, 4, steps=3).x == md.paths(solution, 4, steps=3).x).all()


def test_a_learner_takes_its_own_steps():
    sizes = {"transitions": 400, "bins": 3, "batch_size": 100, "collect": 200, "dt": 0.25}
    solution = solve(md.problems.disc_finite(3), "tabular", **sizes)
    found = md.paths(solution, 50, x=[1.0, 0.0])
    assert found.t.tolist() == [0, 0.25, 0.5, 0.75, 1]
    np.testing.assert_allclose(found.action[:, 0], solution.action(0, found.x[:, 0]))
    effort = (np.square(found.action).sum(2) * (found.t < found.end_time[:, None])).sum(1)
    np.testing.assert_allclose(found.total, effort / 400 + 2 * (found.x[:, -1] ** 2).sum(1), 1e-4)
    with pytest.raises(md.InputError, match="flat in each cell"):
        solution.gradient(0, [0.0, 0.0])


def test_a_table_has_the_names():
    pytest.importorskip("pandas")
    problem = regulator(state_names=["gap"], action_names=["speed"])
    found = md.paths(by_formula(problem), 3, until=1.0, steps=4)
    table = found.to_pandas()
    assert list(table) == ["gap", "speed", "cost"]
    assert table.loc[(2, 0.5), "gap"] == found.x[2, 2, 0]


@pytest.mark.parametrize(
    "bad", [{"n": 0}, {"x": [-1.0]}, {"until": 2.0}, {"t": 1.0}, {"steps": 0}, {"n": 10**12}]
)
def test_refusals(bad):
    with pytest.raises(md.InputError):
        md.paths(by_formula(wanderer(), 0.0), **{"n": 2} | bad)


@pytest.mark.parametrize("grid", [True, False])
@pytest.mark.slow
def test_the_law_at_a_time_and_in_the_long_run(grid):
    solution = solve(regulator(), "fdm", points=257) if grid else by_formula(regulator())
    for t, kept in ((0.0, 1.0), (0.5, math.exp(-0.5)), (None, 0.0)):
        law, tolerance = md.distribution(solution, t), 3e-3 if grid else 1.5e-2
        assert law.weights.sum() == pytest.approx(1) and law.weights.min() >= 0
        assert law.mean[0] == pytest.approx(2 * kept, abs=tolerance)
        assert law.std[0] == pytest.approx(math.sqrt((1 - kept**2) / 2), abs=tolerance)


@pytest.mark.parametrize("grid", [True, False])
def test_the_law_keeps_the_paths_that_have_exited(grid):
    problem = wanderer()
    solution = solve(problem, "fdm", points=257, steps=16) if grid else by_formula(problem, 0.0)
    law = md.distribution(solution)
    assert law.weights[law.x[:, 0] < 1e-9].sum() == pytest.approx(2 * norm.cdf(-0.5), abs=0.01)
    assert law.mean[0] == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_a_law_that_never_settles_says_so():
    with pytest.raises(md.InputError, match="no long-run law"):
        md.distribution(by_formula(regulator(), gain=0.0))


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "tolerance"), [("fdm", 1e-3), ("galerkin", 1e-2)])
def test_the_fishery(solver, tolerance):
    from benchmarks.field.models import fishery

    solution = solve(fishery().problem, solver)
    x, law = torch.linspace(0.2, 1, 200).double()[:, None], md.distribution(solution)
    torch.testing.assert_close(solution.gradient(0, x), 0.5 / x, rtol=1e-3, atol=0)
    torch.testing.assert_close(solution.hessian(0, x)[:, 0], -0.5 / x**2, rtol=1e-2, atol=0)
    assert [law.mean[0], law.std[0]] == pytest.approx([7 / 16, 7**0.5 / 16], rel=tolerance)
