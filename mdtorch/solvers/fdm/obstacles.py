"""Stopping and interventions on a grid: a node that acts has V = its cost + V where it lands."""

import math

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mdtorch.equation.interventions import Interventions, gaps_of
from mdtorch.solvers.fdm.grid import Grid
from mdtorch.solvers.fdm.linear import System, solve
from mdtorch.support import caps

GROWTH = 4.0  # of the penalty in each round
EXACT = 3.0  # times the rate at which a node is left: a penalty that gives way to the exact form


class Obstacles:
    """Howard's algorithm, which would shrink the region that acts by just one node a round.

    So wherever that may have far to go, it begins with the penalty method: nodes act at a `rate`.
    """

    def __init__(self, grid: Grid, interventions: Interventions) -> None:
        self.grid, self.interventions = grid, interventions
        self.rate, self.exact, self.retreats = math.inf, True, 0
        self.acts = self._acted = torch.zeros(len(grid.nodes), dtype=torch.bool)

    def begin_level(self, gain: float) -> None:
        """`gain` is about one over the time step."""
        self.retreats = (self.retreats + 1) * bool((self._acted & ~self.acts).any())
        self._acted, far = self.acts, self.retreats > 1 or not gain
        self.rate = max(gain, self.interventions.rate) if far else math.inf

    def impose(self, t: Tensor, values: Tensor, waiting: System, diagonal: Tensor) -> System:
        """Each node takes the row of the option that does best for these values."""
        grid, x = self.grid, self.grid.nodes

        def value(_: Tensor, x: Tensor) -> Tensor:
            unknowns, weights = grid.around(x)
            return torch.where(weights.any(0), (weights * values[unknowns]).sum(0), torch.inf)

        options = self.interventions.as_jumps(t, x, value, grid.spacings)
        gaps = gaps_of(options, value, t, x, values)
        forced = self.interventions.forced(x, options, gaps)
        gap, best = gaps.masked_fill(forced, -torch.inf).min(0)
        speeds, targets, costs, exits = (part[0] for part in options.pick(best))
        self.acts = acts = gap < waiting.apply(values) - values - 1e-14 * values.abs()
        odds, self.rate = self.rate * speeds / diagonal, GROWTH * self.rate
        self.exact = bool((odds[acts] > EXACT).all())
        share = torch.where(acts, torch.where(forced.any(0) | self.exact, 1, odds / (1 + odds)), 0)

        unknowns, weights = grid.around(torch.where((acts & ~exits)[:, None], targets, x))
        entries, n = (weights * share * ~exits).T.flatten().numpy(), len(x)
        starts = np.arange(0, len(entries) + 1, len(weights))
        onward = sparse.csr_array((entries, unknowns.T.flatten().numpy(), starts), shape=(n, n))
        kept = sparse.diags_array(1 - share.numpy())
        jumps = None if waiting.jumps is None else kept @ waiting.jumps
        right = (1 - share) * waiting.right + share * costs.where(acts, 0)
        return System(kept @ waiting.moves + onward, jumps, right)

    def at_the_horizon(self, data: Tensor) -> Tensor:
        """V there, since one may still move before the terminal cost is paid."""
        t, ones = 0 * data + self.interventions.problem.horizon, torch.ones_like(data)
        values, waiting = data, System(sparse.csr_array((len(data), len(data))), None, data)
        for _ in caps.rounds("the moves at the horizon", 100):
            system = self.impose(t, values, waiting, ones)
            values, before = solve(system, values, ones, direct=True), values
            if (before - values).max() <= 1e-9 * data.abs().max():
                break
        return values
