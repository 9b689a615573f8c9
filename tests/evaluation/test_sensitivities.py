"""`md.sensitivities` against derivatives of closed forms, for each kind of term."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

import mdtorch as md
from benchmarks.equilibria import put
from benchmarks.field import dates, games, jumps, models, stopping

slow = pytest.mark.slow


def regulator(effort=0.5, sigma=0.4, offset=3.0, **changes):
    given = {
        "domain": md.domains.Space(1),
        "actions": md.actions.Space(1),
        "horizon": 1.0,
        "drift": lambda t, x, a: a,
        "diffusion": sigma,
        "running_cost": lambda t, x, a: effort * a[:, 0] ** 2 + offset,
        "terminal_cost": lambda x: x[:, 0] ** 2,
        "start": [[1.0], [-0.5]],
    }
    return md.Problem(**given | changes)


def regulators_value(t, x, effort=0.5, sigma=0.4, offset=3.0):
    left = 1 - t
    return (
        x**2 / (1 + left / effort) + sigma**2 * effort * math.log1p(left / effort) + offset * left
    )


def derivative(function, name, at):
    step = 1e-3 * abs(at)
    return (function(**{name: at + step}) - function(**{name: at - step})) / (2 * step)


GIVEN = {"effort": 0.5, "sigma": 0.4, "offset": 3.0}


@pytest.fixture(scope="module")
def solution():
    return md.solve(regulator(), "fdm", points=129, steps=32, check=False)


@pytest.mark.parametrize(("t", "x"), [(0.0, None), (0.4, [0.7])])
def test_a_cost_the_noise_and_a_constant(solution, t, x):
    found = md.sensitivities(solution, regulator, GIVEN, x, t, paths=2000)
    states = np.array([1.0, -0.5] if x is None else 0.7)
    for name, at in GIVEN.items():
        true = derivative(lambda **moved: regulators_value(t, states, **moved), name, at)
        assert found[name].shape == found.errors[name].shape == states.shape
        assert (abs(found[name] - true) < 0.01 * abs(true) + 3 * found.errors[name]).all()
        assert (found.errors[name] < 0.03 * abs(true)).all()


@slow
def test_the_standard_error_is_the_spread_between_seeds(solution):
    found = [
        md.sensitivities(solution, regulator, {"effort": 0.5}, [1.0], paths=256, seed=seed)
        for seed in range(16)
    ]
    claimed = np.mean([one.errors["effort"] for one in found])
    assert np.std([one["effort"] for one in found]) == pytest.approx(claimed, rel=0.45)


@pytest.mark.parametrize(
    ("make", "parameters", "words"),
    [
        (regulator, {"effort": 0.6}, "differs from the problem that was solved"),
        (regulator, {"horizon": 1.0}, "horizon changes the problem's horizon"),
        (
            lambda more: regulator(horizon=0.999 + more),
            {"more": 0.001},
            "changes the problem's hor",
        ),
        (
            lambda dim: regulator(domain=md.domains.Space(dim)),
            {"dim": 1},
            "if dim changes a little",
        ),
        (regulator, {"effort": "high"}, "expected"),
        (regulator, {}, "expected a dict of numbers"),
        (lambda effort: 3, {"effort": 0.5}, "to return a Problem"),
        (lambda sigma: regulator(sigma=sigma), {"noise": 0.4}, "make.*noise"),
    ],
)
def test_bad_input(solution, make, parameters, words):
    with pytest.raises(md.InputError, match=words):
        md.sensitivities(solution, make, parameters)


@slow
@pytest.mark.parametrize("solver", ["fdm", "galerkin"])
def test_the_vega_and_the_rho_of_an_american_put(solver):
    given = {"sigma": 0.2, "rate": 0.06}
    found = md.sensitivities(md.solve(put(**given), solver), put, given)
    assert found["sigma"] == pytest.approx([10.936], rel=0.02)
    assert found["rate"] == pytest.approx([-10.333], rel=0.02)


@slow
def test_the_strike_of_a_digital_payoff():
    def make(strike):
        return md.Problem(
            domain=md.domains.Space(1),
            horizon=1.0,
            drift=lambda t, x: 0 * x,
            diffusion=0.3,
            terminal_reward=lambda x: (x[:, 0] > strike).to(x),
            start=[1.0],
        )

    found = md.sensitivities(md.solve(make(1.1), "fdm", check=False), make, {"strike": 1.1})
    assert found["strike"] == pytest.approx([-norm.pdf(1.1, 1.0, 0.3)], rel=0.2)
    assert found.errors["strike"] < 0.1


@slow
def test_a_long_run_average():
    def make(sigma):
        rest = {"horizon": math.inf, "average": True, "terminal_cost": None}
        return regulator(sigma=sigma, running_cost=lambda t, x, a: (x**2 + a**2).sum(1), **rest)

    found = md.sensitivities(md.solve(make(0.4), "fdm"), make, {"sigma": 0.4}, [0.0])
    assert found["sigma"] == pytest.approx(2 * 0.4, rel=0.02)  # The average is σ².


@slow
def test_the_price_of_a_push():
    true = derivative(lambda price: stopping.tracker(price=price).average, "price", 1.0)
    solution = md.solve(stopping.tracker().problem, "fdm", check=False)
    found = md.sensitivities(solution, lambda **p: stopping.tracker(**p).problem, {"price": 1.0})
    assert found["price"] == pytest.approx(true, rel=0.05)


@slow
def test_the_cost_of_an_exit_and_the_drift_towards_it():
    def make(drift, toll):
        return md.Problem(
            domain=md.domains.Box(0, 1),
            horizon=math.inf,
            drift=lambda t, x: torch.full_like(x, drift),
            diffusion=1.0,
            exit_cost=lambda t, x: toll * x[:, 0],
            start=[0.5],
        )

    def value(drift=1.0, toll=2.0):
        return toll * math.expm1(-drift) / math.expm1(-2 * drift)

    given = {"drift": 1.0, "toll": 2.0}
    found = md.sensitivities(md.solve(make(**given), "fdm"), make, given)
    for name, at in given.items():
        assert found[name] == pytest.approx([derivative(value, name, at)], rel=0.03)


@slow
@pytest.mark.parametrize(
    ("case", "name", "at"),
    [
        (models.saving, "aversion", 2.0),
        (jumps.crash_put, "rate", 0.3),
        (stopping.cash, "fixed", 0.5),
        (dates.cash_dividend, "paid", 7.0),
        (games.ambiguity, "doubt", 2.0),
    ],
)
def test_each_kind_of_term(case, name, at):
    x = case().problem.sample_start(2)
    true = np.asarray(derivative(lambda **moved: case(**moved).value(0 * x[:, 0], x), name, at))
    solution = md.solve(case().problem, "fdm", check=False)
    paths = 1000 if solution.problem.impulses else 4000
    found = md.sensitivities(solution, lambda **p: case(**p).problem, {name: at}, x, paths=paths)
    assert (abs(found[name] - true) < 0.03 * abs(true) + 3 * found.errors[name]).all()
    assert (found.errors[name] < 0.04 * abs(true)).all()
