"""The wide network's written-out derivatives, and its optimiser."""

import copy
import math

import pytest
import torch
from helpers import make_problem, points, solve

import mdtorch as md
from mdtorch.networks.ridges import RidgeNetwork
from mdtorch.optimisers.soap import Soap
from mdtorch.preparation.start import for_rollouts
from mdtorch.preparation.traits import equation_of
from mdtorch.solution import Verdict
from mdtorch.solvers import registry
from mdtorch.solvers.galerkin import recipes
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solving import solve_until_ok
from mdtorch.support.calculus import value_and_generator, value_and_gradient
from mdtorch.training import Context, Monitor

MIXING = torch.tensor([[0.5, 0.2, 0.1], [-0.3, 0.6, 0.0]]).double()
PROBLEMS = {
    "varying noise": lambda: make_problem(
        horizon=2.0, diffusion=lambda t, x: MIXING * (1 + t + x[:, 0] ** 2)[:, None, None]
    ),
    "a matrix": lambda: md.problems.regulator(6),
    "more dimensions than the form sees": lambda: make_problem(
        domain=md.domains.Space(150),
        drift=lambda t, x, a: a.repeat(1, 75),
        start=lambda n: torch.randn(n, 1).repeat(1, 150),
    ),
    "no horizon": lambda: md.problems.zhou_lqr(dim=4),
}


def shaken(problem, width=4):
    network = RidgeNetwork(equation_of(problem), layer=0.3, width=width).double()
    for weights in (*network.parameters(), network.constant):
        torch.nn.init.normal_(weights, std=0.4)
    return network


@pytest.mark.parametrize("name", PROBLEMS)
def test_derivatives_match_autograd(name):
    problem = PROBLEMS[name]()
    network, (t, x) = shaken(problem), points(problem, 6)
    drift = torch.randn_like(x)
    _, gradient, rate = network.expand(t, x, drift, problem.diffusion(t, x))
    torch.testing.assert_close(gradient, value_and_gradient(lambda x: network(t, x), x)[1])
    # At the end of the clock's range, where a timeless problem sits, acos has no derivative.
    value = (lambda _, x: network(t, x)) if problem.stationary else network
    torch.testing.assert_close(
        rate, value_and_generator(value, t, x, drift, problem.diffusion(t, x))[1]
    )


@pytest.mark.parametrize(("dim", "width"), [(6, 4), (12, 2)])
def test_resizing_keeps_the_value(dim, width):
    problem = md.problems.regulator(dim)
    network, (t, x) = shaken(problem, width), points(problem)
    before = network(t, x)
    network.resize(torch.tensor(7.0).double(), is_first=True)
    torch.testing.assert_close(network(t, x), before)


def test_the_network_starts_as_the_affine_guess():
    equation, _, affine_guess, *_ = for_rollouts(equation_of(md.problems.regulator(6)))
    network, (t, x) = RidgeNetwork(equation, 0.3, 4), points(equation.problem, 50)
    network.start_from(affine_guess)
    torch.testing.assert_close(
        network._gradient_at(t, x), affine_guess.gradient(t, x), rtol=0.02, atol=0.1
    )


def test_soap_is_not_slowed_by_a_narrow_valley():
    turn = torch.linalg.qr(torch.randn(8, 8))[0]
    inputs, truth = torch.logspace(0, -2.5, 8)[:, None] * turn, torch.randn(8, 3)
    weights = torch.nn.Parameter(torch.zeros(8, 3))
    soap = Soap([weights])
    for step in range(600):
        rows = torch.randn(32, 8) @ inputs
        soap.descend((rows @ (weights - truth)).square().sum().log(), 0.1 * (1 - step / 600))
    assert (weights - truth).abs().max() < 0.02


@pytest.mark.slow
def test_exits_reach_the_martingale_critic():
    problem, kappa = md.problems.bounded_1d(), 2 / 0.7**2
    solution = solve(problem, critic="martingale", iterations=40, batch_size=1600, width=8)
    truth = 1 + (math.exp(-kappa) - 1) / kappa
    assert solution.value(0, [0.0]) == pytest.approx(truth, rel=0.02)


@pytest.mark.slow
def test_it_trains_on_and_resumes_to_the_same_result(monkeypatch):
    monkeypatch.setitem(recipes.ITERATIONS, "martingale", 6)
    problem, saved = md.problems.regulator(9), []

    def never(solution):
        return Verdict(False, 1.0, 1 / len(solution.history), "no")

    class Recorder(Monitor):
        def report(self, step, total, metrics, snapshot=None):
            saved.append(copy.deepcopy(snapshot()))

    plan, (t, x) = (
        registry.prepare(problem, "galerkin", {"batch_size": 400}, Context()),
        points(problem),
    )
    whole = solve_until_ok(plan, Context(monitor=Recorder()), never)
    assert len(whole.history) == 24
    for checkpoint in (saved[3], saved[-3]):
        part = solve_until_ok(plan, Context(checkpoint=checkpoint), never)
        assert torch.equal(part.value(t, x), whole.value(t, x))
    whole.save("run")
    assert torch.equal(md.load("run").action(t, x), whole.action(t, x))


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"critic": "martingal"}, "Did you mean"), ({"critic": "martingale", "depth": 2}, "its own")],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(md.InputError, match=words):
        Settings(**settings)
