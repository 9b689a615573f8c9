"""One suite of invariants for every action set."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import mdtorch as md
from mdtorch.actions import Ball, Barrier, Box, Ellipsoid, Finite, Polytope, Product, Simplex, Space


def lens(a):
    return -(1 - (a - 0.3).square().sum(-1)).log() - (1 - (a + 0.3).square().sum(-1)).log()


TRIANGLE = ([[-1, 0], [0, -1], [1, 2]], [0.5, 0.1, 2])
SETS = {
    "ball": Ball(3, 10.0),
    "ball in 1D": Ball(1, 0.3),
    "box": Box([-1, 0.1, 5], [2, 0.7, 6]),
    "finite": Finite([[0, 1], [1, 0], [2, 2], [-1, 3]]),
    "simplex": Simplex(5),
    "triangle": Polytope(*TRIANGLE),
    "polytope in 6D": Polytope(np.vstack([-np.eye(6), np.ones(6)]), [0] * 6 + [3]),
    "ellipsoid": Ellipsoid([[2, 0.5], [0.5, 0.3]], centre=[1, -1]),
    "barrier": Barrier(lens, inside=[0.1, 0.0]),
    "space": Space(3),
    "open box": Box([0.1, -np.inf, -np.inf, -1], [np.inf, 0.7, np.inf, 2]),
    "product": Product(Ball(2, 1.0), Simplex(3), Polytope(*TRIANGLE)),
}


@pytest.fixture(params=SETS)
def actions(request):
    return SETS[request.param]


def duals(actions, size=2.0, n=40, dtype=torch.float64):
    return size * torch.randn(n, actions.size, dtype=dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [0, 1e-6, 1, 1e3, 1e6])
def test_mirror_map_is_feasible_and_finite(actions, size, dtype):
    z = duals(actions, size, 200, dtype).requires_grad_()
    a = actions(z)
    assert a.dtype == dtype
    assert actions.contains(a.detach()).all()
    results = [actions.conjugate(z), actions.divergence(z, z.flip(0))]
    results += torch.autograd.grad(a.square().sum(), z)
    assert all(result.isfinite().all() for result in results)


@pytest.mark.parametrize("size", [0, 1, 1e3, 1e6])
def test_single_precision_agrees_with_double(actions, size):
    z = duals(actions, size, dtype=torch.float32)
    origin = torch.zeros_like(z)
    for function in (actions, actions.conjugate, lambda z: actions.divergence(z, origin.to(z))):
        torch.testing.assert_close(function(z).double(), function(z.double()), rtol=1e-4, atol=2e-5)


def test_the_two_gradients_are_inverse(actions):
    a = actions(duals(actions))
    torch.testing.assert_close(actions(actions.dual(a)), a, rtol=1e-6, atol=1e-7)


def test_fenchel_equality(actions):
    z = duals(actions)
    a = actions(z)
    torch.testing.assert_close(actions.potential(a) + actions.conjugate(z), (z * a).sum(-1))


def test_mirror_map_is_the_gradient_of_the_conjugate(actions):
    z, step = duals(actions), duals(actions, 1e-5)
    difference = (actions.conjugate(z + step) - actions.conjugate(z - step)) / 2
    torch.testing.assert_close(difference, (actions(z) * step).sum(-1), rtol=1e-4, atol=1e-9)


def test_dual_is_the_gradient_of_the_potential(actions):
    a = actions(duals(actions, 0.5))
    step = 1e-6 * (a.flip(0) - a)  # along the set, which matters for a simplex
    difference = (actions.potential(a + step) - actions.potential(a - step)) / 2
    torch.testing.assert_close(difference, (actions.dual(a) * step).sum(-1), rtol=1e-4, atol=1e-11)


def test_derivatives_of_the_layer(actions):
    assert torch.autograd.gradcheck(
        actions, duals(actions, n=2).requires_grad_(), eps=1e-4, atol=1e-4
    )


def test_divergence_is_the_conjugates_with_arguments_swapped(actions):
    z, origin = duals(actions), duals(actions)
    swapped = actions.conjugate(origin) - actions.conjugate(z) - (actions(z) * (origin - z)).sum(-1)
    torch.testing.assert_close(actions.divergence(z, origin), swapped, rtol=1e-6, atol=1e-6)
    assert (swapped > 0).all()
    assert actions.divergence(z, z).abs().max() < 1e-9


@pytest.mark.parametrize("size", [0.0, 1.0, 1e5])
def test_resolvent_solves_its_equation(actions, size):
    stiffness = size * (0.05 + torch.rand(40, actions.size).double())
    y = duals(actions, 1 + 3 * size)
    choice = actions.resolve(y, stiffness)
    torch.testing.assert_close(choice.primal, actions(choice.dual), rtol=0, atol=1e-5)
    torch.testing.assert_close(
        actions(y - stiffness * choice.primal)[: 40 * (size < 2)],
        choice.primal[: 40 * (size < 2)],
        rtol=0,
        atol=1e-4,
    )
    # The variational inequality of the convex problem that the equation solves.
    gradient = choice.dual + stiffness * choice.primal - y
    others = actions(duals(actions))
    assert ((others - choice.primal) * gradient).sum(-1).abs().max() < 1e-3 * (1 + size)


def test_ball_closed_forms():
    ball, z = Ball(2, 3.0), torch.tensor([[0.0, 0.0], [1e6, 0.0]])
    s = (1 + 9 * z.double().square().sum(-1)).sqrt()
    torch.testing.assert_close(ball.conjugate(z), (s - 1 + (18 / (1 + s)).log()).float())
    torch.testing.assert_close(ball.divergence(z, 0 * z), ((1 + s) / 2).log().float())


@pytest.mark.parametrize("name", ["ball", "box", "simplex", "open box"])
def test_projection_is_the_nearest_point(name):
    actions = SETS[name]
    outside = duals(actions, 8.0)
    nearest, others = actions.project(outside), actions(duals(actions, 30.0))
    assert actions.contains(nearest).all()
    assert (
        (outside - nearest) @ others.T - ((outside - nearest) * nearest).sum(-1, keepdim=True)
    ).max() < 1e-9


def test_a_polytope_that_is_a_box_has_the_mirror_map_of_the_box():
    box = Box([-1, 2], [3, 2.001])
    polytope = Polytope([[1, 0], [-1, 0], [0, 1], [0, -1]], [3, 1, 2.001, -2])
    for size in (0.1, 100, 1e6):
        z = duals(box, size)
        torch.testing.assert_close(polytope(z), box(z), rtol=0, atol=1e-7)


def test_static_mirror_descent_finds_the_constrained_minimum():
    target, weights = torch.tensor([2.0, 1.5]), torch.tensor([1.0, 3.0])

    def objective(a):
        return ((a - target).square() * weights).sum(-1)

    inside = {"type": "ineq", "fun": lambda a: 1 - a @ a}
    truth = minimize(lambda a: objective(torch.tensor(a)).item(), [0, 0], constraints=inside).x
    found = md.mirror_descent(objective, Ball(2, 1.0), step_size=0.3, steps=2000)
    np.testing.assert_allclose(found, truth, atol=2e-3)


def test_static_mirror_descent_on_a_simplex_is_exponential_weights():
    losses = torch.tensor([0.3, 0.1, 0.7])
    found = md.mirror_descent(lambda a: a @ losses, Simplex(3), [1.0, 2.0, 0.5])
    torch.testing.assert_close(found, (-3.5 * losses).softmax(0))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Ball(2, 0), "radius.*above 0.*got 0"),
        (lambda: Ball(2.5, 1), "dim.*whole number.*2.5"),
        (lambda: Box([0, 1], [1, 1]), "empty"),
        (lambda: Box([0], [1, 1]), r"high.*\(1,\).*\(2,\)"),
        (lambda: Finite([]), "points.*empty"),
        (lambda: Finite([[float("nan")]]), "points.*nan"),
        (lambda: Polytope([[1], [-1]], [-1, 0]), "empty"),
        (lambda: Polytope([[1, 0], [-1, 0], [0, 1]], [1, 1, 1]), r"unbounded.*a\[1\].*lower"),
        (lambda: Polytope([[1, 1], [-1, -1], [-1, 0], [0, -1]], [1, -1, 0, 0]), "flat"),
        (lambda: Polytope([[1], [-1]], [0, 0]), "flat"),
        (lambda: Ellipsoid([[1, 0], [0, 0]]), "positive definite"),
        (lambda: Barrier(lens, inside=[5, 5]), "inside.*finite"),
        (lambda: Barrier(lambda a: -a.log().sum(-1), inside=[1.0]), "bounded"),
        (lambda: Barrier(lambda a: a.square().sum(-1), inside=[1.0]), "bounded"),
        (lambda: Product(Ball(1, 1), SETS["finite"]), "Finite"),
    ],
)
def test_bad_sets_are_refused(build, words):
    with pytest.raises(md.InputError, match=words):
        build()
