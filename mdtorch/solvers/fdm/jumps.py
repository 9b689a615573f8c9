"""Jumps on a grid: each leads to the nodes around its target, at rates that are never negative."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Quadrature, Transitions
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.support import seeded

NODES = {True: 96, False: 16}  # for a size that is a number, by whether one solve is all


class TransitionMatrix(NamedTuple):
    """The jump term is `between` @ V − `outflow` · V + `source`."""

    between: sparse.csr_array
    outflow: Tensor
    source: Tensor
    jumps: Transitions

    @classmethod
    def of(cls, mesh: Mesh, t: Tensor, policy: Choice) -> "TransitionMatrix | None":
        grid, problem, n = mesh.grid, mesh.problem, len(t)
        nodes = NODES[problem.stationary and problem.domain.dim <= 2]
        with seeded(0):
            jumps = mesh.equation.transitions(t, grid.nodes, policy, Quadrature("own", nodes))
        if not jumps:
            return None
        clock, targets = jumps.landing(t, grid.nodes)
        costs, inner = jumps.costs.flatten(), targets.clamp(grid.chart.low, grid.chart.high)
        if mesh.boundary.guess and (beyond := (inner != targets).any(1)).any():
            rise = mesh.boundary.rise(clock[beyond], inner[beyond], targets[beyond]) / problem.unit
            costs = costs.index_add(0, beyond.nonzero()[:, 0], rise)
        unknowns, weights = grid.around(inner)
        rates = weights * (jumps.rates * ~jumps.ends).flatten()
        entries, columns = (part.view(-1, n).T.flatten().numpy() for part in (rates, unknowns))
        starts = np.arange(0, len(entries) + 1, len(entries) // n)
        between = sparse.csr_array((entries, columns, starts), shape=(n, n))
        between.eliminate_zeros()
        # One that lands beside an exit may find no unknown there, and then stays where it was.
        outflow = rates.view(-1, n).sum(0) + (jumps.rates * jumps.ends).sum(0)
        return cls(between, outflow, (jumps.rates * costs.view_as(jumps.rates)).sum(0), jumps)

    def over(self, diagonal: Tensor) -> sparse.csr_array:
        return sparse.diags_array(1 / diagonal.numpy()) @ self.between
