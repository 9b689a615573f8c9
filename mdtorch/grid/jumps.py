"""Jumps on a grid: each leads to the nodes around its target, at rates that are never negative."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Equation, Quadrature, Transitions
from mdtorch.grid.nodes import Grid
from mdtorch.support import seeded

JUMP_NODES = {True: 96, False: 16}  # For a size that is a number, by whether one solve is all.
# From times and two sets of states to V at the second less V at the first.
Rise = Callable[[Tensor, Tensor, Tensor], Tensor]


class TransitionMatrix(NamedTuple):
    """The jump term is `between` @ V − `outflow` · V + `source`."""

    between: sparse.csr_array
    outflow: Tensor
    source: Tensor
    jumps: Transitions

    @classmethod
    def of(
        cls, grid: Grid, t: Tensor, jumps: Transitions, rise: Rise | None = None
    ) -> "TransitionMatrix | None":
        """That of some jumps from the unknowns, or None if there are none.

        Beyond the grid V is flat, unless its `rise` is given.
        """
        if not jumps:
            return None
        n = len(t)
        clock, targets = jumps.landing(t, grid.nodes)
        costs = jumps.costs.flatten()
        inner = targets.clamp(grid.chart.low, grid.chart.high)
        if rise and (beyond := (inner != targets).any(1)).any():
            further = rise(clock[beyond], inner[beyond], targets[beyond])
            costs = costs.index_add(0, beyond.nonzero()[:, 0], further)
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


def jumps_of_a_policy(
    equation: Equation, grid: Grid, t: Tensor, policy: Choice, rise: Rise | None = None
) -> TransitionMatrix | None:
    """Their matrix, or None if the problem has no jumps."""
    problem = equation.problem
    quadrature = Quadrature("own", JUMP_NODES[problem.stationary and problem.domain.dim <= 2])
    with seeded(0):
        jumps = equation.transitions(t, grid.nodes, policy, quadrature)
    return TransitionMatrix.of(grid, t, jumps, rise)
