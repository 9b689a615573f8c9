"""The artificial boundary within which a grid solves a problem in an unbounded domain."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdtorch.domains import Box, Domain
from mdtorch.domains.chart import Chart
from mdtorch.equation import Equation
from mdtorch.preparation.myopic_guess import MyopicGuess
from mdtorch.preparation.routes import InitialGuess
from mdtorch.solvers.fdm.grid import Grid

SLOW = 0.85  # the share of the way to an artificial boundary after which spending is slow


class ArtificialBoundary(NamedTuple):
    """It stands at `margin` times the truncated domain, and ∇V across it is that of the `guess`.

    The grid ends there too, unless it is given a wider `span`.
    """

    margin: float = 1.0
    guess: InitialGuess | None = None
    span: float | None = None

    def grid(self, domain: Domain, points: int) -> Grid:
        if domain.bounded:
            return Grid(domain, domain, domain.chart, points)
        low, high = _corners(domain, self.span or self.margin)
        chart = Chart(low, high, domain.constraints)
        return Grid(domain, _region(domain, chart, _corners(domain, self.margin)), chart, points)

    def rise(self, t: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
        assert self.guess is not None
        return (self.guess.gradient(t, (inner + outer) / 2) * (outer - inner)).sum(1)

    def approach_rate(self, equation: Equation, t: Tensor, grid: Grid) -> Tensor | None:
        """The boundary gives back a stock that is spent against it, so near it spending is slow."""
        if not (isinstance(self.guess, MyopicGuess) and grid.domain.constrains):
            return None
        assert isinstance(grid.region, Box)
        unit, (low, high) = grid.region.to_unit(grid.places), grid.region.sides["exit"]
        near = torch.where(unit < 0, low, high) & (unit.abs() > SLOW) & grid.chart.stretched
        near, rate = near.any(1), torch.full_like(t, equation.traits.approach_rate)
        if near.any() and (slow := self.guess.approach_rate(t[near], grid.nodes[near])) is not None:
            rate[near] = slow
        return rate


def _corners(domain: Domain, margin: float) -> Tensor:
    return torch.stack(domain.chart.widened(margin)).clamp(*domain.limits())


def _region(domain: Domain, chart: Chart, corners: Tensor) -> Box:
    """An artificial side is an exit. Nothing crosses a constraint, so it may as well reflect."""
    assert isinstance(domain, Box)
    reached, sides = corners == torch.stack(domain.limits()), domain.sides
    words = np.where(reached & (sides["reflect"] | sides["constrain"]), "reflect", "exit")
    low, high = chart.stretch(corners)
    return Box(low, high, np.where(sides["periodic"], "periodic", words).T.tolist())
