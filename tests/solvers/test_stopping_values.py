"""Stopping and interventions where the start, the discount or the grid's edge makes them hard."""

import math

import numpy as np
import pytest
import torch
from helpers import solve

import mdtorch as md
from benchmarks.field.terms import prices
from mdtorch.preparation.traits import equation_of


def put(boundary="reflect", high=4, **changes):
    """With the discount it is exercised below 1/2, and V = exp(1 − 2x)/2 above that."""
    arguments = {"discount": 0.5, "stop_reward": lambda t, x: (1 - x).clamp(min=0)} | changes
    domain = md.domains.Box(0, high, boundary=boundary)
    return md.Problem(domain=domain, horizon=math.inf, diffusion=0.5, **arguments)


def test_a_start_on_the_kink_of_the_payoff():
    solution = solve(put("exit", 8, start=[1.0]), "fdm")
    x = np.array([0.999, 1.0, 1.001])
    assert solution.value(0, x[:, None]) == pytest.approx(np.exp(1 - 2 * x) / 2, rel=1e-3)


def test_a_start_at_the_money_hides_no_kink():
    call = {"terminal_reward": lambda x: (x - 100).clamp(min=0), "diffusion": lambda t, x: 0.2 * x}
    problem = md.Problem(domain=prices(1), horizon=1.0, start=[100.0], **call)
    assert equation_of(problem).traits.nonsmooth_data


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["fdm", "galerkin"])
def test_an_american_put_under_crashes(solver):
    """d'Halluin, Forsyth and Labahn's put is worth 3.2412."""
    size = torch.distributions.Normal(-0.9, 0.45)
    problem = md.Problem(
        domain=prices(1),
        horizon=0.25,
        discount=0.05,
        drift=lambda t, x: (0.05 - 0.1 * math.expm1(-0.9 + 0.45**2 / 2)) * x,
        diffusion=lambda t, x: 0.15 * x,
        jumps=[md.Jump(0.1, lambda t, x, z: x * z.exp()[:, None], size)],
        stop_reward=lambda t, x: (100 - x).clamp(min=0),
        start=[100.0],
    )
    assert solve(problem, solver).value(0, [100.0]) == pytest.approx(3.2412, rel=3e-3)


SOLVERS = ["fdm", pytest.param("galerkin", marks=pytest.mark.slow)]


@pytest.mark.parametrize("solver", SOLVERS)
def test_without_a_discount_one_waits_for_the_best_payoff(solver):
    solution = solve(put(high=3, discount=0.0), solver)
    assert solution.value(0, [[0.0], [1.0], [3.0]]) == pytest.approx([1, 1, 1], rel=3e-3)


def test_without_a_discount_one_never_stops_at_a_loss():
    solution = solve(put(discount=0.0, stop_reward=lambda t, x: -1 - x), "fdm", points=65)
    assert solution.value(0, [[0.0], [3.0]]) == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_greeks_on_both_sides_of_the_edge(solver):
    solution, inside = solve(put(), solver), [[0.1], [0.3], [0.45]]
    assert (solution.gradient(0, inside) == -1).all() and not solution.hessian(0, inside).any()
    x = np.array([0.54, 0.56, 0.6, 1.0])
    gamma = solution.hessian(0, x[:, None])[:, 0, 0]
    assert gamma == pytest.approx(2 * np.exp(1 - 2 * x), rel=0.02)


@pytest.mark.slow
def test_an_impulse_at_the_grids_edge_does_not_lead_back_to_itself():
    """Far from T the value is that without a horizon, which no edge troubles."""

    def problem(horizon):
        reset = md.Impulse(
            sizes=md.actions.Box(-2, 2),
            to=lambda t, x, z: z,
            cost=lambda t, x, z: (z - x)[:, 0].abs() + 0.1,
        )
        terms = {"diffusion": 0.3, "running_cost": lambda t, x: x**2, "interventions": [reset]}
        line = {"domain": md.domains.Space(1), "start": [[-1.0], [1.0]]}
        return md.Problem(horizon=horizon, discount=0.8, **line, **terms)

    timed, endless = (solve(problem(horizon), "fdm") for horizon in (12.0, math.inf))
    x = np.linspace(-1, 1, 9)[:, None]
    assert timed.value(0, x) == pytest.approx(endless.value(0, x), rel=3e-3)


@pytest.mark.slow
def test_free_pushes_do_not_go_round_at_the_grids_edge():
    """Ata, Harrison and Si's queues in series. The values are a chain's on 240 × 240 cells."""
    problem = md.Problem(
        domain=prices(2),
        horizon=math.inf,
        discount=4.0,
        drift=[-1.0, 0.0],
        diffusion=np.linalg.cholesky([[2, -1], [-1, 2]]),
        running_cost=lambda t, x: x[:, 0] + 2 * x[:, 1],
        interventions=[md.Push([1.0, -1.0], cost=0.0), md.Push([0.0, 1.0], cost=0.0)],
        start=lambda n: 2 * torch.rand(n, 2),
    )
    found = solve(problem, "fdm").value(0, [[0.5, 0.5], [1.5, 0.2], [0.3, 1.5]])
    assert found == pytest.approx([0.36500, 0.54533, 0.55384], rel=2e-3)
