"""A law goes where its paths go, or is said not to exist; and paths have all their jumps."""

import math

import numpy as np
import pytest
import torch
from helpers import solve
from scipy.stats import norm

import mdtorch as md


def solved(**changes):
    arguments = {
        "domain": md.domains.Space(1),
        "horizon": math.inf,
        "discount": 0.1,
        "diffusion": 0.1,
        "running_cost": lambda t, x: x**2,
        "start": [0.0],
    }
    return solve(md.Problem(**arguments | changes), "fdm", points=129)


@pytest.mark.slow
def test_a_law_far_beyond_the_truncated_domain():
    solution = solved(drift=lambda t, x: 0.01 * (10 - x))
    law = md.distribution(solution)
    assert [law.mean[0], law.std[0]] == pytest.approx([10, 0.5**0.5], rel=1e-2)
    later = md.distribution(solution, 200)
    assert later.mean[0] == pytest.approx(10 * (1 - math.exp(-2)), rel=1e-2)


@pytest.mark.slow
def test_a_policy_is_solved_again_where_its_law_goes():
    """V = x²/100 + kx + c, and the drift is 0.3 − x/100."""
    solution = solved(
        actions=md.actions.Space(1),
        drift=lambda t, x, a: a + 0.33,
        running_cost=lambda t, x, a: (0.0011 * x**2 + a**2)[:, 0],
    )
    law = md.distribution(solution)
    assert solution.reach().high < 25
    assert [law.mean[0], law.std[0]] == pytest.approx([30, 0.5**0.5], rel=2e-2)


@pytest.mark.parametrize("drift", [0.0, pytest.param(0.1, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_brownian_motion_has_no_long_run_law(drift):
    with pytest.raises(md.InputError, match="no long-run law.*time t"):
        md.distribution(solved(drift=drift))


def ruinous(drift):
    terms = {"diffusion": 1.0, "discount": 1.0, "running_cost": 0, "exit_cost": 1, "start": [1.0]}
    return solved(domain=md.domains.Box(0, math.inf), drift=drift, **terms)


def test_the_chance_of_ruin_by_a_late_time():
    law = md.distribution(ruinous(0.37), 100)
    exact = norm.cdf(-38 / 10) + math.exp(-0.74) * norm.cdf(36 / 10)
    assert law.weights[law.x[:, 0] < 1e-6].sum() == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_paths_that_escape_ruin_end_at_infinity():
    law = md.distribution(ruinous(0.37))
    assert law.weights[np.isinf(law.x[:, 0])].sum() == pytest.approx(1 - math.exp(-0.74), abs=0.01)
    assert law.mean[0] == law.std[0] == math.inf
    legend = md.plot(law)["distribution"].axes[0].get_legend()
    assert legend.get_title().get_text().endswith("% lies further out")


def test_the_first_law_is_the_start_itself(monkeypatch):
    solution = solved(drift=lambda t, x: -x, start=[[-1.0], [3.0]])
    monkeypatch.setattr(solution, "choice_at", None)
    law = md.distribution(solution, 0)
    assert law.x.tolist() == [[-1], [3]] and law.weights.tolist() == [0.5, 0.5]
    (picture,) = md.plot(law)["distribution"].axes
    assert picture.get_ylabel() == "probability" and not picture.patches


def flipping(rate):
    jump = md.Jump(rate, lambda t, x: 1 - x, cost=1.0)
    problem = md.Problem(domain=md.domains.Discrete([0, 1]), horizon=1.0, jumps=[jump], start=[0])
    return solve(problem, "fdm", steps=8)


@pytest.mark.slow
def test_paths_count_frequent_jumps():
    solution = flipping(1000.0)
    total = md.paths(solution, 400, steps=10).total
    assert total.mean() == pytest.approx(1000, abs=5) and total.var() == pytest.approx(
        1000, rel=0.2
    )
    costs = md.evaluation.simulate(solution, paths=400, steps=10)
    assert costs.mean == pytest.approx(1000, abs=5)
    with pytest.raises(md.InputError, match="steps"):
        md.paths(flipping(1e6), 2, steps=10)


def test_a_rate_follows_the_state_within_a_step():
    solution = flipping(lambda t, x: torch.where(x == 0, 100.0, 900.0))
    assert md.paths(solution, 2000, steps=2).x[:, -1].mean() == pytest.approx(0.1, abs=0.02)


def test_paths_that_leave_their_policy_behind_say_so():
    terms = {"drift": lambda t, x, a: a + 1, "running_cost": lambda t, x, a: a**2 + x / 10}
    solution = solved(actions=md.actions.Box(-0.1, 0.1), **terms)
    with pytest.warns(md.AccuracyWarning, match="100% of these paths are beyond"):
        md.paths(solution, 8, until=1000, steps=20)
