"""Where an absorbing boundary's data hold. Without noise across it, paths need not get there."""

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.equation import Derivatives, Equation
from mdtorch.problem import Problem
from mdtorch.support import dot, seeded

PROBES = 1024


@seeded(0)
def probe_points(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Times, states at all depths, and boundary points."""
    t, x = problem.sample_times(PROBES), problem.domain.sample_all_depths(PROBES)
    return t, x, problem.domain.boundary_from(x)


def normals(domain: Domain, edge: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At boundary points: the number of their wall, its gradient, and the variance along that."""
    wall = domain.walls(edge).abs().argmin(1)
    normal = domain.wall_derivatives(edge, sigma)[0][torch.arange(len(edge)), wall]
    return wall, normal, (normal[:, None] @ sigma)[:, 0].square().sum(-1)


def is_degenerate(variance: Tensor, time: float) -> Tensor:
    """Whether noise moves a wall's value by less than a thousandth in this time."""
    return variance * time < 1e-6


def degenerate_walls(problem: Problem, action: Tensor, time: float) -> list[bool]:
    """For each wall, whether much of it has no noise across it."""
    if not problem.domain.absorbs:
        return [False]
    t, _, edge = probe_points(problem)
    sigma = problem.diffusion(t, edge, action.expand(len(t), -1))
    wall, _, variance = normals(problem.domain, edge, sigma)
    quiet, count = is_degenerate(variance, time), problem.domain.walls(edge[:1]).shape[1]
    return [bool(quiet[wall == k].double().mean() > 0.2) for k in range(count)]


def is_met(
    equation: Equation, t: Tensor, edge: Tensor, time: float, gradient: Tensor, cheaper: Tensor
) -> Tensor:
    """Whether noise or the policy leaves here, or an action could and to leave is `cheaper`."""
    _, normal, variance = normals(equation.problem.domain, edge, equation.typical_sigma(t, edge))

    def leaves(gradient: Tensor) -> Tensor:
        choice = equation.greedy(t, edge, Derivatives(gradient))
        return dot(equation.drift(t, edge, choice), normal) < 0

    urge = 100 * (gradient.norm(dim=1).mean() + 1e-3) * torch.nn.functional.normalize(normal, dim=1)
    return ~is_degenerate(variance, time) | leaves(gradient) | (cheaper & leaves(urge))
