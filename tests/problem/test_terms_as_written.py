"""Contradictions are refused, and what is asked for is obeyed."""

import math

import numpy as np
import pytest
import torch
from helpers import make_problem, points, solve
from torch import distributions

import mdtorch as md
from benchmarks.field import jumps, terms
from mdtorch.gym import ProblemVectorEnv
from mdtorch.support.laws import Quadrature

LINE = md.domains.Box(-1, 1)
FAMILY = {"domain": md.domains.Product(LINE, md.domains.Parameter(1, 2)), "drift": None}
REGIMES = {"domain": md.domains.Product(LINE, md.domains.Discrete([0, 1])), "drift": None}


def shift(step):
    return lambda t, x, a: x + x.new_tensor([0, step])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"actions": md.actions.Box([0, 0], lambda t, x: x)}, "bounds cross"),
        (FAMILY | {"drift": lambda t, x, a: a}, "drift: it moves axis 1"),
        (REGIMES | {"diffusion": [1.0, 0.1]}, "diffusion: it moves axis 1"),
        (FAMILY | {"jumps": [md.Jump(1, shift(0.1))]}, "moves a Parameter"),
        (REGIMES | {"jumps": [md.Jump(1, shift(0.5))]}, "between a Discrete"),
        (REGIMES | {"jumps": [md.Jump(-1, shift(1))]}, "rate: it is negative"),
        (REGIMES | {"jumps": [md.Switching(1, np.ones((3, 3)))]}, r"rates.*\(2, 2\).*\(3, 3\)"),
        (REGIMES | {"jumps": [md.Switching(1, [[0, -1], [1, 0]])]}, "none below 0"),
        (REGIMES | {"jumps": [md.Switching(0, np.ones((2, 2)))]}, "axis.*Discrete"),
        ({"jumps": [md.Jump(1, shift(1), reward=1)]}, r"jumps\[0\].reward.*not both"),
        ({"jumps": [md.Jump(1, shift(1), size=0.5)]}, "size.*torch.distributions"),
        ({"recursive": True}, r"running_cost\(t, x, a, v\).*TypeError"),
        ({"actions": None}, r"drift\(t, x\).*TypeError"),
    ],
)
def test_contradictions(changes, words):
    with pytest.raises(md.InputError, match=words):
        make_problem(**changes)


def test_queries_that_have_no_answer():
    problem = md.Problem(horizon=1.0, diffusion=1.0, running_cost=1, **REGIMES)
    solution = solve(problem, "fdm", points=17, steps=4)
    assert solution.value(0, [0.0, 1 + 1e-8]) == solution.value(0, [0.0, 1.0]) > 0
    with pytest.raises(md.InputError, match="no actions"):
        solution.action(0, [0.0, 1.0])
    with pytest.raises(md.InputError, match="x₂ to be one of.*0.5"):
        solution.value(0, [0.0, 0.5])


@pytest.mark.slow
def test_bounds_that_move_hold_even_for_a_poor_policy():
    def high(t, x):
        return torch.stack([0.3 * x[:, 0].abs() + t, math.inf + 0 * t], 1)

    problem = make_problem(actions=md.actions.Box(lambda t, x: -0.1 * x**2, high))
    solution, (t, x) = solve(problem, iterations=2, batch_size=100, width=4), points(problem)
    paths = md.paths(solution, 20, steps=5)
    visited = (torch.tensor(part[paths.end_time == 1, 2]) for part in (paths.x, paths.action))
    for time, state, action in ((t, x, solution.action(t, x)), (torch.tensor([0.4]), *visited)):
        assert (action >= -0.1 * state**2 - 1e-7).all() and (
            action <= high(time + 0 * state[:, 0], state) + 1e-7
        ).all()


def test_a_parameter_gets_its_whole_range_its_curves_and_its_sensitivity():
    """The mean time to leave a disc is (1 − |x|²) / 2σ²."""
    problem = md.Problem(
        domain=md.domains.Product(md.domains.Ball(2, 1.0), md.domains.Parameter(1, 2)),
        horizon=math.inf,
        diffusion=lambda t, x: x[:, 2:] * x.new_tensor([1, 1, 0]),
        running_cost=1,
        exit_cost=0,
        start=[0.0, 0.0, 1.5],
    )
    assert problem.sample_start(200)[:, 2].aminmax() == pytest.approx((1, 2), abs=0.05)
    solution = solve(problem, iterations=25, batch_size=400, width=8)
    assert solution.gradient(0, [0.5, 0.0, 1.5]) == pytest.approx([-2 / 9, 0, -2 / 9], abs=5e-3)
    assert len(md.plot(solution)["value"].axes[0].lines) == 4


@pytest.mark.parametrize(
    "law",
    [
        distributions.Normal(-0.9, 0.45),
        distributions.Exponential(2.0),
        distributions.Gamma(2.0, 3.0),
        distributions.Poisson(3.0),
        distributions.Bernoulli(0.01),
        distributions.Normal(torch.arange(20.0), 0.5),
        distributions.MultivariateNormal(torch.ones(2), torch.tensor([[1, 0.5], [0.5, 2]])),
    ],
)
def test_a_quadrature_has_the_moments_of_its_law(law):
    nodes, weights = Quadrature("size", law).rule(64, 12, sampled=True)
    for power, exact in ((1, law.mean), (2, law.variance + law.mean**2)):
        found = torch.einsum("nk,nk...->...", weights, nodes**power) / len(nodes)
        torch.testing.assert_close(found, exact.double(), rtol=3e-3, atol=3e-2 * (nodes.ndim > 2))


@pytest.mark.slow
def test_paths_jump_at_their_rates_and_stop_where_they_land():
    case = jumps.insurer()
    paths = md.paths(solve(case.problem, "fdm", points=65), 4000, x=[1.0], until=40.0, steps=400)
    ruined, exact = paths.end_time < 40, case.value(0, torch.ones(1, 1))
    assert paths.total.mean() == pytest.approx(float(exact), abs=0.03)
    assert -paths.x[ruined, -1].mean() == pytest.approx(1, abs=0.08)  # claims have no memory


def test_the_long_run_law_of_a_queue_is_that_of_its_births_and_deaths():
    solution, lengths = solve(jumps.counter().problem, "fdm"), np.arange(13.0)[:, None]
    exact = np.cumprod([1, *1 / solution.action(0, lengths)[1:, 0]])
    np.testing.assert_allclose(md.distribution(solution).weights, exact / exact.sum(), atol=1e-6)


def test_an_environment_plays_jumps():
    environment = ProblemVectorEnv(jumps.market_maker().problem, 4000, dt=0.01)
    before = environment.reset(seed=0)[0][:, 1]
    after, rewards, *_ = environment.step(np.tile(np.float32([0.5, 5]), (4000, 1)))
    fills = 0.2 * math.exp(-0.75)
    assert (after[:, 1] - before).mean() == pytest.approx(fills, abs=0.015)
    assert (rewards + 0.005 * before**2).mean() == pytest.approx(fills / 2, abs=0.008)


@pytest.mark.slow
def test_the_martingale_critic_takes_an_angle_and_many_prices():
    ring = md.Problem(
        domain=md.domains.Box(0, [2 * math.pi] * 2, boundary="periodic"),
        horizon=1.0,
        drift=[1.0, 0.0],
        diffusion=1.0,
        terminal_cost=lambda x: (x[:, 0] - x[:, 1]).cos(),
    )
    solution, x = (
        solve(ring, critic="martingale", iterations=40, batch_size=2000),
        ring.sample_start(99),
    )
    exact = (x[:, 0] + 1 - x[:, 1]).cos() / math.e
    torch.testing.assert_close(solution.value(0, x), exact, rtol=0, atol=1e-2)
    solution = solve(terms.default_risk().problem, iterations=15, batch_size=2400)
    assert solution.value(0, [100.0] * 100) == pytest.approx(57.3, rel=1.5e-2)
