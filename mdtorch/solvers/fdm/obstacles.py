"""Stopping and interventions on a grid: a node that acts has V = its cost + V where it lands."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mdtorch.equation.interventions import gaps_of
from mdtorch.solvers.fdm.linear import System
from mdtorch.solvers.fdm.mesh import Mesh

EXACT = 30.0  # a rate this many times that at which a node is left serves as an infinite one


def complementarity(
    mesh: Mesh, t: Tensor, values: Tensor, waiting: System, diagonal: Tensor, haste: float
) -> tuple[System, bool]:
    """Howard's step: each node takes the row of the option that does best for these values.

    It would shrink a region that acts by one node at a time. So below an infinite `haste` a node
    acts at that multiple of κ, which is the penalty method. It also says whether it was exact.
    """
    grid, x, interventions = mesh.grid, mesh.grid.nodes, mesh.interventions

    def value(_: Tensor, x: Tensor) -> Tensor:
        unknowns, weights = grid.around(x)
        return torch.where(weights.any(0), (weights * values[unknowns]).sum(0), torch.inf)

    options = interventions.as_jumps(t, x, value, grid.spacings)
    gaps = gaps_of(options, value, t, x, values)
    forced = interventions.forced(x, options, gaps)
    gap, best = gaps.masked_fill(forced, -torch.inf).min(0)
    (rates, targets, costs, exits), forced = (part[0] for part in options.pick(best)), forced.any(0)
    acts = gap < waiting.apply(values) - values - 1e-14 * values.abs()
    odds = haste * interventions.rate * rates / diagonal
    exact = bool((odds[acts] > EXACT).all())
    share = torch.where(acts, torch.where(forced | exact, 1, odds / (1 + odds)), 0)

    unknowns, weights = grid.around(torch.where((acts & ~exits)[:, None], targets, x))
    entries, n = (weights * share * ~exits).T.flatten().numpy(), len(x)
    starts = np.arange(0, len(entries) + 1, len(weights))
    onward = sparse.csr_array((entries, unknowns.T.flatten().numpy(), starts), shape=(n, n))
    kept = sparse.diags_array(1 - share.numpy())
    jumps = None if waiting.jumps is None else kept @ waiting.jumps
    right = (1 - share) * waiting.right + share * costs.where(acts, 0)
    return System(kept @ waiting.moves + onward, jumps, right), exact
