"""The examples of what comes after a solve, and of the further terms, against known answers."""

import runpy
from pathlib import Path

import pytest
from helpers import ROOT

import mdtorch as md

pytestmark = pytest.mark.slow


def run(name, **settings):
    found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](**settings)
    assert Path(f"{name}.png").stat().st_size > 5000
    return found


def test_a_saver_with_a_risky_income_holds_wealth_above_the_limit():
    solution = run("saver", sigmas=[0.05], points=49)
    assert 0 < md.distribution(solution).mean[0] < 0.2


def test_a_family_of_calls_has_black_and_scholes_greeks():
    solution = run("family", solver="fdm")
    assert solution.gradient(0, [100.0, 0.2]) == pytest.approx([0.5987, 38.667], rel=2e-3)


def test_the_market_maker():
    from benchmarks.field.jumps import market_maker

    solution, x = run("market_maker", solver="fdm"), market_maker().problem.sample_start(9)
    assert solution.value(0, x) == pytest.approx(market_maker().value(0, x), rel=1e-3)


def test_aiyagaris_equilibrium():
    """The figures are those of an upwind script with 1,201 nodes and 300 steps."""
    steady, path = run("aiyagari")
    assert steady == pytest.approx([0.3020], abs=3e-4)
    assert path(range(60)).min() - steady[0] == pytest.approx(-0.0166, abs=5e-4)


def test_the_two_asset_household_has_the_value_of_an_upwind_script():
    from benchmarks.two_assets import points, true_value

    solution, law = run("two_assets", points=49, check=False)
    x = points(200)
    assert solution.value(0, x) == pytest.approx(true_value(x, 84), rel=1e-2)
    assert law.mean[1] > 10 * abs(law.mean[0])


def test_the_american_put_has_its_published_price():
    """0.367111 above the European put, which is 8.217825."""
    solution = run("american_put", solver="fdm", check=False)
    assert solution.value(0, [100.0]) == pytest.approx(8.217825 + 0.367111, rel=1e-3)


def test_the_call_on_the_best_of_five_is_near_its_published_price():
    solution = run("best_of_five", iterations=32, batch_size=8192, check=False)
    assert solution.value(0, [100.0] * 5) == pytest.approx(26.156, rel=2e-2)


def test_the_firm_pays_out_and_issues_where_the_published_one_does():
    solution = run("cash_policy", solver="fdm", check=False)
    assert solution.moves_to(0, [[0.0], [0.3]])[:, 0] == pytest.approx([0.06, 0.19], abs=6e-3)


def test_a_plain_module_solves_the_pendulum_and_loads_with_the_same_answers():
    example = runpy.run_path(str(ROOT / "examples" / "own_network.py"))
    solution, loaded = example["main"](iterations=50, check=False)
    assert 900 < len(solution.model.network.backbone.weights) < 1200
    assert (
        md.evaluation.compare(solution, md.solve(solution.problem, "fdm", accuracy=1e-2))["value"]
        < 1e-2
    )
    assert md.evaluation.compare(loaded, solution) == {"value": 0, "value_max": 0, "action": 0}


def test_a_td_critic_comes_near_the_grid():
    distances = runpy.run_path(str(ROOT / "examples" / "own_critic.py"))["main"](iterations=1000)
    assert distances["value"] < 5e-2


def test_the_exported_controller_brings_the_quadrotor_to_a_hover():
    flights = run("quadrotor", iterations=6, batch_size=20_000, width=32, check=False)
    distances = flights[..., :2].norm(dim=2).mean(1)
    assert distances[-1] < 0.2 * distances[0]


def test_the_robust_investor_holds_a_third_of_mertons_share():
    solution = run("robust_portfolio", check=False, iterations=30)
    assert solution.action(0, [1.0]) == pytest.approx([2 / 3], rel=1e-3)


def test_the_aircraft_is_safe_when_the_other_flies_away_and_not_when_it_is_close_ahead():
    solution = run("safe_set", check=False)
    assert solution.value(0, [0.9, 0.0, 0.0]) == pytest.approx(0.9 - 0.25, abs=1e-2)
    assert solution.value(0, [0.4, 0.0, 3.14]) < 0
