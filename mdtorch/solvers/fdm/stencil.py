"""The generator b·∇ + ½Tr(σσᵀ∇²) on a grid, as a sum of one-dimensional operators."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.solvers.fdm import selling
from mdtorch.solvers.fdm.grid import Grid


class Stencil:
    """Each node has two arms, ahead and behind, in each direction of Selling's decomposition.

    With `fitted`, an arm that leaves the domain is cut at the boundary and the weights are
    exponentially fitted: second order, and monotone however strong the drift. Without it, arms
    keep their length and the drift is upwinded, as in the paper.

    At a cut, `edge` is V; but at a fence inside the `domain`, it is V's rise along the arm.
    Arrays over arms have shape (2, directions, unknowns).
    """

    def __init__(self, grid: Grid, sigma: Tensor, fitted: bool, domain: Domain) -> None:
        self.sigma, self.fitted = sigma, fitted
        in_cells = sigma / grid.spacing[:, None]
        covariance = _definite(in_cells @ in_cells.mT / 2)
        weights, offsets = selling.decompose(covariance)
        used = (weights > 1e-13 * weights.amax(1, keepdim=True)).any(0)
        weights, offsets = weights[:, used], offsets[:, used]
        # b = Σ (frame·b) e splits the drift along the same directions, and ∇V = Σ frame (e·∇V).
        frame = torch.linalg.solve(covariance, offsets.double().mT).mT * weights[..., None]
        self.frame = (frame / grid.spacing).permute(1, 2, 0)
        self.diffusivity = weights.T.clamp(min=1e-300)

        ends = grid.indices + torch.stack([offsets, -offsets]).transpose(1, 2)
        self.neighbours = grid.unknown_at(ends)
        self.cut = self.neighbours < 0
        self.cut_rows = self.cut.nonzero()[:, 2]
        near, self.cut_points = grid.nodes[self.cut_rows], grid.position(ends[self.cut])
        self.lengths = torch.ones(self.cut.shape, dtype=torch.float64)
        if fitted:
            self.lengths[self.cut] = fraction = grid.domain.crossing(near, self.cut_points)
            self.cut_points = torch.lerp(near, self.cut_points, fraction[:, None])
        self.fenced = (domain.walls(self.cut_points) > 1e-9).all(1) & (not domain.bounded)

        n = len(grid.nodes)
        self.neighbours = torch.where(self.cut, torch.arange(n), self.neighbours)
        self._columns = self.neighbours.flatten(0, 1).T.flatten().numpy().astype(np.int32)
        self._starts = np.arange(0, len(self._columns) + 1, len(self._columns) // n, dtype=np.int32)

    def system(
        self, drift: Tensor, reaction: float, source: Tensor, edge: Tensor
    ) -> tuple[sparse.csr_array, Tensor]:
        """(reaction − L) V = source with V = `edge` at the cut points, as V − PV = right."""
        rates = self._rates((self.frame * drift.T).sum(1))
        diagonal = rates.sum((0, 1)) + reaction
        diagonal.index_add_(0, self.cut_rows, rates[self.cut] * self.fenced, alpha=-1)
        right = source.index_add(0, self.cut_rows, rates[self.cut] * edge) / diagonal
        moves = (rates.masked_fill_(self.cut, 0) / diagonal).flatten(0, 1).T.flatten().numpy()
        return sparse.csr_array(
            (moves, self._columns, self._starts), shape=(len(right),) * 2
        ), right

    def gradient(self, values: Tensor, edge: Tensor) -> Tensor:
        """Second-order differences, which also use the boundary values on cut arms."""
        ends = values[self.neighbours]
        ends[self.cut] = edge + self.fenced * values[self.cut_rows]
        (ahead, behind), (rise, fall) = self.lengths, (ends - values) / self.lengths
        slopes = (behind * rise - ahead * fall) / (ahead + behind)
        return (self.frame * slopes[:, None]).sum(0).T.contiguous()

    def _rates(self, speed: Tensor) -> Tensor:
        if not self.fitted:
            return self.diffusivity + torch.stack([speed, -speed]).clamp(min=0)
        # The three-point rule that is exact for 1, x and exp(−x · speed / diffusivity).
        peclet = speed / self.diffusivity
        peclet = peclet.abs().clamp(min=1e-7).copysign(peclet)
        steep = torch.stack([-peclet, peclet]) * self.lengths
        bernoulli = steep / steep.expm1()
        return (
            bernoulli / self.lengths * (self.diffusivity * peclet / (bernoulli[0] - bernoulli[1]))
        )


def _definite(covariance: Tensor) -> Tensor:
    """A trace of noise in every direction, which keeps the offsets short where there is none."""
    diagonal = covariance.diagonal(dim1=1, dim2=2)
    floor = 1e-9 * float(diagonal.max()) + 1e-30
    volume = torch.linalg.det(covariance) / diagonal.prod(1).clamp(min=1e-300)
    return covariance + torch.diag_embed(diagonal * 1e-3 * (volume < 1e-3)[:, None] + floor)
