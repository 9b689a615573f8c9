"""The coarse grid, and the chain on it."""

import math

import pytest
import torch
from helpers import relative

import mdtorch as md
from mdtorch.grid.graded import GradedGrid
from mdtorch.preparation.start import find_start
from mdtorch.preparation.traits import equation_of

DOMAINS = {
    "open": md.domains.Space(2),
    "stock": md.domains.Box([0, -1], [math.inf, 1], boundary=["constrain", "exit"]),
    "angle": md.domains.Box([0, -math.inf], [7, math.inf], boundary=["periodic", "exit"]),
    "disc": md.domains.Ball(2, 1.0),
    "regimes": md.domains.Product(md.domains.Space(1), md.domains.Discrete([3, 1, 8])),
    "family": md.domains.Product(md.domains.Space(1), md.domains.Parameter(1, 2)),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_each_node_is_found_from_its_state(name):
    grid = GradedGrid(DOMAINS[name], points=11, reach=torch.tensor([4.0, 4.0]).double())
    assert torch.allclose(grid.coordinates(grid.nodes), grid.indices.double(), atol=1e-8)
    values = torch.randn(len(grid.nodes), dtype=torch.float64)
    assert torch.allclose(grid.interpolated(values, grid.nodes), values, atol=1e-7)


def test_cells_grow_outwards_to_the_reach():
    grid = GradedGrid(md.domains.Space(1), points=21, reach=torch.tensor([4.0]).double())
    assert grid.nodes[[0, -1], 0].tolist() == [-4, 4]
    assert (grid.nodes[10:, 0].diff(n=2) > 0).all()


def test_the_chain_finds_the_perpetual_puts_boundary():
    """With r = σ²/2, one exercises below a half, and V is 1/4x above that."""
    problem = md.Problem(
        domain=md.domains.Box([0], [math.inf], boundary="constrain"),
        horizon=math.inf,
        discount=0.045,
        drift=lambda t, x: 0.045 * x,
        diffusion=lambda t, x: 0.3 * x[..., None],
        stop_reward=lambda t, x: (1 - x[:, 0]).relu(),
        start=[1.0],
    )
    guess = find_start(equation_of(problem)).guess
    x = torch.linspace(0.6, 2, 20).double()[:, None]
    assert relative(-guess.value(0 * x[:, 0], x), 0.25 / x[:, 0]) < 1e-2
    either_side = torch.tensor([[0.45], [0.56]]).double()
    assert guess.strategy.decide(0 * either_side[:, 0], either_side).stops.tolist() == [True, False]
