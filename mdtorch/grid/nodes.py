"""A regular grid over a domain's bounding box or truncation, in the coordinates of its chart."""

import math
from functools import cached_property

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.domains.chart import Chart
from mdtorch.support import CHUNK, RowFunction, interpolation

MARGIN = 2  # nodes beyond the box on each side, as far as cubic interpolation reaches


class Grid:
    """`points` nodes along each side of the `chart`'s box.

    The unknowns are those in the `region`, which is the domain as the grid sees it: stretched, and
    truncated. Those on a side that is no exit count too. A discrete axis has a node at each value.
    """

    margin = MARGIN

    def __init__(self, domain: Domain, region: Domain, chart: Chart, points: int) -> None:
        self.domain = domain
        self.region = region
        self.chart = chart
        self.points = points
        self.cell_counts = self._points_along_each_axis() - 1
        self.shape = tuple(
            len(domain.discrete[axis]) if axis in domain.discrete else cells + 1 + 2 * self.margin
            for axis, cells in enumerate(self.cell_counts.tolist())
        )
        self.spacing = 2 * chart.radii / self.cell_counts * domain.continuous
        self.strides = math.prod(self.shape) // torch.tensor(self.shape).cumprod(0)

        every = self.every_index()
        places = self.place(every)
        self._twins = self._flat(self._wrap(every))
        self.inside = self._holds(places) & (self._twins == torch.arange(len(every)))
        self._numbers = torch.where(self.inside, self.inside.cumsum(0) - 1, -1)
        self._unknowns = self._numbers[self._twins]
        self.indices = every[self.inside]
        self.places = places[self.inside]
        self.nodes = self.states(self.places)

    def every_index(self) -> Tensor:
        """The indices (nodes, d) of all its nodes, whether unknowns or not."""
        return torch.stack(torch.unravel_index(torch.arange(math.prod(self.shape)), self.shape), 1)

    @property
    def thickness(self) -> int:
        """The dimensions that count for the fill of a sparse factorisation."""
        regimes = sorted(map(len, self.domain.discrete.values()))
        return int((~self.domain.static).sum()) + sum(
            math.prod(regimes[: k + 1]) > 32 for k in range(len(regimes))
        )

    @cached_property
    def spacings(self) -> Tensor:
        """The distances (n, 2, d) to the nodes below and above each unknown."""
        ends = (self.chart.unstretch(self.places + side * self.spacing) for side in (-1, 1))
        return (torch.stack(list(ends), 1) - self.nodes[:, None]).abs()

    @cached_property
    def solved_box(self) -> Chart:
        """The chart's box, with each artificial side moved in to the last unknowns."""
        corners = torch.stack([self.chart.low, self.chart.high])
        outermost = torch.stack(self.nodes.aminmax(dim=0))
        low, high = torch.where(self.domain.artificial_sides(self.chart), outermost, corners)
        return Chart(low, high, self.chart.faces)

    def place(self, indices: Tensor) -> Tensor:
        places = self.chart.centre - self.chart.radii + (indices - self.margin) * self.spacing
        for axis, values in self.domain.discrete.items():
            places[..., axis] = values.sort().values[indices[..., axis]]
        return places

    def states(self, places: Tensor) -> Tensor:
        """Rounding may put a place on a side beyond it, where the problem need not be defined."""
        x = self.chart.unstretch(places)
        return x if self.domain.kinds <= {"exit"} else self.domain.fold(x)

    def coordinates(self, x: Tensor) -> Tensor:
        """The indices of states, with fractions."""
        found = (self._to_unit(x) + 1) * (self.cell_counts.to(x) / 2) + self.margin
        for axis in self.domain.discrete:
            own = torch.arange(self.domain.dim) == axis
            found = torch.where(own, self.domain.ranks(x, axis)[:, None].to(x), found)
        return found

    def around(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The unknowns (corners, n) around each state, and weights that interpolate among them."""
        place = self.coordinates(x.clamp(self.chart.low, self.chart.high))
        flat, weights = interpolation.linear_weights_among(self.shape, place, self._unknowns >= 0)
        return self._unknowns[flat].clamp(min=0), weights

    def interpolated(self, values: Tensor, x: Tensor) -> Tensor:
        """V at some states, from its `values` at the unknowns; infinite where none is near."""
        unknowns, weights = self.around(x)
        return torch.where(weights.any(0), (weights * values[unknowns]).sum(0), torch.inf)

    def sizes(self, values: Tensor) -> Tensor:
        """What an error at each unknown is set against, where V runs over decades."""
        if self.chart.linear or not (typical := values.abs().median()):
            return torch.ones_like(values)
        return values.abs() + typical

    def cells(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second derivatives of `coordinates`."""
        first, second = self.chart.derivatives(x)
        half = self.cell_counts.to(x) / 2
        return first * half, second * half

    def unknown_at(self, indices: Tensor) -> Tensor:
        """The number of the unknown at each node or at its image in a side, or else −1."""
        if (closed := self.region.sides_of("reflect") & self.domain.continuous).any():
            low, high = closed
            last = self.margin + self.cell_counts
            indices = torch.where(low, self.margin + (indices - self.margin).abs(), indices)
            indices = torch.where(high, last - (last - indices).abs(), indices)
        return self._numbers[self._flat(self._wrap(indices))]

    def cell_means(
        self, function: RowFunction, samples: int = 64, among: Tensor | slice = slice(None)
    ) -> Tensor:
        """The mean over each unknown's cell, which unlike the value at its node places a jump.

        The function gets one or more copies of the cells at a time, each in their order.
        """
        sobol = torch.quasirandom.SobolEngine(self.domain.dim)
        offsets = (sobol.draw(samples // 2, dtype=torch.float64) + 1 / samples) * self.spacing / 2
        offsets[:, 1:] = 2 * offsets[:, 1:] - self.spacing[1:] / 2
        places = self.places[among]
        total = torch.zeros_like(places[:, 0])
        for some in offsets.split(max(1, CHUNK // len(places))):
            centres = places.repeat(len(some), 1)
            moves = some.repeat_interleave(len(places), 0)
            ends = [self.region.fold(centres + side * moves) for side in (1, -1)]
            inside = (self.region.contains(ends[0]) & self.region.contains(ends[1]))[:, None]
            ends = [self.states(torch.where(inside, end, centres)) for end in ends]
            total += (function(ends[0]) + function(ends[1])).view(len(some), -1).sum(0)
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
        axes = self.domain.continuous.nonzero()[:, 0]
        steps = torch.cat([self.strides[axes], -self.strides[axes]])
        for layer in range(2 * len(axes) + 1 if len(axes) else 0):
            blank = (~known).nonzero()[:, 0]
            # Runs of known nodes that lead away from each blank one. The margin stops wrapping.
            line = blank[:, None, None] + steps[:, None] * torch.arange(1, 4)
            along = torch.stack(torch.unravel_index(blank, self.shape), 1)[:, axes].repeat(1, 2)
            along = along[..., None] + steps.sign()[:, None] * torch.arange(1, 4)
            usable = known[line.clamp(0, size - 1)] & (along >= 0) & (along < self.shape[axes[0]])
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
        return table[:, self._twins] if self.region.periodic.any() else table

    def _points_along_each_axis(self) -> Tensor:
        return torch.full([self.domain.dim], self.points)

    def _holds(self, places: Tensor) -> Tensor:
        """Whether each place lies in the region, or on a side of it that is no exit."""
        is_clear_of_exits = (self.region.walls(places) > 1e-10).all(-1)
        return is_clear_of_exits & (self.region.outline(places) > -1e-10).all(-1)

    def _to_unit(self, x: Tensor) -> Tensor:
        """Coordinates from −1 to 1, in which the nodes are evenly spaced."""
        return self.chart.to_unit(x)

    def _wrap(self, indices: Tensor) -> Tensor:
        if not (periodic := self.region.periodic).any():
            return indices
        wrapped = self.margin + (indices - self.margin) % self.cell_counts
        return torch.where(periodic, wrapped, indices)

    def _flat(self, indices: Tensor) -> Tensor:
        return (indices.clamp(min=0).minimum(torch.tensor(self.shape) - 1) * self.strides).sum(-1)
