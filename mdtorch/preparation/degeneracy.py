"""Where a wall's exit cost holds. Without noise across it, paths need not get there."""

import torch
from torch import Tensor

from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.mirror_step import minimise
from mdtorch.problem import Problem
from mdtorch.support.calculus import dot


def normals(problem: Problem, t: Tensor, edge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At boundary points: the number of their wall, its gradient, and the variance along that."""
    sigma = problem.diffusion(t, edge)
    wall = problem.domain.walls(edge).abs().argmin(1)
    normal = problem.domain.wall_derivatives(edge, sigma)[0][torch.arange(len(edge)), wall]
    return wall, normal, (normal[:, None] @ sigma)[:, 0].square().sum(-1)


def is_degenerate(variance: Tensor, time: float) -> Tensor:
    """Whether noise moves a wall's value by less than a thousandth in this time."""
    return variance * time < 1e-6


def is_met(
    problem: Problem, t: Tensor, edge: Tensor, time: float, gradient: Tensor, cheaper: Tensor
) -> Tensor:
    """Whether noise or the policy leaves here, or an action could and to leave is `cheaper`."""
    _, normal, variance = normals(problem, t, edge)

    def leaves(gradient: Tensor) -> Tensor:
        choice = minimise(Hamiltonian.of(problem, t, edge, gradient), len(edge))
        return dot(problem.coefficients(t, edge, choice)[0], normal) < 0

    urge = 100 * (gradient.norm(dim=1).mean() + 1e-3) * torch.nn.functional.normalize(normal, dim=1)
    return ~is_degenerate(variance, time) | leaves(gradient) | (cheaper & leaves(urge))
