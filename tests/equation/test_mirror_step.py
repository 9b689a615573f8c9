"""The Hamiltonian, and the mirror step that descends it."""

import pytest
import torch
from helpers import make_problem, points

import mdtorch as md
from mdtorch.equation.mirror_step import explicit_step, implicit_step, minimise
from mdtorch.equation.value import Derivatives
from mdtorch.preparation.traits import equation_of
from mdtorch.support.randomness import directions


def hamiltonian_of(problem, n=50, size=2.0):
    t, x = points(problem, n)
    gradient = size * torch.randn_like(x)
    return equation_of(problem).hamiltonian(t, x, Derivatives(gradient)), gradient


def test_the_gradient_of_the_hamiltonian_includes_the_penalty():
    problem = make_problem(
        drift=lambda t, x, a: a.sin() * (1 + x),
        running_cost=lambda t, x, a: a.cosh().sum(-1),
        tau=0.3,
        reference_policy=lambda t, x: x / 2,
    )
    hamiltonian, actions = hamiltonian_of(problem)[0], problem.actions
    a = actions.sample(50).requires_grad_()
    (truth,) = torch.autograd.grad(hamiltonian(actions.choose(actions.dual(a))).sum(), a)
    torch.testing.assert_close(
        hamiltonian.gradient(actions.choose(actions.dual(a.detach()))), truth
    )


def test_the_greedy_action_on_a_ball_is_the_cut_gradient():
    problem = make_problem()
    hamiltonian, gradient = hamiltonian_of(problem, 500, size=1.0)
    best, length = minimise(hamiltonian, 500), gradient.norm(dim=1)
    torch.testing.assert_close(best.primal, problem.actions.project(-gradient), rtol=0, atol=2e-3)
    least = torch.where(length < 1, -(length**2) / 2, 0.5 - length)
    torch.testing.assert_close(hamiltonian(best), least, rtol=0, atol=1e-5)


COUPLING = torch.tensor([[1.0, 0.8], [0.8, 1.0]]).double()
COSTS = {
    "none": lambda t, x, a: 0 * t,
    "uneven": lambda t, x, a: 5 * a[:, 0] ** 2 + 0.05 * a[:, 1] ** 2,
    "coupled": lambda t, x, a: (a @ COUPLING * a).sum(-1),
    "quartic": lambda t, x, a: (2 + x[:, 0]) * (a**4).sum(-1),
    "three halves": lambda t, x, a: a.abs().pow(1.5).sum(-1),
}
SETS = {
    "ball": md.actions.Ball(2, 1.0),
    "box": md.actions.Box([0, -1], [2, 0.5]),
    "simplex": md.actions.Simplex(2),
    "triangle": md.actions.Polytope([[-1, 0], [0, -1], [1, 1]], [0.5, 0.5, 1]),
}


@pytest.mark.parametrize("tau", [0, 0.2])
@pytest.mark.parametrize("actions", SETS)
@pytest.mark.parametrize("cost", COSTS)
def test_the_implicit_step_beats_a_search(cost, actions, tau):
    problem = make_problem(actions=SETS[actions], running_cost=COSTS[cost], tau=tau)
    hamiltonian = hamiltonian_of(problem)[0]
    tries = problem.actions.choose(
        torch.randn(300, 2).double() * torch.logspace(-1, 3, 300)[:, None]
    )
    searched = torch.stack(
        [hamiltonian(tries.rows(torch.full((50,), k))) for k in range(300)]
    ).amin(0)
    assert (hamiltonian(minimise(hamiltonian, 50)) - searched).max() < 1e-4


@pytest.mark.parametrize("dim", [2, 100])
def test_the_proximal_step_forgets_a_saturated_start_in_any_dimension(dim):
    problem = md.problems.disc(dim=dim)
    x, gradient = problem.domain.sample(20), 0.5 * directions(20, dim)
    start = problem.actions.choose(54 * torch.randn(20, dim).double().sign())  # an actor's limit
    hamiltonian = equation_of(problem).hamiltonian(0 * x[:, 0], x, Derivatives(gradient))
    action = implicit_step(hamiltonian, start).primal
    assert (action + 20 * gradient).norm(dim=1).max() < 2e-3 * problem.actions.radius


def test_finite_actions_settle_on_the_gibbs_policy_around_the_reference():
    actions, prior = (
        md.actions.Finite([[0, 0], [1, 0], [0, -1]]),
        torch.tensor([0.7, 0.2, 0.1]).double(),
    )
    problem = make_problem(actions=actions, tau=0.5, reference_policy=prior)
    hamiltonian, gradient = hamiltonian_of(problem)
    rates = gradient @ actions.points.T + 0.5 * actions.points.square().sum(-1)
    gibbs = (prior.log() - rates / 0.5).softmax(-1)
    choice = actions.choose(torch.zeros(50, 3).double())
    for _ in range(60):
        choice = explicit_step(hamiltonian, choice, 1.0)
    torch.testing.assert_close(choice.primal, gibbs)
    torch.testing.assert_close(minimise(hamiltonian, 50).primal, gibbs, rtol=0, atol=1e-4)


def test_a_cost_with_a_tip_at_the_centre_does_not_pin_the_action():
    problem = make_problem(running_cost=lambda t, x, a: 0.1 * a.square().sum(-1).sqrt())
    hamiltonian, gradient = hamiltonian_of(problem)
    least = (0.1 - gradient.norm(dim=1)).clamp(max=0)
    torch.testing.assert_close(hamiltonian(minimise(hamiltonian, 50)), least, rtol=0, atol=1e-3)
