"""What a date does to the values on a grid."""

import torch
from torch import Tensor

from mdtorch.equation.options.dated import Dates
from mdtorch.grid.nodes import Grid
from mdtorch.support import ValueFunction

STEEPER = 2.0  # Beside a kink, one of the two neighbouring rises is about as steep.
NEGLIGIBLE = 1e-3  # Of the largest change.
CELL_SAMPLES = 32
CHUNK = 4096  # Nodes, each of which may try dozens of sizes.


def change_on_a_date(dates: Dates, grid: Grid, date: float, after: ValueFunction) -> Tensor:
    """V just before a date, less V `after` it, at the unknowns.

    Where that is rough, a node has the mean over its cell, which unlike its own value places a
    discontinuity. Means at all the nodes would blur V a little more on each date.
    """

    def change(x: Tensor) -> Tensor:
        t = torch.full_like(x[:, 0], date)
        return dates.value_before(t, x, after) - after(t, x)

    changes = torch.cat(list(map(change, grid.nodes.split(CHUNK))))
    rough = _discontinuous(grid, changes)
    if len(rough):
        changes[rough] = grid.cell_means(change, CELL_SAMPLES, among=rough)
    return changes


def _discontinuous(grid: Grid, values: Tensor) -> Tensor:
    """The unknowns at either end of a rise that is far steeper than those on both sides of it."""
    is_rough = torch.zeros_like(values, dtype=torch.bool)
    for step in torch.eye(grid.domain.dim, dtype=torch.long)[grid.domain.continuous]:
        line = torch.stack([grid.unknown_at(grid.indices + k * step) for k in (-1, 0, 1, 2)])
        before, rise, beyond = values[line].diff(dim=0).abs()
        is_steep = rise > STEEPER * before.maximum(beyond) + NEGLIGIBLE * values.abs().max()
        is_rough[line[1:3, is_steep & (line >= 0).all(0)]] = True
    return is_rough.nonzero()[:, 0]
