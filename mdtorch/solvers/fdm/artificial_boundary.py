"""The artificial boundary within which a grid solves a problem in an unbounded domain."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdtorch.domains import Box, Domain
from mdtorch.domains.chart import Chart
from mdtorch.preparation.guess import Guess
from mdtorch.solvers.fdm.grid import Grid


class ArtificialBoundary(NamedTuple):
    """It stands at `margin` times the truncated domain, and ∇V across it is the `guess`'s."""

    margin: float = 1.0
    guess: Guess | None = None

    def grid(self, domain: Domain, points: int) -> Grid:
        if domain.bounded:
            return Grid(domain, domain, domain.chart, points)
        corners = torch.stack(domain.chart.widened(self.margin)).clamp(*domain.limits())
        chart = Chart(corners[0], corners[1], domain.constraints)
        return Grid(domain, _region(domain, chart, corners), chart, points)

    def rise(self, t: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
        assert self.guess is not None
        return self.guess.value(t, outer) - self.guess.value(t, inner)


def _region(domain: Domain, chart: Chart, corners: Tensor) -> Box:
    """An artificial side is an exit. Nothing crosses a constraint, so it may as well reflect."""
    assert isinstance(domain, Box)
    reached, sides = corners == torch.stack(domain.limits()), domain.sides
    words = np.where(reached & (sides["reflect"] | sides["constrain"]), "reflect", "exit")
    low, high = chart.stretch(corners)
    return Box(low, high, np.where(sides["periodic"], "periodic", words).T.tolist())
