"""A grid over a domain that may be open, with an artificial side wherever it is."""

import numpy as np
import torch
from torch import Tensor

from mdtorch.domains import Box, Domain, LevelSet
from mdtorch.domains.chart import Chart
from mdtorch.grid.nodes import Grid

WIDENING = 1.25  # The place of the artificial sides, in radii of the truncated domain.
INNER = 0.85  # The share of a grid's radius beyond which a node is beside an artificial side.


def grid_over(domain: Domain, points: int, margin: float = WIDENING) -> Grid:
    """The grid that reaches to `margin` times the truncated domain."""
    if domain.bounded:
        return Grid(domain, domain, domain.chart, points)
    corners = torch.stack(domain.chart.widened(margin)).clamp(*domain.limits())
    chart = Chart(corners[0], corners[1], domain.chart.faces)
    return Grid(domain, _region(domain, chart, corners), chart, points)


def beside_artificial_sides(grid: Grid) -> Tensor:
    """Whether each unknown is so near to one that its data matter there."""
    return grid.domain.beside_artificial(grid.chart, grid.nodes, INNER)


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
