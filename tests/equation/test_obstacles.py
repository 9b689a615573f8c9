"""Stopping, impulses and pushes, on problems whose V and decisions are known."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import Written, exported, solve

import mdtorch as md
from benchmarks.field.case import score
from benchmarks.field.stopping import CASES, american, follower
from mdtorch.actions.search import pattern_search
from mdtorch.equation import ClosedForm
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.timing import timing_regret
from mdtorch.problem.fingerprint import fingerprint
from mdtorch.solution import storage

SMALL = ["american", "perpetual", "cash", "plant", "injections", "tracker", "firm", "refinancing"]
QUICK = {"iterations": 8, "batch_size": 300, "width": 8}


def exact(case):
    """The true V as a solution, in a truncated domain that holds its paths."""
    low, high = (torch.full([case.problem.domain.dim], end).double() for end in (-4.0, 4.0))
    problem = case.problem.around((low, high, *case.problem.actions.typical_box()))

    def value(t, x):
        return problem.as_costs(case.value(t.double(), x.double())).to(x)

    solution = Written(problem, value, None)
    solution.choice_at = lambda t, x: problem.reference(t, x).expand(len(x))
    return solution


def test_a_search_over_sizes_finds_the_lowest_of_several_minima():
    aims = torch.tensor([[0.3, -0.7], [2.0, 0.1]]).double()

    def heights(z):
        return ((z - aims).square().sum(2) + 0.1).minimum((z + 0.5).square().sum(2) + 1.5)

    sizes = md.actions.Box([-1, -1], [1, 1])
    found = pattern_search(sizes, heights, torch.stack(sizes.bounding_box()))
    torch.testing.assert_close(found, aims.clamp(max=1), rtol=0, atol=1e-3)


@pytest.mark.parametrize("case", [CASES["perpetual"], CASES["plant"], lambda: follower(3)])
def test_a_known_value_gives_its_own_decisions_and_is_what_its_paths_cost(case):
    solution = exact(case := case())
    errors = score(case, solution, n=300)
    assert errors.get("stops", 0) + errors.get("moves", 0) < 1e-2
    x = case.problem.sample_start(1)[0]
    costs = md.evaluation.simulate(solution, x, paths=300, steps=60)
    low, high = costs.interval(0.999)
    assert low - 5e-3 * abs(low) < solution.value(0, x) < high + 5e-3 * abs(high)


@pytest.mark.parametrize("shift", [-0.3, 0.3])
def test_stopping_too_early_and_too_late_both_count_as_regret(shift):
    solution = exact(CASES["perpetual"]())
    assert timing_regret(Defect(solution), 128, steps=16).regret.best < 3e-3
    own = solution.equation.strategy
    wrong = replace(own, advantages=lambda t, x: own.advantages(t, x + shift))
    solution.equation = replace(solution.equation, strategy=wrong)
    assert timing_regret(Defect(solution), 128, steps=16).regret.least > 1e-2


@pytest.mark.slow
def test_a_value_that_is_the_payoff_itself_is_not_ok():
    """It solves the equation on each side of the strike, and stops wherever it pays anything."""
    case = CASES["perpetual"]()
    payoff = ClosedForm(lambda t, x: (1 - x[:, 0].exp()).relu())
    assert not md.evaluation.check(exact(case._replace(value=payoff._value_at))).ok


def test_one_does_not_push_where_waiting_seems_to_pay():
    """V = 9 + 1.01 |x| makes each push look cheap, but beside 0 its residual is negative."""
    solution = exact(follower(1)._replace(value=lambda t, x: 9 + 1.01 * x[:, 0].abs()))
    edge = (1.01 + math.sqrt(1.01**2 + 72)) / 4  # where x² = V/2
    assert solution.moves_to(0, [[1.0], [3.5]])[:, 0] == pytest.approx([1, edge], abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("edge", [0.5, 2.0])
def test_the_cost_of_pushing_at_the_wrong_edge_is_not_ok(edge):
    """Each V is what its own barrier costs, so only the better policy shows its error."""

    def value(t, x):
        inside = x[:, 0].abs().clamp(max=edge)
        waiting = 2 * inside**2 + 4 + (1 - 4 * edge) * inside.cosh() / math.sinh(edge)
        return waiting + x[:, 0].abs() - inside

    assert not md.evaluation.check(exact(follower(1)._replace(value=value))).ok
    assert md.evaluation.check(exact(follower(1))).ok


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_a_grid_solves_it(name):
    case = CASES[name]()
    errors = score(case, solve(case.problem, "fdm"), n=500)
    assert (
        errors["value"] < 1e-3 and errors.get("stops", 0) < 1e-2 and errors.get("moves", 0) < 5e-2
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["american", "cash", "injections"])
def test_networks_solve_it_and_an_early_answer_is_not_ok(name):
    case = CASES[name]()
    errors = score(case, solve(case.problem, iterations=70), n=500)
    assert (
        errors["value"] < 3e-3 and errors.get("stops", 0) < 3e-2 and errors.get("moves", 0) < 6e-2
    )
    early = solve(case.problem, iterations=2, batch_size=200, width=4)
    assert score(case, early, n=500)["value"] > 3e-2 and not md.evaluation.check(early).ok


@pytest.mark.slow
def test_the_martingale_critic_takes_stops_and_pushes_but_no_impulse():
    for case in (american(), follower(2)):
        solution = solve(case.problem, critic="martingale", iterations=40, batch_size=2000)
        assert score(case, solution, n=500)["value"] < 5e-2
    with pytest.raises(md.InputError, match="interventions: the martingale critic"):
        solve(CASES["cash"]().problem, critic="martingale")


@pytest.mark.slow
def test_paths_act_and_realise_the_value():
    solution = solve(CASES["injections"]().problem, "fdm")
    barrier = solution.moves_to(0, [3.0])[0]
    found = md.paths(solution, 1000, x=[3.0], until=50.0, steps=500)
    assert found.x.min() >= 0 and found.x.max() < 1.05 * barrier
    assert found.total.mean() == pytest.approx(solution.value(0, [3.0]), rel=0.08)

    solution = solve(american().problem, "fdm")
    at_once, later = (md.paths(solution, 4000, x=[price]) for price in (70.0, 90.0))
    assert (at_once.end_time == 0).all() and at_once.total == pytest.approx(30)
    early = later.end_time < 1
    assert early.any() and solution.stops(later.end_time[early], later.x[early, -1]).all()
    assert later.total.mean() == pytest.approx(solution.value(0, [90.0]), rel=0.04)
    assert md.distribution(solution, t=0.5).x.min() > 65  # those that stopped stay there


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver", "suffix"),
    [
        ("american", "galerkin", ".pt2"),
        ("plant", "fdm", ".onnx"),
        ("injections", "galerkin", ".pt2"),
    ],
)
def test_it_is_saved_exported_and_drawn(name, solver, suffix):
    problem = CASES[name]().problem
    (first := solve(problem, solver, **QUICK if solver == "galerkin" else {})).save("run")
    solution = md.load("run", problem)
    t, x = problem.sample_times(50).float(), problem.sample_start(50).float()
    assert torch.equal(solution.moves_to(t, x), first.moves_to(t, x))
    md.export(solution, "out.npz")
    _, stops, moves_to = exported(solution, suffix)(t, x)
    assert (stops == solution.stops(t, x)).double().mean() > 0.95
    assert ((moves_to - solution.moves_to(t, x)).abs() < 0.02).double().mean() > 0.9
    assert stops.any() or (moves_to != x).any()
    assert {"stops", "moves_to"} <= set(np.load("out.npz")) and "decision" in md.plot(solution)


def test_at_the_horizon_one_stops_just_where_that_pays_whatever_the_errors_of_v():
    solution = solve(american().problem, iterations=1, batch_size=100, width=4, coarse_grid=False)
    assert solution.stops(1.0, [[80.0], [95.0], [105.0]]).tolist() == [True, True, False]


def test_who_is_paid_to_wait_stops_at_the_last_moment_where_ending_costs_more():
    problem = md.Problem(
        domain=md.domains.Box(-1, 1),
        horizon=1.0,
        diffusion=0.3,
        running_cost=-1.0,
        stop_cost=0.0,
        terminal_cost=lambda x: x[:, 0],
    )
    solution = solve(problem, iterations=1, batch_size=100, width=4, coarse_grid=False)
    assert solution.stops(1.0, [[-0.5], [0.5]]).tolist() == [False, True]
    assert solution.stops(0.5, [[-1.0], [0.5], [1.0]]).tolist() == [False, False, True]


@pytest.mark.slow
def test_an_impulse_just_before_the_horizon_lowers_the_terminal_cost():
    """With no noise and no running cost, V is the least of x² and a move to 0 for the fee."""
    move = md.Impulse(lambda t, x, z: x + z, cost=0.25, sizes=md.actions.Space(1))
    problem = md.Problem(
        domain=md.domains.Box(-1, 1, boundary="reflect"),
        horizon=1.0,
        diffusion=1e-3,
        terminal_cost=lambda x: x[:, 0] ** 2,
        interventions=[move],
    )
    solution, x = solve(problem, "fdm", points=101, steps=8), [[-0.9], [0.3], [0.7]]
    for t in (0.0, 1.0):
        assert solution.value(t, x) == pytest.approx([0.25, 0.09, 0.25], abs=1e-3)
    assert solution.moves_to(1.0, x)[:, 0] == pytest.approx([0, 0.3, 0], abs=1e-2)


def test_another_price_is_another_problem():
    first, second = (fingerprint(CASES["injections"](price=p).problem) for p in (1.5, 2))
    storage.require_same(CASES["injections"]().problem, first)
    with pytest.raises(md.InputError, match="differs .* pushes"):
        storage.require_same(CASES["injections"]().problem, second)
