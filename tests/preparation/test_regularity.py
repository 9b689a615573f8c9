"""Kinks, jumps and several minima are found from a problem's functions alone."""

import math

import pytest
import torch
from helpers import make_problem

import mdtorch as md
from mdtorch.equation.mirror_step import minimise
from mdtorch.equation.value import Derivatives
from mdtorch.preparation.regularity import find_singularities
from mdtorch.preparation.traits import equation_of


@pytest.mark.parametrize("name", md.problems.__all__)
def test_the_gallery_is_smooth(name):
    problem = getattr(md.problems, name)()
    traits = equation_of(problem).traits
    assert not (traits.weak_boundary or traits.discontinuous)
    assert traits.nonconvex == problem.controls_noise  # where H may be concave


@pytest.mark.parametrize("dim", [1, 3, 30])
@pytest.mark.parametrize(
    "shape",
    [torch.abs, torch.sign, torch.relu, lambda y: 1e-2 * y.abs() + (3 * y).sin()],
    ids=["abs", "sign", "relu", "faint"],
)
def test_a_kink_or_a_jump_at_any_angle_is_found(dim, shape):
    axis = torch.nn.functional.normalize(torch.randn(dim).double(), dim=0)
    sets = {"domain": md.domains.Ball(dim, 1.0), "actions": md.actions.Ball(dim, 1.0)}

    def rough(x):
        return 1e3 * shape(x @ axis - 0.1)

    jumps = shape is torch.sign
    assert find_singularities(make_problem(**sets, terminal_cost=rough)) == (
        True,
        [False],
        False,
        jumps,
    )
    running = make_problem(**sets, running_cost=lambda t, x, a: rough(x))
    assert find_singularities(running) == (False, [False], jumps, jumps)


def test_an_exit_cost_that_jumps_in_time_is_found():
    assert find_singularities(make_problem(exit_cost=lambda t, x: (t < 0.6).to(t))).data


def test_only_the_wall_with_a_corner_is_named():
    def walls(x):
        return torch.stack([1 - x.square().sum(1), x.amax(1) + 0.2], 1)

    room = md.domains.LevelSet(walls, [-1, -1], [1, 1])
    assert find_singularities(make_problem(domain=room)).walls == [False, True]


@pytest.mark.parametrize(
    "changes",
    [
        {"drift": lambda t, x, a: torch.stack([a[:, 0].cos(), a[:, 0].sin()], 1) * a[:, 1:]},
        {"running_cost": lambda t, x, a: a.abs().sum(1)},
        {"running_cost": lambda t, x, a: ((a**2 - 2) ** 2).sum(1)},
        {"running_cost": lambda t, x, a: (a.abs() + 1e-12).sqrt().sum(1)},
    ],
    ids=["heading", "kink", "wells", "concave"],
)
def test_the_step_finds_the_lowest_of_several_minima(changes):
    problem = make_problem(actions=md.actions.Box([-math.pi, -2], [math.pi, 2]), **changes)
    t, x = problem.sample_times(40), problem.domain.sample(40)
    hamiltonian = equation_of(problem).hamiltonian(
        t, x, Derivatives(gradient := torch.randn_like(x))
    )
    axes = [torch.linspace(-end, end, 101).double() for end in (math.pi, 2)]
    grid = torch.cartesian_prod(*axes)
    rows = grid[:, 0], grid, grid
    table = gradient @ problem.drift(*rows).T + problem.running_cost(*rows)
    excess = hamiltonian(minimise(hamiltonian, 40)) - table.amin(1)
    assert excess.mean() < 1e-2 and excess.median() < 1e-4
