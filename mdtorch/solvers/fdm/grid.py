"""A regular grid over a domain's bounding box."""

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.support.calculus import RowFunction

MARGIN = 2  # nodes beyond the box on each side, as far as cubic interpolation reaches


class Grid:
    """`points` nodes along each side of the box. The unknowns are those inside the domain."""

    def __init__(self, domain: Domain, points: int) -> None:
        self.domain, self.points = domain, points
        self.shape = (points + 2 * MARGIN,) * domain.dim
        self.spacing = 2 * domain.radii / (points - 1)
        self.strides = self.shape[0] ** torch.arange(domain.dim - 1, -1, -1)
        every = torch.stack(
            torch.unravel_index(torch.arange(self.shape[0] ** domain.dim), self.shape), 1
        )
        self.inside = (domain.walls(self.position(every)) > 1e-10).all(-1)
        self.indices = every[self.inside]
        self.nodes = self.position(self.indices)

    def position(self, indices: Tensor) -> Tensor:
        return self.domain.centre - self.domain.radii + (indices - MARGIN) * self.spacing

    def coordinates(self, x: Tensor) -> Tensor:
        """The inverse of `position`, with fractions."""
        return (self.domain.to_unit(x) + 1) * ((self.points - 1) / 2) + MARGIN

    def unknown_at(self, indices: Tensor) -> Tensor:
        """The number of the unknown at each node, or −1 where there is none."""
        numbers = torch.where(self.inside, self.inside.cumsum(0) - 1, -1)
        return numbers[(indices.clamp(0, self.shape[0] - 1) * self.strides).sum(-1)]

    def cell_means(self, function: RowFunction, samples: int = 64) -> Tensor:
        """The mean over each unknown's cell, which unlike the value at its node places a jump."""
        sobol = torch.quasirandom.SobolEngine(self.domain.dim)
        offsets = (sobol.draw(samples // 2, dtype=torch.float64) + 1 / samples) * self.spacing / 2
        offsets[:, 1:] = 2 * offsets[:, 1:] - self.spacing[1:] / 2
        total = torch.zeros_like(self.nodes[:, 0])
        for offset in offsets:
            ends = self.nodes + offset, self.nodes - offset
            inside = (self.domain.contains(ends[0]) & self.domain.contains(ends[1]))[:, None]
            total += sum(function(torch.where(inside, end, self.nodes)) for end in ends)
        return total / samples

    def spread(self, values: Tensor) -> Tensor:
        """Put values (times, unknowns, ...) on the whole grid, with zeros outside the domain."""
        table = values.new_zeros(len(values), len(self.inside), *values.shape[2:])
        table[:, self.inside] = values
        return table

    def extrapolate(self, table: Tensor, known: Tensor, degree: int) -> Tensor:
        """Continue `table` (times, nodes, ...) past its `known` nodes, one layer at a time."""
        rules = ([1.0], [2.0, -1.0], [3.0, -3.0, 1.0])
        known, size = known.clone(), len(known)
        steps = torch.cat([self.strides, -self.strides])
        for layer in range(2 * self.domain.dim + 1):
            blank = (~known).nonzero()[:, 0]
            # Runs of known nodes that lead away from each blank one. The margin stops wrapping.
            line = blank[:, None, None] + steps[:, None] * torch.arange(1, 4)
            along = torch.stack(torch.unravel_index(blank, self.shape), 1).repeat(1, 2)
            along = along[..., None] + steps.sign()[:, None] * torch.arange(1, 4)
            usable = known[line.clamp(0, size - 1)] & (along >= 0) & (along < self.shape[0])
            run = usable.cumprod(-1).sum(-1).clamp(max=1 + (degree if layer < 3 else 0))
            longest = run.amax(1, keepdim=True)
            chosen = (run == longest) & (run > 0)
            share = 1 / chosen.sum(1).clamp(min=1).double()
            table[:, blank[chosen.any(1)]] = 0
            for rule in rules:
                row, way = (chosen & (run == len(rule))).nonzero(as_tuple=True)
                estimate = sum(c * table[:, line[row, way, k]] for k, c in enumerate(rule))
                weight = share[row].view(-1, *[1] * (table.ndim - 2)).to(table)
                table.index_add_(1, blank[row], weight * estimate)
            known[blank[chosen.any(1)]] = True
        return table
