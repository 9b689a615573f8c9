"""A coarse grid that reaches far beyond the truncated domain, in cells that grow on the way."""

from functools import cached_property

import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.domains.chart import Chart
from mdtorch.grid.nodes import Grid

CORE = 0.6  # Of its even part, in radii of the truncated domain.
EVEN = 1e3  # So wide a core leaves an axis even.
MODELS = 81  # The combinations of the parameters, each of which has a chain of its own.
MOST_ALONG_A_PARAMETER = 9
ON_THE_BOUNDARY = 1e-9


def shape_of(domain: Domain, points: int) -> list[int]:
    """The nodes along each axis, of which one that moves has so many `points`."""
    share = int(MODELS ** (1 / max(len(domain.parameter_axes), 1)) + 1e-9)
    counts = dict.fromkeys(domain.parameter_axes, max(2, min(MOST_ALONG_A_PARAMETER, share)))
    counts |= {axis: len(values) for axis, values in domain.discrete.items()}
    return [counts.get(axis, points) for axis in range(domain.dim)]


class GradedGrid(Grid):
    """Its sides are so far out that their errors hardly reach the truncated domain.

    They lie at `reach` radii of that along each axis, and the nodes on them are unknowns. A place
    becomes a state through a hyperbolic sine, and then through the chart.
    """

    margin = 0

    def __init__(self, domain: Domain, points: int, reach: Tensor) -> None:
        near = domain.chart
        limits = torch.stack(domain.limits())
        corners = torch.stack(near.widened(reach)).clamp(*limits)
        chart = Chart(corners[0], corners[1], near.faces)
        is_closed = (corners == limits).all(0) | domain.bounded
        self._middle = chart.to_unit(near.from_unit(0 * corners[:1]))
        self._core = torch.where(is_closed, EVEN, CORE * near.radii / chart.radii)
        self._span = ((torch.tensor([[-1], [1]]) - self._middle) / self._core).asinh()
        super().__init__(domain, domain, chart, points)

    def states(self, places: Tensor) -> Tensor:
        """A place on a side or beyond it gives exactly that side."""
        chart = self.chart
        shares = ((places - chart.centre) / chart.radii + 1) / 2
        first, last = self._span
        x = chart.from_unit(self._middle + self._core * first.lerp(last, shares).sinh())
        x = torch.where(shares < ON_THE_BOUNDARY, chart.low, x)
        x = torch.where(shares > 1 - ON_THE_BOUNDARY, chart.high, x)
        return torch.where(self.domain.continuous, x, places)

    @cached_property
    def spacings(self) -> Tensor:
        """The distances (n, 2, d) to the nodes below and above. Beyond a side they repeat."""
        ends = [self.states(self.places + side * self.spacing) for side in (-1, 1)]
        found = (torch.stack(ends, 1) - self.nodes[:, None]).abs()
        return torch.where(found > 0, found, found.flip(1))

    @cached_property
    def every_state(self) -> Tensor:
        """Those of all its nodes, whether unknowns or not."""
        return self.states(self.place(self.every_index()))

    @cached_property
    def exits(self) -> Tensor:
        """Whether each of all its nodes lies on or beyond an absorbing boundary."""
        return (self.domain.walls(self.every_state) < ON_THE_BOUNDARY).any(1)

    @cached_property
    def nearest(self) -> Tensor:
        """The number of the unknown that is nearest to each of all its nodes."""
        unknowns = self._unknowns.view(self.shape)
        blank = (unknowns < 0).numpy()
        indices = distance_transform_edt(blank, return_distances=False, return_indices=True)
        return unknowns[tuple(torch.tensor(indices).long())].flatten()

    @cached_property
    def beyond(self) -> Tensor:
        """Whether each unknown lies on the lower and on the upper side of the box, (n, 2, d)."""
        return torch.stack([self.indices == 0, self.indices == self.cell_counts], 1)

    def neighbours(self) -> tuple[Tensor, Tensor]:
        """The node below and above each unknown, (n, 2, d), and its number as an unknown or −1.

        It is the unknown itself along an axis that does not move, and at a side of the box.
        """
        sides = torch.tensor([-1, 1])[:, None, None] * (~self.domain.static).long().diag()
        nodes = self._flat(self._wrap(self.indices[:, None, None] + sides))
        return nodes, self._numbers[nodes]

    def _points_along_each_axis(self) -> Tensor:
        return torch.tensor(shape_of(self.domain, self.points)).clamp(min=2)

    def _holds(self, places: Tensor) -> Tensor:
        x = self.states(places)
        is_clear_of_exits = (self.domain.walls(x) >= ON_THE_BOUNDARY).all(1)
        return is_clear_of_exits & (self.domain.outline(x) > -ON_THE_BOUNDARY).all(1)

    def _to_unit(self, x: Tensor) -> Tensor:
        first, last = self._span
        even = ((self.chart.to_unit(x).clamp(-1, 1) - self._middle) / self._core).asinh()
        return 2 * (even - first) / (last - first) - 1
