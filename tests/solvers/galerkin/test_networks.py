"""The hand-written derivatives, against autograd."""

import pytest
import torch
from helpers import make_problem, points

import mdtorch as md
from mdtorch.networks.ansatz import Ansatz
from mdtorch.networks.mlp import MLP
from mdtorch.optimisers.least_squares import DampedSystem
from mdtorch.preparation.scales import measure
from mdtorch.preparation.traits import equation_of
from mdtorch.support.calculus import value_and_generator, with_curvature

MIXING = torch.tensor([[0.5, 0.2, 0.1], [-0.3, 0.6, 0.0]]).double()
PROBLEMS = {
    "correlated and varying noise": lambda: make_problem(
        diffusion=lambda t, x: MIXING * (1 + t + x[:, 0] ** 2)[:, None, None]
    ),
    "box": lambda: md.problems.manufactured(dim=3),
    "level set and exit cost": md.problems.obstacle,
    "jump in the data": lambda: make_problem(exit_cost=lambda t, x: 3 + t),
    "no horizon": lambda: md.problems.zhou_lqr(dim=4),
    "many dimensions": lambda: md.problems.manufactured(dim=12),
    "so many that the coordinates share their noise": lambda: md.problems.manufactured(dim=18),
    "shared noise that is not diagonal": lambda: _wide(
        torch.eye(18) + 0.1 * torch.ones(18, 18).triu()
    ),
    "shared noise of uneven size": lambda: _wide(torch.linspace(0.2, 1, 18).diag()),
    "many walls": lambda: md.problems.manufactured(dim=6, domain="box"),
    "many walls and a jump": lambda: make_problem(
        domain=md.domains.Box([-1] * 5, [1] * 5),
        actions=md.actions.Ball(5, 1.0),
        exit_cost=lambda t, x: 3 + t,
    ),
}


def _wide(sigma):
    ball = {"domain": md.domains.Ball(18, 1.0), "actions": md.actions.Ball(18, 1.0)}
    return make_problem(**ball, diffusion=sigma.double())


@pytest.fixture(params=PROBLEMS)
def network(request):
    problem = PROBLEMS[request.param]()
    network = Ansatz(equation := equation_of(problem), measure(equation), width=5, depth=2).double()
    torch.nn.init.normal_(network.backbone.weights, std=0.4)
    return network


def test_one_forward_pass_gives_the_generator(network):
    t, x = points(network.problem, 6)
    drift, sigma = torch.randn_like(x), network.problem.diffusion(t, x).expand(6, -1, -1)
    jet = network.head(network.jets(t, x, drift, network.problem.diffusion(t, x)))
    for k in range(6):

        def value(point):
            return network(point[:1], point[None, 1:])[0]

        point = torch.cat([t[k : k + 1], x[k]])
        gradient = torch.autograd.functional.jacobian(value, point)
        hessian = torch.autograd.functional.hessian(value, point)[1:, 1:]
        rate = gradient[0] + drift[k] @ gradient[1:] + (sigma[k].T @ hessian @ sigma[k]).trace() / 2
        torch.testing.assert_close(jet.value[k, 0], value(point))
        torch.testing.assert_close(jet.noise[:, k, 0], gradient[1:] @ sigma[k])
        torch.testing.assert_close(jet.rate[k, 0], rate)


def test_per_point_jacobian_matches_finite_differences(network):
    t, x = points(network.problem, 20)
    inputs = network.jets(t, x, torch.randn_like(x), network.problem.diffusion(t, x))
    weights = network.backbone.weights

    def residual():
        return network.head(inputs).rate[:, 0]

    jacobian, step = weights.new_empty(20, len(weights)), 1e-6 * torch.randn_like(weights)
    network.backbone.linearise(residual)[1](jacobian)
    torch.testing.assert_close(jacobian.sum(0), torch.autograd.grad(residual().sum(), weights)[0])
    with torch.no_grad():
        weights += step
        ahead = residual()
        weights -= 2 * step
        torch.testing.assert_close((ahead - residual()) / 2, jacobian @ step, rtol=1e-5, atol=1e-9)


def test_the_jacobian_sums_over_calls_of_the_network():
    mlp, (x, y) = MLP(2, 5, 2, outputs=1, spare=1).double(), torch.randn(2, 9, 2).double()
    torch.nn.init.normal_(mlp.weights, std=0.4)

    def residual():
        return (mlp.spares(x) * mlp(x) - mlp(y).square() + mlp(x + y) * mlp.spares(x).exp())[:, 0]

    jacobian = mlp.weights.new_full((9, len(mlp.weights)), torch.nan)
    mlp.linearise(residual)[1](jacobian)
    rows = [torch.autograd.grad(residual()[k], mlp.weights)[0] for k in range(9)]
    torch.testing.assert_close(jacobian, torch.stack(rows))


def test_boundary_and_terminal_values_are_exact_for_any_weights(network):
    problem = network.problem
    t, x = points(problem, 50)
    edge = problem.domain.boundary_from(x)
    torch.testing.assert_close(network(t, edge), problem.exit_cost(t, edge), rtol=0, atol=1e-7)
    if not problem.stationary:
        torch.testing.assert_close(network(0 * t + problem.horizon, x), problem.terminal_cost(x))


@pytest.mark.parametrize("rows", [150, 400])
def test_both_forms_solve_the_damped_normal_equations(rows):
    jacobian, residual = torch.randn(rows, 300).double(), torch.randn(rows).double()
    gram = jacobian.T @ jacobian
    metric = torch.diag(gram.diagonal() + 0.1 * gram.diagonal().mean())
    system = DampedSystem(jacobian.clone(), 0.01, 0.1)
    step = torch.linalg.solve(gram + 0.01 * metric, residual @ jacobian)
    torch.testing.assert_close(system.solve(residual), step)
    torch.testing.assert_close(system.jacobian_times(step), jacobian @ step)


@pytest.mark.parametrize("walls", [1, 2, 3])
def test_many_walls_have_their_generator_on_a_face_and_in_a_corner(walls):
    problem = PROBLEMS["many walls"]()
    network = Ansatz(equation := equation_of(problem), measure(equation), width=5, depth=2)
    t, x = points(problem, 50)
    x[:, :walls] = 1
    sigma, drift = problem.diffusion(t, x), torch.randn_like(x)
    rate = network.expansion_at(*(part.float() for part in (t, x, drift, sigma))).generator
    true = value_and_generator(network, t, x * (1 - 1e-12), drift, sigma)[1]
    torch.testing.assert_close(rate.detach().double(), true, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("cubic", [0.0, 1e-3])
def test_a_curvature_that_is_the_same_everywhere_is_told_from_one_that_nearly_is(cubic):
    x, sigma, form = (torch.randn(*shape).double() for shape in ((30, 6), (1, 6, 7), (6, 6)))
    trace = with_curvature(lambda x: (x @ form * x).sum(1) + cubic * x[:, 2] ** 3, x, sigma)[2]
    covariance = sigma[0] @ sigma[0].T
    true = (form * covariance).sum() + 3 * cubic * x[:, 2] * covariance[2, 2]
    torch.testing.assert_close(trace, true)
