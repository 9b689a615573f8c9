import math

import pytest
import torch
from helpers import (
    error_beyond_data,
    make_problem,
    manufactured,
    points,
    relative,
    solve,
)

import mdtorch as md
from mdtorch.evaluation.known import true_value
from mdtorch.grid import linear
from mdtorch.grid.stencil import selling
from mdtorch.support import interpolation
from mdtorch.support.calculus import dot, value_and_generator, value_and_gradient, with_curvature


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_selling_rebuilds_any_covariance_from_positive_weights(dim):
    root = torch.randn(200, dim, dim).double()
    matrices = root @ root.mT + 0.01 * torch.eye(dim)
    weights, offsets = selling(matrices)
    assert (weights >= 0).all()
    torch.testing.assert_close(
        torch.einsum("nk,nki,nkj->nij", weights, offsets.double(), offsets.double()), matrices
    )


@pytest.mark.parametrize(
    ("scheme", "domain", "low", "high"),
    [("fitted", "box", 1.8, 2.4), ("fitted", "ball", 1.8, 2.4), ("upwind", "box", 0.8, 1.3)],
)
@pytest.mark.slow
def test_order_of_convergence(scheme, domain, low, high):
    problem, exact = manufactured(domain=domain)
    coarse, fine = (
        error_beyond_data(
            solve(problem, "fdm", scheme=scheme, points=k + 1, steps=k // 2, extrapolate=False),
            exact,
        )
        for k in (32, 64)
    )
    assert low < math.log2(coarse / fine) < high


@pytest.mark.parametrize(
    ("arguments", "size", "tolerance"),
    [
        ({"dim": 1}, 129, 5e-5),
        ({"correlation": 0.9}, 49, 2e-3),
        ({"dim": 3}, 25, 5e-3),
        pytest.param({"action_set": "polytope"}, 33, 1e-3, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_manufactured(arguments, size, tolerance):
    problem, exact = manufactured(**arguments)
    assert error_beyond_data(solve(problem, "fdm", points=size, steps=size - 1), exact) < tolerance


@pytest.mark.slow
def test_noise_that_varies_with_time_and_state():
    def diffusion(t, x):
        rows = [0.6 + 0.2 * t, 0.4 * x[:, 0], 0.3 * x[:, 1], 0.5 + 0 * t]
        return torch.stack(rows, 1).view(-1, 2, 2)

    def exact(t, x):
        return (x[:, 0] + t).sin() * x[:, 1].exp()

    def running_cost(t, x, a):
        _, gradient, trace = with_curvature(lambda x: exact(t, x), x, diffusion(t, x))
        rate = value_and_gradient(lambda t: exact(t, x), t)[1]
        return dot(a, a) / 2 + dot(gradient, gradient) / 2 - trace - rate + 0.3 * exact(t, x)

    problem = make_problem(
        actions=md.actions.Ball(2, 5.0),
        diffusion=diffusion,
        running_cost=running_cost,
        terminal_cost=lambda x: exact(1, x),
        exit_cost=exact,
        discount=0.3,
    )
    assert error_beyond_data(solve(problem, "fdm", points=49, steps=24), exact) < 1e-3
    assert error_beyond_data(solve(problem, iterations=25, batch_size=600, width=12), exact) < 1e-3


@pytest.mark.parametrize("extrapolate", [True, False])
def test_disc_and_the_grids_own_estimate(extrapolate):
    problem = md.problems.disc()
    solution = solve(problem, "fdm", points=129, steps=96, extrapolate=extrapolate)
    t, x = points(problem, 20_000)
    error = relative(solution.value(t, x), true_value(problem)(t, x))
    assert error < (5e-3 if extrapolate else 2e-2)
    assert 1 / 2 < solution.diagnostics["grid_error"] / error < 4


def test_it_stays_monotone_when_drift_dominates():
    problem = md.problems.disc(sigma=0.1)
    solution = solve(problem, "fdm", points=81, steps=64, extrapolate=False)
    values = solution.value(0, [[r, 0] for r in (0, 1, 2, 3, 4, 4.6, 5)])
    assert (values[1:] > values[:-1]).all()
    assert values[4] - values[0] == pytest.approx(0.16, rel=0.15)
    assert values[-1] == pytest.approx(50)


def test_no_horizon():
    problem = md.problems.bounded_1d()
    exact = true_value(problem)
    assert error_beyond_data(solve(problem, "fdm", points=201), exact) < 1e-4
    problem = md.problems.zhou_lqr(dim=2)
    exact = true_value(problem)
    assert error_beyond_data(solve(problem, "fdm", points=49), exact) < 1e-4


@pytest.mark.slow
def test_the_papers_scheme_is_far_from_the_truth_at_its_settings():
    settings = {"scheme": "upwind", "update": "mirror_descent", "eta": 0.005}
    assert 0.3 < solve(md.problems.disc(), "fdm", **settings).value(0, [0, 0]) < 0.37


FIVE = md.actions.Finite([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("actions", "tau", "update", "eta"),
    [
        (md.actions.Ball(2, 0.6), 0.0, "mirror_descent", 4.0),
        (md.actions.Ball(2, 0.6), 0.0, "projected_gradient", 0.7),
        (md.actions.Box([-0.5, 0], [0.5, 1]), 0.0, "projected_gradient", 0.7),
        (md.actions.Box([-0.5, 0], [0.5, 1]), 0.1, "mirror_descent", 2.0),
        (FIVE, 0.2, "mirror_descent", 2.0),
        (FIVE, 0.2, "soft_policy_iteration", None),
        (FIVE, 0.0, "projected_gradient", 2.0),
        (FIVE, 0.0, "policy_iteration", None),
    ],
)
def test_every_update_reaches_the_same_optimum(actions, tau, update, eta):
    problem, grid = make_problem(actions=actions, tau=tau), {"points": 17, "steps": 8}
    best = solve(problem, "fdm", **grid, extrapolate=False)
    found = solve(problem, "fdm", **grid, update=update, eta=eta, iterations=40)
    t, x = points(problem)
    assert relative(found.value(t, x), best.value(t, x)) < 4e-3
    assert actions.contains(found.choice_at(t, x).primal).all()


@pytest.mark.parametrize(
    ("problem", "settings", "words"),
    [
        (md.problems.disc(dim=4), {}, "3 dimensions.*galerkin"),
        (md.problems.disc(dim=3), {"points": 2001}, r"2001\^3.*GB.*Lower points"),
        (md.problems.disc(), {"update": "mirror_descent"}, "eta"),
        (md.problems.disc(), {"eta": 0.1}, "takes no step"),
        (md.problems.disc(), {"update": "soft_policy_iteration"}, "tau > 0"),
        (md.problems.disc(), {"points": 50, "extrapolate": True}, "4k"),
        (md.problems.disc(), {"devices": 2}, "one process"),
        (md.problems.obstacle(), {"update": "projected_gradient", "eta": 1}, "no Euclidean"),
    ],
)
def test_refusals(problem, settings, words):
    with pytest.raises(md.InputError, match=words):
        solve(problem, "fdm", **settings)


def test_a_failed_linear_solve_is_reported_and_redone(monkeypatch):
    problem, grid = make_problem(), {"points": 17, "steps": 4}
    expected = solve(problem, "fdm", **grid).value(0, [0, 0])
    monkeypatch.setattr(linear, "MAX_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="BiCGSTAB did not converge"):
        assert solve(problem, "fdm", **grid).value(0, [0, 0]) == pytest.approx(expected, rel=1e-4)


def test_a_constant_value():
    problem = make_problem(terminal_cost=lambda x: 5 + 0 * x[:, 0])
    assert solve(problem, "fdm", points=17, steps=8).value(0, [0.3, 0]) == pytest.approx(5)
    assert solve(problem, iterations=20, width=5).value(0, [0.3, 0]) == pytest.approx(5, 1e-4)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_tables_own_derivatives_are_autograds(dim):
    box = md.domains.Box([-1.0] * dim, [0.5, 1.0, 2.0][:dim])
    problem = make_problem(domain=box, actions=md.actions.Ball(dim, 1.0))
    solution = solve(problem, "fdm", points=9, steps=4)
    t, x = points(problem, 50)
    drift, sigma = torch.randn_like(x), torch.randn(50, dim, 2).to(x)
    torch.testing.assert_close(
        solution._gradient_at(t, x), md.Solution.derivatives_at(solution, t, x).gradient
    )
    torch.testing.assert_close(
        solution.expansion_at(t, x, drift, sigma)[:2],
        value_and_generator(solution._value_at, t, x, drift, sigma),
    )


def test_the_spline_reproduces_a_quadratic_up_to_its_edges():
    def quadratic(x):
        return x[:, 0] ** 2 - 3 * x[:, 0] * x[:, 1] + 2 * x[:, 1] ** 2

    nodes = torch.cartesian_prod(torch.arange(5.0), torch.arange(7.0)).double()
    coefficients = interpolation.spline_coefficients(quadratic(nodes).view(5, 7))
    x = torch.rand(100, 2).double() * torch.tensor([4, 6])
    value, gradient, hessian = interpolation.spline(coefficients, x, order=2)
    true = x.new_tensor([[2, -3], [-3, 4]])
    torch.testing.assert_close(
        (value, gradient, hessian), (quadratic(x), x @ true, true.expand(100, 2, 2))
    )
