"""Open space outside obstacles, against the modified Bessel functions."""

import math

import numpy as np
import pytest
import torch
from scipy.special import k0

import mdtorch as md
from mdtorch.problem.fingerprint import fingerprint
from mdtorch.solution import storage

RATE = 0.5  # With unit noise, ½ΔV = ρV is then ΔV = V.
RADII = np.array([1.0, 1.2, 1.5, 2.0, 2.5])
POINTS = RADII[:, None] * np.stack([np.cos(3 * RADII), np.sin(3 * RADII)], 1)


def outside_a_disc(radius=1.0):
    def wall(x):
        return x.square().sum(-1) - radius**2

    return md.domains.LevelSet(wall, [-math.inf] * 2, [math.inf] * 2)


def ring(n):
    angle = 2 * math.pi * torch.rand(n)
    return (1.1 + 1.4 * torch.rand(n, 1)) * torch.stack([angle.cos(), angle.sin()], 1)


def wandering(domain, start=ring, **costs):
    return md.Problem(
        domain=domain, horizon=math.inf, discount=RATE, diffusion=1.0, start=start, **costs
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["galerkin", "fdm"])
def test_the_discounted_chance_of_reaching_a_disc(solver):
    problem = wandering(outside_a_disc(), exit_cost=1.0)
    solution = md.solve(problem, solver)
    assert solution.verdict.ok
    assert solution.value(0, POINTS) == pytest.approx(k0(RADII) / k0(1), abs=3e-3)
    solution.save("run")
    np.testing.assert_array_equal(
        md.load("run", problem).value(0, POINTS), solution.value(0, POINTS)
    )


@pytest.mark.slow
def test_the_martingale_critic_takes_it_beside_other_axes():
    domain = md.domains.Product(outside_a_disc(), md.domains.Space(3))
    problem = wandering(domain, start=[2.0, 0, 0, 0, 0], exit_cost=1.0)
    solution = md.solve(problem, critic="martingale", iterations=2, batch_size=200, check=False)
    assert len(solution.history) == 2 and np.isfinite(solution.value(0, [2.0, 0, 0, 0, 0]))


def test_it_needs_a_start():
    with pytest.raises(md.InputError, match="start: an unbounded domain"):
        wandering(outside_a_disc(), start=None, exit_cost=1.0)


@pytest.mark.parametrize(
    "domain_with",
    [
        outside_a_disc,
        lambda radius: md.domains.Product(outside_a_disc(radius), md.domains.Space(1)),
        lambda radius: md.domains.Product(md.domains.Ball(1, 9 * radius), md.domains.Space(1)),
    ],
)
def test_another_curved_side_is_another_problem(domain_with):
    first, second = (
        wandering(domain, start=[2.0] * domain.dim, exit_cost=1.0)
        for domain in map(domain_with, (1.0, 0.9))
    )
    saved = fingerprint(first)
    storage.require_same(first, saved)
    with pytest.raises(md.InputError, match="curved sides"):
        storage.require_same(second, saved)
