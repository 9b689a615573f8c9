"""The costate critic and its deep network."""

import pytest
import torch
from helpers import exported, points, solve, tangled, tangled_value
from torch import nn

import mdtorch as md
from benchmarks.coupled.models import MODELS
from mdtorch.networks import DeepNetwork
from mdtorch.preparation import optimal_paths
from mdtorch.preparation.traits import equation_of
from mdtorch.preparation.truncation import around_start
from mdtorch.support import value_and_gradient
from mdtorch.support.calculus import value_and_generator

SMALL = {"iterations": 12, "batch_size": 10_000, "width": 24}


@pytest.fixture(autouse=True)
def few_paths(monkeypatch):
    monkeypatch.setattr(optimal_paths, "MOST_PATHS", 64)


@pytest.mark.parametrize("name", ["drone", "clocks", "vaccines"])
def test_the_networks_derivatives_are_autograds(name):
    """These have plain axes, angles, and the logarithms of depths."""
    equation = around_start(equation_of(MODELS[name]().problem()))
    network = DeepNetwork(equation, layer=0.3, width=8).double().eval()
    for weights in (network.form, network.constant, network.module.last):
        nn.init.normal_(weights, std=0.3)
    t, x = equation.problem.sample_times(8).double(), equation.problem.sample_start(8).double()
    drift = x * torch.randn_like(x)
    sigma = x[..., None] * torch.randn(8, x.shape[1], 2) / 3
    _, gradient, generator = network.expand(t, x, drift, sigma)
    torch.testing.assert_close(gradient, value_and_gradient(lambda x: network(t, x), x)[1])
    _, true = value_and_generator(network, t, x, drift, sigma)
    torch.testing.assert_close(generator, true, rtol=1e-4, atol=1e-5 * float(true.abs().max()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "start"),
    [
        ({}, "optimised paths"),
        ({"noise": 0.7}, "optimised paths"),
        ({"noise": 0.7, "controlled": False, "dim": 9}, "an affine ∇V"),
    ],
)
def test_it_is_chosen_for_a_coupled_problem_and_solves_it(arguments, start):
    problem = tangled(**arguments)
    solution = solve(problem, **SMALL)
    assert solution.diagnostics["recipe/critic"].startswith("costate")
    assert solution.diagnostics["recipe/start"] == start
    x = problem.sample_start(500)
    true = tangled_value(0.0, x)
    assert (solution.value(0, x) - true).norm() < 3e-2 * true.norm()


@pytest.mark.slow
def test_it_is_saved_and_exported():
    problem = tangled()
    solution = solve(problem, iterations=2, batch_size=500, width=4)
    t, x = (part.float() for part in points(solution.problem, 50))
    solution.save("deep")
    assert torch.equal(md.load("deep", problem).action(t, x), solution.action(t, x))
    for suffix in (".pt2", ".onnx"):
        found = exported(solution, suffix)(t, x)
        torch.testing.assert_close(found, solution.action(t, x), rtol=0, atol=5e-3)
