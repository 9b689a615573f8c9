"""A user's own module as the network for V."""

import own_parts
import pytest
import torch
from helpers import exported, make_problem, points, rough_disc, solve
from torch import nn

import mdtorch as md
from benchmarks.field import CASES
from mdtorch.networks import Ansatz, DeepNetwork
from mdtorch.preparation.scales import measure
from mdtorch.preparation.traits import equation_of
from mdtorch.support.calculus import value_and_generator

TINY = {"iterations": 2, "batch_size": 100, "coarse_grid": False}
MIXING = torch.tensor([[0.5, 0.2, 0.1], [-0.3, 0.6, 0.0]]).double()
PROBLEMS = {
    "varying noise": lambda: make_problem(
        diffusion=lambda t, x: MIXING * (1 + t + x[:, 0] ** 2)[:, None, None]
    ),
    "rough data": lambda: rough_disc(2),
    "an angle": md.problems.pendulum,
    "many dimensions": lambda: md.problems.manufactured(dim=18),
}


class Fourier(nn.Module):
    """It has all that is awkward: a loose random tensor, a frozen layer, dropout and a lazy one."""

    def __init__(self, inputs):
        super().__init__()
        self.frequencies = torch.randn(inputs, 5)
        self.frozen = nn.Linear(5, 5).requires_grad_(False)
        self.rest = nn.Sequential(nn.Dropout(0.5), nn.BatchNorm1d(5), nn.LazyLinear(1))

    def forward(self, inputs):
        return self.rest(self.frozen((inputs @ self.frequencies).sin()))[:, 0]


def ansatz(problem):
    equation = equation_of(problem)
    return Ansatz(equation, measure(equation), make=own_parts.network).double()


def path_network(problem):
    network = DeepNetwork(equation_of(problem), 0.3, make=own_parts.network).double()
    nn.init.normal_(network.constant)
    return network.eval()  # In training, its trace is a random estimate.


@pytest.mark.parametrize("build", [ansatz, path_network])
@pytest.mark.parametrize("name", PROBLEMS)
def test_its_generator_is_autograds(name, build):
    network = build(PROBLEMS[name]())
    t, x = points(network.problem, 8)
    drift = torch.randn_like(x)
    sigma = network.problem.diffusion(t, x)
    _, true = value_and_generator(network, t, x, drift, sigma)
    found = network.expansion_at(t, x, drift, sigma).generator.detach()
    torch.testing.assert_close(found, true, rtol=1e-3, atol=1e-4 * float(true.abs().max()))


@pytest.mark.parametrize("name", PROBLEMS)
def test_its_jacobian_matches_finite_differences(name):
    """Autograd's own would not, through a LayerNorm."""
    network = ansatz(PROBLEMS[name]())
    t, x = points(network.problem, 12)
    expansion = network.deferred_expansion(
        t, x, torch.randn_like(x), network.problem.diffusion(t, x)
    )
    elsewhere = network.deferred_value(t.repeat(2), x.repeat(2, 1) / 2)

    def residual():
        return expansion().generator + elsewhere().view(2, -1).prod(0)

    weights = network.backbone.weights
    jacobian = weights.new_empty(12, len(weights))
    network.backbone.linearise(residual)[1](jacobian)
    step = 1e-4 * torch.randn_like(weights)
    with torch.no_grad():
        weights += step
        ahead = residual()
        weights -= 2 * step
        change = (ahead - residual()) / 2
    assert (jacobian @ step - change).norm() < 1e-3 * change.norm()


def test_the_boundary_and_terminal_data_still_hold_exactly():
    network = ansatz(problem := make_problem())
    t, x = points(problem, 20)
    edge = problem.domain.boundary_from(x)
    torch.testing.assert_close(network(t, edge), problem.exit_cost(t, edge))
    torch.testing.assert_close(network(0 * t + 1, x), problem.terminal_cost(x))


@pytest.mark.parametrize("critic", ["residual", "martingale"])
def test_an_awkward_module_gives_the_same_answers_once_loaded(critic):
    problem = make_problem()
    solution = solve(problem, network=Fourier, critic=critic, seed=3, **TINY)
    solution.save("run")
    loaded = md.load("run", problem, network=Fourier)
    t, x = points(problem, 20)
    for query in ("value", "action", "hessian"):
        assert torch.equal(getattr(loaded, query)(t, x), getattr(solution, query)(t, x))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (None, "built by network.*network=..."),
        (lambda inputs: own_parts.network(inputs, width=7), "differs"),
        (lambda inputs: own_parts.network(inputs, activation=nn.SiLU), "differs"),
    ],
)
def test_loading_takes_the_module_that_was_trained(make, words):
    solve(md.problems.disc(), network=own_parts.network, **TINY).save("run")
    with pytest.raises(md.InputError, match=words):
        md.load("run", network=make, trust=True)


def test_a_module_is_refused_for_a_solution_that_has_none():
    solve(md.problems.disc(), width=4, **TINY).save("run")
    with pytest.raises(md.InputError, match="none of your own"):
        md.load("run", network=own_parts.network)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
@pytest.mark.parametrize("critic", ["residual", "martingale"])
def test_its_policy_is_exported(critic, suffix):
    solution = solve(make_problem(), network=own_parts.network, critic=critic, **TINY)
    t, x = (part.float() for part in points(solution.problem, 20))
    found = exported(solution, suffix)(t, x)
    torch.testing.assert_close(found, solution.action(t, x), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["market_maker", "epstein_zin", "american", "cash"])
def test_it_takes_the_further_terms(name):
    case = CASES[name]()
    x = case.problem.sample_start(50)
    solution = solve(case.problem, network=own_parts.network, iterations=40, batch_size=500)
    true = case.value(0 * x[:, 0], x)
    assert (solution.value(0, x) - true).norm() < 2e-2 * true.norm()


class Rounding(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs).float()


class Centring(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs - inputs.mean(0))


class Branching(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs if inputs.isfinite().all() else 0 * inputs)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"network": nn.Linear(3, 1)}, "a function that builds"),
        ({"network": "mlp"}, "a function that builds"),
        ({"network": lambda: nn.Linear(3, 1)}, "raised TypeError"),
        ({"network": lambda inputs: torch.tanh}, "it returned"),
        ({"network": lambda inputs: nn.Tanh()}, "no parameter"),
        ({"network": lambda inputs: nn.Linear(2, 1)}, "number of inputs"),
        ({"network": lambda inputs: nn.Linear(inputs, 2)}, "one output"),
        ({"network": lambda inputs: Rounding(inputs, 1)}, "precision"),
        ({"network": lambda inputs: Centring(inputs, 1)}, "other rows"),
        ({"network": lambda inputs: Branching(inputs, 1)}, "optimizer=adam"),
        ({"network": own_parts.network, "width": 8}, "has its own"),
    ],
)
def test_a_bad_network_is_refused(settings, words):
    with pytest.raises(md.InputError, match=words):
        solve(make_problem(), **settings, **TINY)
