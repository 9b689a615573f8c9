"""A stop on a kink of the stopping cost that lies between two nodes."""

import torch
from scipy import sparse
from torch import Tensor

from mdtorch.equation.options.kinks import kink_along
from mdtorch.equation.options.stop import Stop
from mdtorch.grid.linear import System
from mdtorch.grid.nodes import Grid

REACH = 4 / 3  # In cells. The search leaves out the ends of its line.


def stopping_on_kinks(grid: Grid, stop: Stop, t: Tensor) -> tuple[System, Tensor]:
    """The rows of nodes that wait for a kink or else the next node, and which nodes have one.

    So near, V is linear between the two. A stop at the node itself would be wrong by a whole order
    of the spacing, as is a boundary without the short arms of Shortley and Weller.
    """
    x = grid.nodes
    n = len(x)
    is_noisy = stop.problem.variances(stop.problem.sigma(t, x)) > 0
    share = torch.zeros_like(t)  # the chance of the kink
    costs = torch.zeros_like(t)
    others = torch.arange(n)
    for axis in grid.domain.continuous.nonzero()[:, 0].tolist():
        step = torch.eye(grid.domain.dim, dtype=torch.long)[axis]
        below, above = grid.spacings[..., axis].unbind(1)
        reach = REACH * below.maximum(above)
        place, bend = kink_along(stop, t, x, reach[:, None] * step)
        offset = place * reach
        is_above = offset > 0
        other = grid.unknown_at(grid.indices + torch.where(is_above, -1, 1)[:, None] * step)
        far = torch.where(is_above, below, above)
        chance = far / (far + offset.abs())

        is_in_the_cell = offset.abs() < torch.where(is_above, above, below)
        is_open = (stop.sign * bend > 0) & is_in_the_cell & (other >= 0) & is_noisy[:, axis]
        is_nearest = is_open & (chance > share)
        on_the_kink = grid.domain.clip(x + offset[:, None] * step)
        share = chance.where(is_nearest, share)
        costs = stop.cost(t, on_the_kink).where(is_nearest, costs)
        others = other.where(is_nearest, others)
    moves = sparse.csr_array(((1 - share).numpy(), (range(n), others.numpy())), shape=(n, n))
    return System(moves, None, share * costs), share > 0
