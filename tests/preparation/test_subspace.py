"""What the guess's paths show of V's shape."""

import pytest
import torch
from helpers import points

import mdtorch as md
from benchmarks.field.stopping import american
from mdtorch.networks.ansatz import Ansatz
from mdtorch.preparation.scales import measure
from mdtorch.preparation.start import find_start
from mdtorch.preparation.traits import equation_of
from mdtorch.support.calculus import value_and_generator

DIM = 9
WEIGHTS = torch.linspace(-1, 2, DIM).double()


def scales_of(problem):
    start = find_start(equation_of(problem))
    return start.equation, measure(start.equation, start.guess)


def priced(payoff, drift=lambda t, x: -x):
    start = {"start": lambda n: torch.randn(n, DIM), "domain": md.domains.Space(DIM)}
    return md.Problem(**start, horizon=1.0, drift=drift, diffusion=1.0, terminal_cost=payoff)


def test_an_index_has_its_own_direction_and_the_network_its_generator():
    equation, scales = scales_of(priced(lambda x: (x @ WEIGHTS.to(x)).sin()))
    way = torch.tensor(scales.subspace).double() / equation.problem.domain.radii[:, None]
    assert way.shape == (DIM, 1)
    assert torch.cosine_similarity(way[:, 0], WEIGHTS, 0).abs() > 1 - 1e-9

    network = Ansatz(equation, scales, width=5, depth=2).double()
    torch.nn.init.normal_(network.backbone.weights, std=0.4)
    t, x = points(equation.problem, 20)
    sigma = equation.problem.diffusion(t, x)
    expected = value_and_generator(network, t, x, -x, sigma)[1]
    torch.testing.assert_close(network.expansion_at(t, x, -x, sigma).generator.detach(), expected)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: priced(lambda x: x.square().sum(1).sqrt()),
        lambda: priced(lambda x: x[:, 0].sin(), drift=lambda t, x: 2 * x.roll(1, 1) - x),
        lambda: priced(lambda x: x[:, 0] + (x[:, 1:].amax(1) > 1)),
    ],
    ids=["a radial cost", "a drift that hands one coordinate on to the next", "a digital payoff"],
)
def test_others_have_none(problem):
    assert scales_of(problem())[1].subspace is None


@pytest.mark.slow
def test_the_size_of_v_counts_the_time_value_at_a_kink():
    """At the strike that is about 6."""
    assert 0.5 < scales_of(american(DIM).problem)[1].value < 6
