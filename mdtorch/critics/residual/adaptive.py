"""Residual-based sampling, since kinks and discontinuities are too thin for random points."""

import torch
from torch import Tensor, nn

from mdtorch.problem import Problem
from mdtorch.support import log_uniform

OWN_ODDS = 0.3  # These points count for less as parents of the next, or they would collapse.
# A new point lies up to this many radii from its parent, over two decades of distances.
REACH = 0.1
NEAREST = 0.01


class AdaptivePoints(nn.Module):
    """Points that are drawn anew in each iteration, around those with the largest residuals."""

    t: Tensor
    x: Tensor

    def __init__(self, problem: Problem, t: Tensor, x: Tensor) -> None:
        super().__init__()
        self.problem = problem
        self.register_buffer("t", t.float())
        self.register_buffer("x", x.float())

    def follow(self, t: Tensor, x: Tensor, residuals: Tensor) -> None:
        """Draw the points again from a batch, which ends with the present ones."""
        problem = self.problem
        domain = problem.domain
        n = len(self.t)
        odds = residuals.abs().nan_to_num(posinf=0).cpu() + 1e-12
        odds[-n:] *= OWN_ODDS
        parents = torch.multinomial(odds, n, replacement=True)
        t = t[parents]
        x = x[parents]

        lengths = domain.chart.lengths(x).cpu()
        reach = REACH * log_uniform(n, NEAREST)[:, None] * lengths / domain.dim**0.5
        moved = domain.snap(x + (reach * torch.randn(x.shape)).to(x))
        self.x = torch.where(domain.contains(moved)[:, None], moved, x)
        if not problem.stationary:
            left = (problem.horizon - t) * (0.5 * torch.randn(n)).exp().to(t)
            self.t = (problem.horizon - left).clamp(min=0)
