"""Where the grid ends along an axis that the domain leaves open, and the data that it has there."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdtorch.domains import Box, Domain, LevelSet
from mdtorch.domains.chart import Chart
from mdtorch.grid.nodes import Grid
from mdtorch.preparation.guess import Guess


class ArtificialBoundary(NamedTuple):
    """It stands at `margin` times the truncated domain, and ∇V across it is the `guess`'s."""

    margin: float = 1.0
    guess: Guess | None = None

    def grid(self, domain: Domain, points: int) -> Grid:
        if domain.bounded:
            return Grid(domain, domain, domain.chart, points)
        corners = torch.stack(domain.chart.widened(self.margin)).clamp(*domain.limits())
        chart = Chart(corners[0], corners[1], domain.chart.faces)
        return Grid(domain, _region(domain, chart, corners), chart, points)


def _region(domain: Domain, chart: Chart, corners: Tensor) -> Domain:
    """An artificial side is an exit. Nothing crosses a constraint, so it may as well reflect."""
    if isinstance(domain, LevelSet):
        return domain.cut_to(*corners)
    assert isinstance(domain, Box)
    reached, sides = corners == torch.stack(domain.limits()), domain.sides
    words = np.where(
        reached & (sides["reflect"] | sides["constrain"] | domain.static), "reflect", "exit"
    )
    low, high = chart.stretch(corners)
    return Box(low, high, np.where(sides["periodic"], "periodic", words).T.tolist())
