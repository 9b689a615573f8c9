"""One problem after another: a law as a start, a solution as a final cost, and many laws."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from helpers import Written
from scipy.stats import norm

import mdtorch as md
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.handover import extrapolated_share
from mdtorch.outputs.distribution import Distribution
from mdtorch.support import seeded


def regulator(**changes):
    """Its V is x²/2 + (T − t)/2 if it ends in x²/2, and its policy is −x."""
    arguments = {
        "domain": md.domains.Space(1),
        "actions": md.actions.Space(1),
        "horizon": 1.0,
        "drift": lambda t, x, a: a,
        "diffusion": 1.0,
        "running_cost": lambda t, x, a: (x**2 + a**2) / 2,
        "terminal_cost": lambda x: x**2 / 2,
        "start": [2.0],
    }
    return md.Problem(**arguments | changes)


def by_formula(problem):
    return Written(problem, lambda t, x: x[:, 0] ** 2 / 2, lambda gradient: -gradient)


@cache
def on_a_grid():
    return md.solve(regulator(), "fdm", check=False, points=129, steps=16)


def law_of(x, weights):
    return Distribution(np.array(x), np.array(weights), 0.0, regulator())


@pytest.mark.parametrize(("grid", "tolerance"), [(True, 6e-3), (False, 1.5e-2)])
def test_the_laws_at_several_times_come_in_the_order_asked(grid, tolerance):
    times = [1.0, 0.0, 0.3, 0.3 + 1e-9, 0.02, 1.0]
    laws = md.distribution(on_a_grid() if grid else by_formula(regulator()), np.array(times))
    kept = np.exp(-np.array(times))
    assert [law.t for law in laws] == times
    assert [law.mean[0] for law in laws] == pytest.approx(2 * kept, abs=tolerance)
    assert [law.std[0] for law in laws] == pytest.approx(((1 - kept**2) / 2) ** 0.5, abs=tolerance)


@pytest.mark.parametrize("grid", [True, False])
def test_each_law_keeps_the_paths_that_had_exited_by_then(grid):
    problem = md.Problem(
        domain=md.domains.Box(0, 8), horizon=1.0, diffusion=1.0, running_cost=1.0, start=[0.5]
    )
    solution = md.solve(problem, "fdm", check=False, points=257, steps=16)
    if not grid:
        solution.forward_equation = lambda *_: None
    for law in md.distribution(solution, [0.1, 0.5, 1.0]):
        exited = 2 * norm.cdf(-0.5 / law.t**0.5)
        assert law.weights[law.x[:, 0] < 1e-9].sum() == pytest.approx(exited, abs=0.01)


def test_a_law_among_several_is_that_after_its_date():
    drop = md.Jump(at=[0.37], to=lambda t, x: x - 1)
    problem = md.Problem(
        domain=md.domains.Space(1), horizon=1.0, drift=1.0, running_cost=1.0, start=[0], jumps=drop
    )
    solution = Written(problem, lambda t, x: 1 - t + 0 * x[:, 0], lambda gradient: 0 * gradient)
    laws = md.distribution(solution, [0.369, 0.37, 0.8])
    assert [law.mean[0] for law in laws] == pytest.approx([0.369, -0.63, -0.2], abs=1e-5)


@pytest.mark.parametrize("times", [[0.5, 1.5], [[0.5]], ["soon"], [math.inf], [math.nan]])
def test_each_of_several_times_is_checked(times):
    with pytest.raises(md.InputError, match="^t"):
        md.distribution(by_formula(regulator()), times)


def test_a_law_starts_with_its_weights():
    problem = regulator(start=law_of([[-1.0], [5.0], [3.0]], [0.25, 0.0, 0.75]))
    assert float(problem.sample_start(4000).mean()) == pytest.approx(2, abs=1e-3)
    first = md.distribution(by_formula(problem), 0)
    assert first.x.tolist() == [[-1], [3]] and first.weights.tolist() == [0.25, 0.75]


@pytest.mark.slow
def test_a_law_carries_on_from_where_it_was():
    later = regulator(start=md.distribution(on_a_grid(), 0.4))
    law = md.distribution(md.solve(later, "fdm", check=False, points=129, steps=16))
    assert law.mean[0] == pytest.approx(2 * math.exp(-1.4), abs=3e-3)
    assert law.std[0] == pytest.approx(((1 - math.exp(-2.8)) / 2) ** 0.5, abs=3e-3)


def test_a_simulated_law_may_be_rounded_past_a_constraint():
    law = law_of([[float(np.float32(-0.15))], [1.0]], [0.5, 0.5])
    problem = regulator(
        domain=md.domains.Box(-0.15, math.inf, boundary="constrain"), diffusion=0.0, start=law
    )
    assert float(problem.sample_start(100).min()) == pytest.approx(-0.15)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([[-1.0], [1.0]], "30% of this law"),
        ([[0.0], [1.0]], "30% of this law has exited"),
        ([[1.0], [math.inf]], "70% of this law"),
        ([[1.0, 1.0], [2.0, 2.0]], "a law of 1 coordinates"),
    ],
)
def test_a_law_that_does_not_fit_the_domain_is_refused(x, message):
    with pytest.raises(md.InputError, match=message):
        regulator(domain=md.domains.Box(0, math.inf), start=law_of(x, [0.3, 0.7]))


def test_a_solution_goes_on_as_a_parabola_with_its_gradients():
    x = torch.tensor([[-40.0], [1.0], [9.0], [40.0]], dtype=torch.float64, requires_grad=True)
    value = on_a_grid().continuation_value(x)
    (slope,) = torch.autograd.grad(value.sum(), x)
    torch.testing.assert_close(value, x[:, 0] ** 2 / 2 + 0.5, rtol=1e-2, atol=0)
    torch.testing.assert_close(slope, x, rtol=1e-2, atol=0)


@pytest.mark.parametrize("solver", ["fdm", pytest.param("galerkin", marks=pytest.mark.slow)])
def test_two_periods_in_turn_are_one_long_one(solver):
    second = on_a_grid() if solver == "fdm" else md.solve(regulator(), check=False)
    sizes = {"points": 129, "steps": 16} if solver == "fdm" else {}
    first = md.solve(regulator(terminal_cost=second), solver, **sizes)
    assert first.verdict.ok
    assert first.value(0, [[1.0], [2.0]]) == pytest.approx([1.5, 3.0], rel=1e-3)
    far = second.continuation_value(torch.tensor([[12.0]]))
    assert float(far.detach()) == pytest.approx(72.5, rel=0.03)


def test_a_solution_takes_over_at_an_exit():
    """Brownian motion's time in (−2, 2) is 4 − x², whether or not one stops the clock at ±1."""

    def wait(side, **costs):
        domain = md.domains.Box(-side, side)
        problem = md.Problem(
            domain=domain, horizon=math.inf, diffusion=1.0, running_cost=1.0, **costs
        )
        return md.solve(problem, "fdm", points=65)

    inner = wait(1, exit_cost=wait(2))
    assert inner.verdict.ok
    assert inner.value(0, [[0.0], [0.5]]) == pytest.approx([4, 3.75], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["fdm", "galerkin"])
def test_a_solution_takes_over_at_a_stop(solver):
    """An option to buy a perpetual stream x dt of dx = 0.2 x dW, which costs 0.05 dt to run."""
    market = {
        "domain": md.domains.Box(0, math.inf, boundary="constrain"),
        "horizon": math.inf,
        "discount": 0.04,
        "diffusion": lambda t, x: 0.2 * x,
        "start": [[0.03], [0.07], [0.2]],
    }
    running = md.Problem(**market, running_reward=lambda t, x: x - 0.05)
    stream = md.solve(running, solver, check=False)
    option = md.solve(md.Problem(**market, stop_reward=stream), solver, check=False)
    # It is bought at x = 0.1, where it is worth 1.25, and until then V grows as x².
    assert option.value(0, [[0.05], [0.08]]) == pytest.approx([0.3125, 0.8], rel=1e-2)


@pytest.mark.slow
def test_paths_that_end_where_a_final_cost_was_not_solved_are_not_ok():
    far = regulator(terminal_cost=on_a_grid(), start=[40.0])
    with pytest.warns(md.AccuracyWarning, match="end beyond the region"):
        solution = md.solve(far, "fdm", points=129, steps=16)
    assert solution.verdict.cause == "domain"


def test_a_solution_of_another_kind_is_refused():
    with pytest.raises(md.InputError, match="V is a cost"):
        regulator(running_cost=None, terminal_cost=None, terminal_reward=on_a_grid())
    with pytest.raises(md.InputError, match="with 2 coordinates"):
        md.Problem(domain=md.domains.Box([0, 0], [1, 1]), horizon=1.0, terminal_cost=on_a_grid())


@pytest.mark.slow
def test_an_early_law_is_as_accurate_beside_a_late_one():
    problem = regulator(drift=lambda t, x, a: a - x**3, diffusion=0.0, start=[3.0], horizon=20.0)
    solution = Written(problem, lambda t, x: 0 * x[:, 0], lambda gradient: 0 * gradient)
    early, _ = md.distribution(solution, [0.1, 20.0])
    assert early.mean[0] == pytest.approx(3 / (1 + 18 * 0.1) ** 0.5, rel=5e-3)


def test_the_last_of_a_range_may_be_rounded_past_the_horizon():
    laws = md.distribution(by_formula(regulator(horizon=0.3)), torch.linspace(0, 0.3, 2))
    assert laws[-1].t == 0.3


@pytest.mark.parametrize("wall", [0.1, 0.7])
def test_a_law_on_an_exit_is_refused_however_that_rounds(wall):
    law = law_of([[wall], [float(np.float32(wall))], [1.0]], [0.1, 0.2, 0.7])
    with pytest.raises(md.InputError, match="30% of this law has exited"):
        regulator(domain=md.domains.Box(wall, 8), start=law)


def test_a_jump_beyond_a_final_cost_counts_too():
    leap = md.Jump(rate=2.0, to=lambda t, x, a: x + 100)
    problem = regulator(
        domain=md.domains.Box(1, 3), diffusion=0.0, jumps=leap, terminal_cost=on_a_grid()
    )
    solution = Written(problem, lambda t, x: 0 * x[:, 0], lambda gradient: 0 * gradient)
    with seeded(0):
        assert extrapolated_share(Defect(solution)) == pytest.approx(1 - math.exp(-2), abs=0.07)


def test_a_change_to_the_later_problem_is_noticed_by_both(monkeypatch):
    class Prices:
        final = 1.0

    def solved(terminal_cost):
        box = md.domains.Box(-1, 1)
        problem = md.Problem(domain=box, horizon=1.0, diffusion=1.0, terminal_cost=terminal_cost)
        return md.solve(problem, "fdm", check=False, points=17, steps=4)

    later = solved(lambda x: Prices.final * x**2)
    earlier = solved(later)
    monkeypatch.setattr(Prices, "final", 5.0)
    with pytest.raises(md.InputError, match="has changed"):
        earlier.value(0, [0.5])
    with pytest.raises(md.InputError, match="has changed"):
        solved(later)
