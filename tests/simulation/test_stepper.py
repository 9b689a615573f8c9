"""Euler's step, and the rules for its length."""

import math

import pytest
import torch
from helpers import make_problem

import mdtorch as md
from mdtorch.preparation.traits import equation_of
from mdtorch.simulation import euler_step, exit_chance, mixing_time, refinement, step_rates, walk

N = 40_000


def line(boundary="exit", low=0.0, high=9.0, **changes):
    domain, actions = md.domains.Box([low], [high], boundary), md.actions.Box([-1], [1])
    return make_problem(domain=domain, actions=actions, **changes)


def idle(problem):
    return lambda t, x: problem.reference(t, x).expand(len(x))


def step(problem, x, drift, sigma, dt):
    ones = torch.ones(N, len(x), dtype=torch.float64)
    x, drift, sigma = map(ones.new_tensor, (x, drift, sigma))
    return euler_step(problem, ones * x, ones * drift, sigma[None], dt * ones[:, 0])


def test_a_step_has_the_mean_and_the_covariance_of_the_equation():
    sigma = [[0.3, 0.0], [0.4, 0.2]]
    after = step(make_problem(diffusion=sigma), [0.1, 0.2], [1.0, -2.0], sigma, 0.25).after
    assert after.mean(0).tolist() == pytest.approx([0.35, -0.3], abs=4e-3)
    assert (4 * after.T.cov()).flatten().tolist() == pytest.approx(
        [0.09, 0.12, 0.12, 0.2], rel=0.03
    )


def test_reflection_gives_the_folded_normal_and_reports_its_push():
    move = step(line("reflect", diffusion=1.0), [0.0], [0.0], [[1.0]], 1.0)
    assert move.after.mean() == pytest.approx(math.sqrt(2 / math.pi), rel=0.02)
    torch.testing.assert_close(move.shock + move.reflection, move.after)


def test_the_chance_of_an_exit_between_steps_gives_the_reflection_principle():
    problem, x = line(high=200.0, diffusion=1.0), torch.ones(N, 1).double()
    after, sigma = step(problem, [1.0], [0.0], [[1.0]], 1.0).after, x[:1, None]
    chance = exit_chance(problem.domain, x, after, 0 * x, sigma, x[:, 0])
    assert chance.mean() == pytest.approx(math.erfc(0.5**0.5), rel=0.02)


def test_a_walk_discounts_its_costs():
    problem = line(
        "reflect",
        discount=0.5,
        running_cost=lambda t, x, a: 1 + 0 * t,
        terminal_cost=lambda x: 3 + 0 * x[:, 0],
    )
    times, x = torch.linspace(0, 1, 41).double()[:, None], torch.ones(1, 1).double()
    total = sum(step.cost for step in walk(equation_of(problem), idle(problem), x, times))
    assert float(total) == pytest.approx(2 + math.exp(-0.5), rel=1e-4)


def test_paths_in_many_dimensions_do_not_spiral_out_of_an_oscillation():
    """In these 60 steps Euler's would grow by a factor of 3.2."""
    problem = md.Problem(
        domain=md.domains.Space(4),
        horizon=3.0,
        drift=lambda t, x: 4 * torch.cat([x[:, 2:], -x[:, :2]], 1),
        terminal_cost=lambda x: x.square().sum(1),
        start=torch.cat([torch.eye(4), -torch.eye(4)]),
    )
    times, x = torch.linspace(0, 3, 61).double()[:, None], torch.eye(4)[:1].double()
    *_, last = walk(equation_of(problem), idle(problem), x, times)
    assert float(last.x.norm()) == pytest.approx(1, abs=0.02)


def test_midpoints_do_not_hide_that_a_step_is_too_long():
    """At 24 steps, a midpoint step would leave each state where it is."""
    problem = md.Problem(
        domain=md.domains.Space(4),
        horizon=1.0,
        drift=lambda t, x: -48 * x,
        terminal_cost=lambda x: x.square().sum(1),
        start=[1.0, 0.0, 0.0, 0.0],
    )
    assert refinement(equation_of(problem), idle(problem), 24) > 1


def test_the_longest_step_follows_the_units():
    rates = []
    for unit in (1.0, 1e3):
        problem, x = line(high=unit, diffusion=0.2 * unit), torch.full((1, 1), unit / 2).double()
        rates.append(float(step_rates(problem, x, x, problem.diffusion(0 * x[:, 0], x), 0.1)))
    assert rates == pytest.approx([0.5 / 0.05 + 0.04 / (2 * 0.05**2)] * 2)


@pytest.mark.parametrize(("pull", "least", "most"), [(1.0, 1, 1), (60.0, 4, 8)])
def test_a_stiff_drift_gets_more_steps(pull, least, most):
    problem = line(low=-9.0, drift=lambda t, x, a: a - pull * x, diffusion=3.0)
    assert least <= refinement(equation_of(problem), idle(problem), 24) <= most


def test_the_mixing_time_is_that_of_an_ornstein_uhlenbeck_process():
    average = {"horizon": math.inf, "average": True, "terminal_cost": None}
    problem = line("reflect", low=-9.0, drift=lambda t, x, a: a - 2 * x, **average)
    found = mixing_time(equation_of(problem), idle(problem))
    assert float(found) == pytest.approx(math.log(4) / 2, rel=0.25)
