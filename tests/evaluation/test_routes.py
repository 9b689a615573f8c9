"""Local optima: the solvers leave them, and the verdict does not pass one."""

import pytest
import torch
from helpers import Written, make_problem, regulator, solve

import mdtorch as md
from benchmarks.field import CASES, score
from mdtorch.preparation import start
from mdtorch.preparation.traits import equation_of


@pytest.fixture(autouse=True)
def fewer_points(monkeypatch):
    monkeypatch.setattr("mdtorch.evaluation.estimate.POINTS", 128)


@pytest.mark.parametrize(
    "name", ["valley", "poverty", pytest.param("oasis", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_the_grid_finds_the_global_optimum(name):
    case = CASES[name]()
    assert score(case, solve(case.problem, "fdm", points=513))["value"] < 1e-3


@pytest.mark.slow
def test_a_prize_that_is_there_for_a_while_is_fetched():
    def running(t, x, a):
        return (x**2 / 4 + a**2 / 2)[:, 0] - 60 * (
            -((x[:, 0] - 3) ** 2) * 3 - 5 * (t - 1.5) ** 2
        ).exp()

    line = {"domain": md.domains.Space(1), "actions": md.actions.Box([-10], [10]), "start": [0.0]}
    problem = make_problem(**line, horizon=4.0, diffusion=0.2, running_cost=running)
    # To be there from t = 1 on costs 21, and earns over 41. At home V is above 0.
    assert solve(problem, "fdm", points=129, steps=32).value(0, [0.0]) < -20


def test_a_function_that_fails_far_out_costs_only_the_claim_to_have_looked():
    def running(t, x, a):
        table = torch.zeros(25).to(x)
        return (x**2 + a**2)[:, 0] + table[x[:, 0].detach().abs().long()]

    line = {"domain": md.domains.Space(1), "actions": md.actions.Box([-9], [9]), "start": [1.0]}
    solution = md.solve(make_problem(**line, running_cost=running), "fdm", points=129, steps=16)
    assert solution.verdict.ok and solution.verdict.reason.endswith("on the routes tried.")


@pytest.mark.slow
def test_a_local_optimum_is_not_ok_and_its_regret_is_measured(monkeypatch):
    case = CASES["oasis"]()
    monkeypatch.setattr(start, "explored", lambda found, _: found)
    local = solve(case.problem, "fdm", points=513)
    x = case.problem.sample_start(100)
    regret = float(1 - (case.value(0, x) / local.value(0, x)).mean())
    verdict = md.evaluation.check(local)
    assert not verdict.ok and "local optimum" in verdict.reason
    assert 0.7 * regret < verdict.regret < regret


@pytest.mark.parametrize(
    ("name", "place"), [pytest.param("valley5", -1.04, marks=pytest.mark.slow), ("prize5", 3.0)]
)
def test_a_well_is_found_among_plain_coordinates(name, place):
    found = start.find_start(equation_of(CASES[name]().problem))
    low, high = found.equation.problem.truncation[:2]
    assert str(found).startswith("steering to") and low[0] < place < high[0]


def test_above_two_dimensions_the_verdict_claims_only_what_it_tried():
    for dim, ending in ((1, "than the best."), (3, "than the best on the routes tried.")):
        optimum = Written(*regulator(dim), lambda gradient: -gradient / 2)
        assert md.evaluation.check(optimum).reason.endswith(ending)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["valley5", "prize2", "fee"])
def test_the_network_finds_the_global_optimum(name):
    case = CASES[name]()
    solution = md.solve(case.problem)
    assert solution.verdict.ok and score(case, solution)["value"] < 1e-2
