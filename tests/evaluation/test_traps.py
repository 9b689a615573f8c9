"""What sampling alone would miss: special actions, pulses, constants and infinite values."""

import math
from itertools import product

import pytest
import torch
from helpers import Written, make_problem, regulator, relative, solve

import mdtorch as md
from benchmarks.field import CASES, score
from mdtorch.equation import Derivatives
from mdtorch.evaluation import check, estimate, simulate, verdict
from mdtorch.evaluation.regret import Regret
from mdtorch.evaluation.uncertainty import Estimate
from mdtorch.preparation.traits import equation_of

LINE = {"domain": md.domains.Box([-6], [6]), "actions": md.actions.Box([-3], [3]), "start": [1.0]}


@pytest.fixture(autouse=True)
def fewer_points(monkeypatch):
    monkeypatch.setattr(estimate, "POINTS", 128)


@pytest.mark.parametrize("name", ["fee", "rebate"])
def test_a_jump_at_zero_or_at_a_bound_is_solved(name):
    case = CASES[name]()
    assert score(case, solve(case.problem, "fdm", points=513))["value"] < 1e-3


def test_fees_on_several_axes_give_the_least_hamiltonian():
    fees = torch.tensor([0.1, 0.3, 0.2]).double()
    problem = make_problem(
        domain=md.domains.Ball(3, 1.0),
        actions=md.actions.Box([-3, -2, 0], [2, 3, math.inf]),
        running_cost=lambda t, x, a: a.square().sum(1) / 2 + (a != 0).to(a) @ fees.to(a),
    )
    (t, x, _), gradient = problem.examples(), torch.randn(509, 3).double().clamp(-1.9, 1.9)
    free = -gradient * torch.cat([torch.ones(509, 2), gradient[:, 2:] < 0], 1)
    best = free * (free.square() / 2 > fees)
    found = equation_of(problem).greedy(t, x, Derivatives(gradient)).primal
    assert (found - best).abs().max() < 1e-2 and torch.equal(found == 0, best == 0)


def test_the_verdict_tries_zero_whatever_the_traits_say():
    problem = make_problem(
        **LINE | {"actions": md.actions.Box([-2], [3])},
        drift=lambda t, x, a: 0 * a,
        running_cost=lambda t, x, a: (1 + (a - 0.5) ** 2 + (a != 0))[:, 0],
        terminal_cost=lambda x: 0 * x[:, 0],
    )
    solution = Written(problem, lambda t, x: 2 - 2 * t + 0 * x[:, 0], lambda slope: slope + 0.5)
    solution.equation = equation_of(problem, {"special_actions": [], "nonconvex": False})
    assert check(solution).regret == pytest.approx(0.75 / 2, rel=0.02)


@pytest.mark.parametrize("term", ["running_cost", "diffusion"])
def test_a_short_pulse_is_simulated_and_named(term):
    def pulse(t):
        return ((t - 0.7).abs() < 2e-4).to(t) / 4e-4

    changes = {
        "running_cost": lambda t, x, a: pulse(t) + 0 * a[:, 0],
        "diffusion": lambda t, x: pulse(t).sqrt()[:, None, None],
    }
    still = {"drift": lambda t, x, a: 0 * a, "running_cost": lambda t, x, a: 0 * t, "diffusion": 0}
    problem = make_problem(
        **LINE | still | {term: changes[term]}, terminal_cost=lambda x: x[:, 0] ** 2
    )
    blind = Written(problem, lambda t, x: x[:, 0] ** 2, torch.zeros_like)
    assert simulate(blind, paths=2000, steps=10).mean == pytest.approx(2, rel=0.06)
    assert "pulse near t = 0.7" in check(blind).reason


def test_a_jump_in_the_noise_is_found_and_many_periods_are_no_pulse():
    patchy = make_problem(diffusion=lambda t, x: (0.2 + (x > 0.3).to(x)).diag_embed())
    assert equation_of(patchy).traits.discontinuous_coefficients
    seasons = make_problem(running_cost=lambda t, x, a: (900 * t).sin() + a.square().sum(1))
    assert not equation_of(seasons).traits.pulse_times


@pytest.mark.parametrize(
    ("boundary", "horizon", "discount", "exits"),
    [
        ("reflect", 1.0, 0.3, False),
        ("reflect", math.inf, 0.5, False),
        ("exit", 1.0, 0.0, False),
        ("exit", 1.0, 0.0, True),
        ("exit", math.inf, 0.5, False),
    ],
)
@pytest.mark.slow
def test_a_large_constant_changes_the_value_and_not_the_policy(boundary, horizon, discount, exits):
    def build(constant):
        """The rate is such that V gains the constant, and with `exits` also its time to go."""
        costs = {"terminal_cost": lambda x: (math.pi * x[:, 0]).cos() + 1 + constant}
        costs = {"terminal_cost": None} if (boundary, horizon) == ("reflect", math.inf) else costs
        if exits:
            costs["exit_cost"] = lambda t, x: 1 + constant * (2 - t)
        return make_problem(
            **LINE | {"domain": md.domains.Box([-1], [1], boundary), "start": None},
            horizon=horizon,
            discount=discount,
            running_cost=lambda t, x, a: (x**2 + a**2)[:, 0] + constant * (discount + exits),
            **costs,
        )

    sizes = {"iterations": 12, "batch_size": 200, "width": 6}
    plain, shifted = (solve(build(constant), **sizes) for constant in (0.0, 1e8))
    shifted.save("run")
    t, x, _ = plain.problem.examples()
    gain = 1e8 * (1 + exits * (1 - t))
    for one in (shifted, md.load("run", build(1e8))):
        assert relative(one.value(t, x) - gain, plain.value(t, x)) < 0.03
        assert relative(one.action(t, x), plain.action(t, x)) < 0.1


@pytest.mark.parametrize(("growth", "sigma"), list(product((0.02, 0.09), (0.0, 0.3))))
def test_a_value_that_does_not_die_out_is_said_to_be_infinite(growth, sigma):
    """x/(ρ − growth) solves the equation either way, but is the value only if it is positive."""
    problem = md.Problem(
        domain=md.domains.Box([0], [math.inf], "constrain"),
        actions=md.actions.Box([-1], [1]),
        horizon=math.inf,
        discount=0.05,
        drift=lambda t, x, a: growth * x + 0 * a,
        diffusion=lambda t, x: sigma * x[..., None],
        running_reward=lambda t, x, a: (x - a**2)[:, 0],
        start=[1.0],
    )
    problem = problem.around(torch.tensor([[0.01], [100], [-1], [1]]).double())
    found = check(Written(problem, lambda t, x: x[:, 0] / (growth - 0.05), torch.zeros_like))
    assert found.ok == (growth < 0.05) == (found.reason != verdict.INFINITE)


@pytest.mark.parametrize(
    ("mean", "noise", "words"),
    [(0.05, 0.02, "about 5% off"), (0.004, 0.005, "undecided"), (0.004, 0.001, "Within")],
)
def test_noise_does_not_count_for_ok(mean, noise, words, monkeypatch):
    regret = Regret(Estimate.positive(mean, noise))
    monkeypatch.setattr(estimate, "estimate_regret", lambda *_, **__: regret)
    monkeypatch.setattr(estimate, "NEGLIGIBLE", 0.0)  # Or a first look would settle it.
    found = check(Written(*regulator(1), lambda gradient: -gradient / 2))
    assert found.ok == (words == "Within") and words in found.reason


def test_a_simulations_interval_allows_for_its_step():
    problem = make_problem(
        **LINE,
        drift=lambda t, x, a: -x + 0 * a,
        diffusion=0.01,
        running_cost=lambda t, x, a: 0 * t,
        terminal_cost=lambda x: x[:, 0],
    )
    exact = Written(problem, lambda t, x: x[:, 0] * (t - 1).exp(), torch.zeros_like)
    costs = simulate(exact, paths=200, steps=20)
    assert costs.bias == pytest.approx(costs.mean - 1 / math.e, rel=0.2)
    assert abs(costs.bias) > 80 * costs.standard_error
    assert costs.interval()[0] < 1 / math.e < costs.interval()[1]


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_a_solution_does_not_load_for_a_longer_domain(boundary):
    def build(length):
        return make_problem(**LINE | {"domain": md.domains.Box([0], [length], boundary)})

    solve(build(1), "fdm", points=9, steps=2).save("run")
    with pytest.raises(md.InputError, match="extent"):
        md.load("run", build(5))


@pytest.mark.parametrize("settings", [{}, {"eta": 1.0}])
def test_the_policy_keeps_a_constraint_that_few_actions_break(settings):
    problem = make_problem(
        domain=md.domains.Box([0], [1], [("constrain", "reflect")]),
        actions=md.actions.Box([0], [1.004]),
        drift=lambda t, x, a: 1 - a,
        diffusion=0.0,
        running_cost=lambda t, x, a: -1e4 * a[:, 0],
    )
    solution = solve(problem, iterations=6, batch_size=100, width=4, **settings)
    t = torch.linspace(0, 0.9, 10)
    assert 0.99 < solution.choice_at(t, torch.zeros(10, 1)).primal.max() <= 1
