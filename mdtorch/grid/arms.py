"""The neighbours of each node, and what stands in for them beyond the grid's sides."""

from itertools import combinations, product

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mdtorch.domains.curved import Curved
from mdtorch.errors import InputError
from mdtorch.grid.nodes import MARGIN, Grid


class Arms:
    """Each node has two, ahead and behind, for each of its `offsets` (n or 1, directions, d).

    An arm that ends at no unknown is `cut`: at the boundary if `fitted`, or else at its own end.
    V there is `edge` at an exit, the node's own V plus `edge` at an artificial boundary, and a mean
    at `images` further in at a curved reflecting one. Arrays over arms are (2, directions, nodes).
    """

    def __init__(self, grid: Grid, offsets: Tensor, fitted: bool) -> None:
        self.grid, self.offsets, domain = grid, offsets, grid.domain
        ends = grid.indices + torch.stack([offsets, -offsets]).transpose(1, 2)
        neighbours = grid.unknown_at(ends)
        self.cut = neighbours < 0
        self.cut_rows = self.cut.nonzero()[:, 2]
        self.neighbours = torch.where(self.cut, torch.arange(len(grid.nodes)), neighbours)
        self.lengths = torch.ones(self.cut.shape, dtype=torch.float64)

        near, far = grid.places[self.cut_rows], grid.place(ends[self.cut])
        self.images = None
        if isinstance(domain, Curved) and domain.reflects:
            self.images = _images(grid, domain, far)
        if fitted and self.images is None:
            self.lengths[self.cut] = fraction = grid.region.crossing(near, far)
            far = torch.lerp(near, far, fraction[:, None])
        self.cut_points = grid.states(far)
        self.artificial = (domain.walls(self.cut_points) > 1e-9).all(1) & (not domain.bounded)

        faces = domain.constraints
        touched = grid.chart.gaps[: len(faces.axes)] == 0
        places = torch.where(faces.inwards > 0, MARGIN, MARGIN + grid.points - 1)[touched]
        depths = (ends[..., faces.axes[touched]] - places) * faces.inwards[touched]
        self._blind = (depths < 0).any(-1)

    def rises(self, values: Tensor, edge: Tensor) -> Tensor:
        """V at the end of each arm, less V at its node."""
        ends = values[self.neighbours]
        ends[self.cut] = edge + self.artificial * values[self.cut_rows]
        if self.images is not None:
            ends[self.cut] = torch.from_numpy(self.images @ values.numpy())
        return ends - values

    def slopes(self, rises: Tensor) -> Tensor:
        """V's slope along each arm. One that crosses a constraint goes on from the opposite arm."""
        slopes = rises / self.lengths
        return torch.where(self._blind, -slopes.flip(0), slopes)

    def differences(self, values: Tensor, edge: Tensor) -> tuple[Tensor, Tensor]:
        """V's first and second along each direction."""
        (ahead, behind), span = self.lengths, self.lengths.sum(0)
        rise, fall = self.slopes(self.rises(values, edge))
        return (behind * rise - ahead * fall) / span, 2 * (rise + fall) / span


class Compass(Arms):
    """Arms along the axes and the diagonals between them, which show all of ∇²V."""

    def __init__(self, grid: Grid, fitted: bool) -> None:
        axes = (~grid.domain.static).long().diag()
        self._pairs = list(combinations(range(len(axes)), 2))
        diagonals = [axes[i] + sign * axes[j] for i, j in self._pairs for sign in (1, -1)]
        super().__init__(grid, torch.stack([*axes, *diagonals])[None], fitted)

    def derivatives(self, values: Tensor, edge: Tensor) -> tuple[Tensor, Tensor]:
        """∇V and ∇²V."""
        (gradients, curvatures), dim = self.differences(values, edge), self.grid.domain.dim
        gradient, hessian = gradients[:dim].T, curvatures[:dim].T.diag_embed()
        mixed = (curvatures[dim::2] - curvatures[dim + 1 :: 2]) / 4
        for (i, j), entry in zip(self._pairs, mixed, strict=True):
            hessian[:, i, j] = hessian[:, j, i] = entry
        first, second = self.grid.cells(self.grid.nodes)
        hessian = hessian * first[:, None] * first[..., None] + (gradient * second).diag_embed()
        return gradient * first, hessian


def _images(grid: Grid, domain: Curved, outside: Tensor) -> sparse.csr_array:
    """Weights that interpolate V on the normal through each point, about a cell inside."""
    edge = domain.nearest_boundary(outside)
    normal = domain.normals(edge)
    depth = (outside - edge).norm(dim=1).maximum(normal.abs() @ grid.spacing)
    place = grid.coordinates(edge + depth[:, None] * normal)[:, None]
    corners = place.floor().long() + torch.tensor(list(product((0, 1), repeat=domain.dim)))
    unknowns = grid.unknown_at(corners)
    weights = ((1 - (place - corners).abs()).prod(2) + 1e-12) * (unknowns >= 0)
    if not weights.any(1).all():
        raise InputError(f"points: {grid.points} do not resolve this reflecting boundary. Raise it")
    rows = np.arange(len(place)).repeat(corners.shape[1])
    entries = (weights / weights.sum(1, keepdim=True)).flatten().numpy()
    columns = unknowns.clamp(min=0).flatten().numpy()
    return sparse.csr_array((entries, (rows, columns)), shape=(len(place), len(grid.nodes)))
