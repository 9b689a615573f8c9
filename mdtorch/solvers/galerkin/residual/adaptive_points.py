"""Residual-based sampling: kinks and jumps are too thin for random points to find."""

import torch
from torch import Tensor, nn

from mdtorch.preparation.regularity import is_met
from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.support import RowFunction, log_uniform


class AdaptivePoints(nn.Module):
    """Points that move, after each fit, to near the batch's largest residuals."""

    t: Tensor
    x: Tensor

    def __init__(self, problem: Problem, t: Tensor, x: Tensor) -> None:
        super().__init__()
        self.problem = problem
        self.register_buffer("t", t.float())
        self.register_buffer("x", x.float())

    def follow(self, t: Tensor, x: Tensor, residuals: Tensor) -> None:
        """The batch ends with these points, which count for less, or they would collapse."""
        problem, domain, n = self.problem, self.problem.domain, len(self.t)
        odds = residuals.abs().nan_to_num(posinf=0).cpu() + 1e-12
        odds[-n:] *= 0.3
        chosen = torch.multinomial(odds, n, replacement=True)
        t, x = t[chosen], x[chosen]
        lengths = domain.chart.lengths(x).cpu()
        reach = 0.1 * log_uniform(n, 0.01)[:, None] * lengths / domain.dim**0.5
        moved = x + (reach * torch.randn(x.shape)).to(x)
        self.x = torch.where(domain.contains(moved)[:, None], moved, x)
        if not problem.stationary:
            left = (problem.horizon - t) * (0.5 * torch.randn(n)).exp().to(t)
            self.t = (problem.horizon - left).clamp(min=0)


def boundary_points(
    value: ValueNetwork, relevance: RowFunction, t: Tensor, x: Tensor, n: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`n` points where paths stop, from beside (t, x), with the cost due there and a weight.

    Half are drawn evenly, and half where `value` misses that cost most.
    """
    problem, equation = value.problem, value.equation
    edge = problem.domain.nearest_boundary(x.double()).to(x)
    # Newton's method may not reach a wall that has a corner.
    odds = (problem.domain.walls(edge).amin(1).abs() < 1e-4).to(t)
    due = equation.boundary_value(t, edge, terminal=False)
    if equation.traits.degenerate_boundary:
        gradient, cheaper = value.gradient_at(t, edge), due < value(t, edge)
        odds = odds * is_met(equation, t, edge, value.scales.time, gradient, cheaper)
    if not problem.stationary:
        odds = torch.cat([odds / 2, torch.ones_like(t)])
        t, edge = torch.cat([t, torch.full_like(t, problem.horizon)]), torch.cat([edge, x])
        due = torch.cat([due, equation.boundary_value(t[-len(x) :], x, terminal=True)])
    weight = relevance(edge)
    miss = weight * (value(t, edge) - due).abs().nan_to_num(posinf=0)
    favour = 1 + miss / (miss.mean() + 1e-30)
    chosen = torch.multinomial((odds * favour).cpu() + 1e-30, n)
    return t[chosen], edge[chosen], due[chosen], (weight * (odds > 0) / favour**0.25)[chosen]
