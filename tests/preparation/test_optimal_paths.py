"""Optimised paths against closed forms, and which problems get them."""

import math

import pytest
import torch
from helpers import make_problem, tangled, tangled_value

import mdtorch as md
from benchmarks.coupled.models import MODELS
from benchmarks.field import CASES
from mdtorch.preparation import iterative_lqr, routes
from mdtorch.preparation.coupling import is_coupled
from mdtorch.preparation.optimal_paths import can_optimise, is_noise_weak, optimal_paths, times_for
from mdtorch.preparation.start import find_start
from mdtorch.preparation.traits import equation_of
from mdtorch.preparation.truncation import around_start
from mdtorch.support import value_and_gradient

SPACE = md.domains.Space(4)


def truncated(problem):
    return around_start(equation_of(problem))


def onto_simplex(y):
    levels = (y.sort(1, descending=True).values.cumsum(1) - 1) / torch.arange(1, 5)
    return (y - levels.amax(1, keepdim=True)).clamp(min=0)


@pytest.mark.parametrize(
    ("actions", "nearest"),
    [
        (md.actions.Box([-1] * 4, [0.5] * 4), lambda y: y.clamp(-1, 0.5)),
        (md.actions.Ball(4, 1.0), lambda y: y / y.norm(dim=1, keepdim=True).clamp(min=1)),
        (md.actions.Simplex(4), onto_simplex),
    ],
)
def test_a_path_keeps_to_any_set(actions, nearest):
    """With b = a, f = |a|² and g = |x|², the best action is the one nearest to −x/2."""
    problem = make_problem(
        domain=SPACE,
        actions=actions,
        diffusion=0.0,
        running_cost=lambda t, x, a: a.square().sum(1),
        terminal_cost=lambda x: x.square().sum(1),
        start=lambda n: 2 * torch.randn(n, 4),
    )
    equation = truncated(problem)
    x = problem.sample_start(8).double()
    times = torch.linspace(0, 1, 6).double()[:, None].repeat(1, 8)
    first = routes.under_random_controls(equation, times, x)
    paths = iterative_lqr.optimise(equation, first, rounds=20)
    best = nearest(-x / 2)
    least = (best.square() + (x + best).square()).sum(1)
    torch.testing.assert_close(paths.cost[0], least, rtol=1e-3, atol=0)
    gradient = iterative_lqr.feedback_along(equation, paths).gradient[0]
    torch.testing.assert_close(gradient, 2 * (x + best), rtol=0, atol=0.02)


@pytest.mark.slow
def test_points_beside_the_paths_have_the_true_value_and_gradient():
    equation, paths = optimal_paths(truncated(tangled()))
    t, x, value, gradient = paths.sample(equation, 2000)
    true, slope = value_and_gradient(lambda x: tangled_value(t, x), x)
    assert paths.are_right
    assert (value - true).norm() < 1e-2 * true.norm()
    assert (gradient - slope).norm() < 5e-2 * slope.norm()


@pytest.mark.slow
def test_a_pole_that_is_nearly_upright_is_caught_though_an_idle_one_falls():
    """To let it fall and swing it up again costs about 2.5."""
    equation = truncated(MODELS["swing"]().problem())
    x = equation.problem.sample_start(48).double()
    x[-1] = torch.tensor([0, 0.2, 0, 0])
    paths = routes.best_of_tries(equation, times_for(equation, x), x, [equation.problem.reference])
    assert paths.cost[0, -1] < 0.5


@pytest.mark.parametrize("name", MODELS)
def test_these_are_coupled(name):
    equation = truncated(MODELS[name]().problem())
    assert can_optimise(equation) and is_coupled(equation)


def test_narrow_obstacles_alone_couple_it():
    def running_cost(t, x, a):
        hills = (-3 * (x.view(-1, 2, 2) - 1).square().sum(2)).exp().sum(1)
        return a.square().sum(1) + 1000 * hills

    free = {"domain": SPACE, "actions": md.actions.Space(4), "diffusion": 0.0}
    problem = make_problem(running_cost=running_cost, start=lambda n: 2 * torch.randn(n, 4), **free)
    assert is_coupled(truncated(problem))


@pytest.mark.parametrize("name", ["dense10", "wells10", "ripples20", "regimes12"])
def test_regulators_and_what_falls_apart_are_not(name):
    assert not is_coupled(truncated(CASES[name]().problem))


@pytest.mark.parametrize(
    "changes",
    [
        {"domain": md.domains.Ball(4, 2.0)},
        {"domain": md.domains.Box([0] * 4, [math.inf] * 4, boundary="constrain"), "diffusion": 0.0},
        {"diffusion": lambda t, x, a: a},
        {"horizon": math.inf, "discount": 1.0, "terminal_cost": None},
        {"stop_cost": lambda t, x: x[:, 0]},
    ],
)
def test_paths_are_not_optimised_where_they_would_miss_a_term(changes):
    usual = {"domain": SPACE, "actions": md.actions.Ball(4, 1.0), "start": [0.5] * 4}
    assert can_optimise(equation_of(make_problem(**usual)))
    assert not can_optimise(equation_of(make_problem(**usual | changes)))


def test_free_actions_within_exits_start_from_the_data():
    """A polynomial does not see the exits, and the paths of its policy may run away."""
    problem = make_problem(domain=md.domains.Ball(6, 1.0), actions=md.actions.Space(6))
    assert str(find_start(equation_of(problem))) == "the data"


def first_paths(problem, steps=10):
    equation = truncated(problem)
    x = problem.sample_start(8).double()
    times = torch.linspace(0, 1, steps + 1).double()[:, None].repeat(1, 8)
    idle = routes.controller_of(equation, equation.problem.reference)
    paths = iterative_lqr.optimise(equation, iterative_lqr.follow(equation, idle, times, x), 12)
    return x, paths, iterative_lqr.feedback_along(equation, paths)


def test_the_gradient_counts_a_varying_discount_and_survives_float32():
    """Nothing can move, so V = exp(−ρ(x)) g(x). The user's matrix makes g compute in float32."""
    mixing = torch.randn(4, 4)

    def true(x):
        return (-x[:, 0].square()).exp() * (x.float() @ mixing).square().sum(1)

    problem = make_problem(
        domain=SPACE,
        actions=md.actions.Ball(4, 1.0),
        drift=lambda t, x, a: 0 * a,
        diffusion=0.0,
        discount=lambda t, x, a: x[:, 0].square(),
        terminal_cost=lambda x: (x @ mixing).square().sum(1),
        start=lambda n: torch.rand(n, 4),
    )
    x, _, feedback = first_paths(problem)
    slope = value_and_gradient(true, x)[1]
    assert (feedback.gradient[0] - slope).norm() < 5e-3 * slope.norm()


def test_a_difference_at_the_end_of_a_range_looks_inwards():
    z = torch.tensor([[0.0], [1.0]]).double()
    _, jacobian = iterative_lqr.with_jacobian(lambda z: 3 * z.clamp(0, 1), z, torch.ones(1))
    assert jacobian.flatten().tolist() == pytest.approx([3, 3])


@pytest.mark.parametrize(("noise", "is_weak"), [(0.003, True), (1.0, False)])
def test_noise_is_strong_even_where_the_costs_are_concave(noise, is_weak):
    problem = make_problem(
        domain=SPACE,
        actions=md.actions.Ball(4, 1.0),
        diffusion=noise,
        terminal_cost=lambda x: -x.square().sum(1) / 4,
        start=lambda n: torch.rand(n, 4),
    )
    _, paths, _ = first_paths(problem)
    assert is_noise_weak(truncated(problem), paths) == is_weak
