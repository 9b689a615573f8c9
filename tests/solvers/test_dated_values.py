"""Problems with dates, against backward induction and closed forms."""

import math

import numpy as np
import pytest
import torch
from helpers import solve
from scipy.special import ndtr
from torch.distributions import Normal

import mdtorch as md
from benchmarks.field import dates
from benchmarks.field.case import score
from benchmarks.field.terms import prices

COARSE = {"points": 257, "steps": 16}


def still(**terms):
    """Nothing happens but on the dates."""
    domain = md.domains.Box(-8, 8, boundary="reflect")
    return md.Problem(**{"domain": domain, "horizon": 1.0, "start": [1.0]} | terms)


@pytest.mark.parametrize("name", ["bermudan", "rights", "cash_dividend", "review"])
def test_a_coarse_grid(name):
    case = dates.CASES[name]()
    assert score(case, solve(case.problem, "fdm", **COARSE))["value"] < 1e-3


def test_a_regulator_with_waypoints_on_a_grid():
    case = dates.waypoints(dim=1, dates=(0.1, 0.15, 1.2))
    errors = score(case, solve(case.problem, "fdm", **COARSE), n=500)
    assert errors["value"] < 1e-3
    assert errors["action"] < 1e-3


@pytest.mark.parametrize("date", [0.0, 0.4, 1.0])
def test_impulses_come_first_then_a_stop_and_then_the_jumps_in_their_order(date):
    problem = still(
        terminal_cost=lambda x: x[:, 0],
        stop_cost=lambda t, x: 1 + 0.5 * x[:, 0],
        stop_times=[date],
        interventions=[md.Impulse(lambda t, x: x - 1, cost=0.75, at=[date])],
        jumps=[
            md.Jump(at=[date], to=lambda t, x: 2 * x),
            md.Jump(at=[date], to=lambda t, x: x + 1),
        ],
    )
    solution = solve(problem, "fdm", points=129, steps=4)
    x = np.array([[-2.0], [3.0]])
    # From −2 the impulse saves 2 for 0.75, once. From 3 one stops, and it would save only 0.5.
    assert solution.value(0, x) == pytest.approx([0.75 + 2 * -3 + 1, 2.5], abs=1e-4)
    assert solution.value(date, x) == pytest.approx([-4.25, 2.5], abs=1e-4)
    assert solution.gradient(date, x)[:, 0] == pytest.approx([2, 0.5], abs=1e-3)
    assert solution.moves_to(date, x)[:, 0] == pytest.approx([-3, 3])
    assert solution.stops(date, x).tolist() == [False, True]
    assert md.paths(solution, 2, x).total == pytest.approx([-4.25, 2.5])
    if date < 1:
        assert solution.value(date + 1e-4, x) == pytest.approx(x[:, 0], abs=1e-4)


def test_an_impulse_on_a_date_may_pay_without_moving():
    bonus = md.Impulse(lambda t, x: x, reward=lambda t, x: x[:, 0], at=[0.2, 0.7])
    solution = solve(still(interventions=[bonus]), "fdm", points=129, steps=4)
    assert solution.value(0, [[-2.0], [3.0]]) == pytest.approx([0, 6], abs=1e-4)


def test_a_terminal_cost_is_not_capped_by_a_stop_that_has_passed():
    problem = still(terminal_cost=2.0, stop_cost=1.0, stop_times=[0.5])
    solution = solve(problem, "fdm", points=17)
    assert solution.value([0.2, 0.7, 1.0], [0.0]) == pytest.approx([1, 2, 2])


def test_a_barrier_that_is_watched_on_one_date():
    """The knock-out is a sure jump beyond an exit, and V is discontinuous before it."""
    out = md.Jump(at=[0.5], to=lambda t, x: torch.where(x > 0.3, 99, x))
    domain = md.domains.Box(-4, 4)
    problem = still(domain=domain, diffusion=0.5, terminal_reward=1.0, exit_reward=0.0, jumps=[out])
    x = np.array([-0.2, 0.3, 0.6])
    solution = solve(problem, "fdm", **COARSE)
    assert solution.value(0, x[:, None]) == pytest.approx(ndtr((0.3 - x) / 0.125**0.5), abs=1e-3)
    paths = md.paths(solution, 4000, [0.3])
    assert paths.total.mean() == pytest.approx(0.5, abs=0.03)
    assert set(paths.end_time) == {0.5, 1.0}


def crashes_and_regimes(count=4):
    """A put whose stock may crash, and whose volatility doubles for good at a random time."""
    crash = md.Jump(0.5, lambda t, x: x * x.new_tensor([0.8, 1]))
    return md.Problem(
        domain=md.domains.Product(prices(1), md.domains.Discrete([1, 2])),
        horizon=1.0,
        discount=0.05,
        drift=lambda t, x: x * x.new_tensor([0.15, 0]),
        diffusion=lambda t, x: x * x[:, 1:] * x.new_tensor([0.15, 0]),
        jumps=[crash, md.Switching(1, [[0, 1], [0, 0]])],
        stop_reward=lambda t, x: (100 - x[:, 0]).relu(),
        stop_times=np.arange(1, count + 1) / count,
        start=[100.0, 1.0],
    )


def crashes_and_regimes_by_induction(count=4, splits=25):
    """Each short step diffuses between two half steps of the jumps."""
    stocks = [dates.Stock(100, 0.05, 0.15, sigma) for sigma in (0.15, 0.3)]
    grid, dt = stocks[0].prices, 1 / count / splits
    payoff = (100 - grid).clip(0)

    def rates(v):
        crashed = np.stack([np.interp(0.8 * grid, grid, row) for row in v])
        return 0.5 * (crashed - v) + (v[1] - v)

    def jumped(v):
        return v + dt / 2 * rates(v + dt / 4 * rates(v))

    v = np.stack([payoff] * 2)
    for _ in range(count):
        v = np.maximum(v, payoff)
        for _ in range(splits):
            v = jumped(
                np.stack([one.earlier(row, dt) for one, row in zip(stocks, jumped(v), strict=True)])
            )
    return np.interp(100, grid, v[0])


@pytest.mark.parametrize("solver", ["fdm", pytest.param("galerkin", marks=pytest.mark.slow)])
def test_dates_mix_with_regimes_and_random_jumps(solver):
    sizes = COARSE if solver == "fdm" else {"iterations": 60}
    value = solve(crashes_and_regimes(), solver, **sizes).value(0, [100.0, 1.0])
    assert value == pytest.approx(crashes_and_regimes_by_induction(), rel=3e-3)


def test_the_papers_sweeps_reach_the_optimum_through_dates():
    problem = md.Problem(
        domain=md.domains.Box(-4, 4),
        actions=md.actions.Box(-9, 9),
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=0.3,
        running_cost=lambda t, x, a: a[:, 0] ** 2,
        jumps=[md.Jump(at=[0.5], cost=lambda t, x: x[:, 0] ** 2)],
    )
    solution = solve(problem, "fdm", points=129, steps=16, iterations=4)
    assert solution.value(0, [1.0]) == pytest.approx(1 / 1.5 + 0.09 * math.log(1.5), rel=1e-2)
    assert solution.action([0.25, 0.75], [1.0])[:, 0] == pytest.approx([-0.8, 0], abs=0.05)


def test_a_saver_whose_wealth_is_taxed_on_dates():
    """With log utility, a tax of a tenth lowers V by log 0.9 for each unit of time left, plus 1."""

    def saver(**terms):
        return md.Problem(
            domain=prices(1),
            actions=md.actions.Box(0, math.inf),
            horizon=2.0,
            drift=lambda t, x, c: -c,
            diffusion=lambda t, x: 0.1 * x,
            running_reward=lambda t, x, c: c[:, 0].log(),
            terminal_reward=lambda x: x[:, 0].log(),
            start=[1.0],
            **terms,
        )

    tax = md.Jump(at=[0.5, 1.5], to=lambda t, x: 0.9 * x)
    solution = solve(saver(jumps=[tax]), "fdm", **COARSE)
    untaxed = 3 * math.log(1 / 3) - 0.01 / 2 * 4
    assert solution.value(0, [1.0]) == pytest.approx(untaxed + 4 * math.log(0.9), rel=1e-3)
    assert solution.action(1.0, [1.0]) == pytest.approx(1 / 2, rel=1e-2)


def test_a_random_shock_on_a_date_adds_its_variance():
    shock = md.Jump(at=[0.3, 1.0], to=lambda t, x, z: x + z[:, None], size=Normal(0.0, 0.5))
    problem = still(terminal_cost=lambda x: x[:, 0] ** 2, jumps=[shock])
    solution = solve(problem, "fdm", points=129, steps=4)
    assert solution.value([0, 0.5], [1.0]) == pytest.approx([1.5, 1.25], rel=1e-3)
    assert md.distribution(solution).std == pytest.approx([0.5**0.5], rel=0.03)
    assert md.distribution(solution, 0.29).std == pytest.approx([0], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cash_dividend", "review"])
def test_networks_at_the_defaults(name):
    case = dates.CASES[name]()
    solution = md.solve(case.problem)
    assert solution.verdict.ok
    assert score(case, solution)["value"] < 1e-3


@pytest.mark.slow
def test_waypoints_beyond_a_grid():
    case = dates.waypoints(dim=4)
    errors = score(case, solve(case.problem, iterations=50), n=500)
    assert errors["value"] < 3e-3
    assert errors["action"] < 2e-2


@pytest.mark.slow
def test_regression_prices_a_basket_within_its_own_bounds():
    case = dates.bermudan(dates=4, dim=4)
    solution = md.solve(case.problem, accuracy=0.05, iterations=40, batch_size=4096)
    truth = float(case.value(0, case.problem.start))
    low, high = solution.verdict.bounds
    assert solution.diagnostics["recipe/critic"].startswith("regression")
    assert solution.value(0, [40.0] * 4) == pytest.approx(truth, rel=1e-2)
    assert 0.98 * truth < low < truth < high < 1.02 * truth


def test_regression_refuses_what_is_chosen_between_dates():
    with pytest.raises(md.InputError, match="critic: regression .* takes no action"):
        md.solve(dates.waypoints(dim=1).problem, critic="regression")


@pytest.mark.slow
def test_an_american_call_is_its_european_one():
    """Its payoff grows far beyond V at the start, and it is never exercised early."""
    problem = md.Problem(
        domain=prices(1),
        horizon=1.0,
        discount=0.06,
        drift=lambda t, x: 0.06 * x,
        diffusion=lambda t, x: 0.3 * x,
        stop_reward=lambda t, x: (x[:, 0] - 100).relu(),
        start=[[80.0], [130.0]],
    )
    solution = solve(problem, width=14, batch_size=1000)
    black_scholes = 100 * ndtr(0.35) - 100 * math.exp(-0.06) * ndtr(0.05)
    assert solution.value(0, [100.0]) == pytest.approx(black_scholes, rel=1e-3)


@pytest.mark.parametrize("date", [0.0, 0.5])
def test_one_pushes_just_before_a_toll(date):
    """The toll is x², and x can be lowered for 2 a unit. So from above 1, one goes down to 1."""
    toll = md.Jump(at=[date], cost=lambda t, x: x[:, 0] ** 2)
    problem = still(jumps=[toll], interventions=[md.Push([-1.0], cost=2.0)])
    solution = solve(problem, "fdm", points=257, steps=4)
    assert solution.value(date, [[0.5], [3.0]]) == pytest.approx([0.25, 5], rel=2e-3)
    assert solution.moves_to(date, [3.0]) == pytest.approx([1], abs=0.02)
    assert md.paths(solution, 1, [3.0]).total == pytest.approx([5], rel=2e-2)


def test_a_bonus_is_taken_before_a_stop_that_is_always_open():
    bonus = md.Impulse(lambda t, x: x, reward=1.0, at=[0.5])
    problem = still(stop_reward=2.0, running_reward=-9.0, interventions=[bonus])
    solution = solve(problem, "fdm", points=17)
    assert solution.value([0.5, 0.7], [0.0]) == pytest.approx([3, 2])


def test_a_free_impulse_is_taken_for_any_saving():
    move = md.Impulse(lambda t, x: x - 1, at=[0.5])
    problem = still(terminal_cost=lambda x: 1e4 + x[:, 0], interventions=[move])
    assert solve(problem, "fdm", points=17).moves_to(0.5, [1.0]) == pytest.approx([0])
