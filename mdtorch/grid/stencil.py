"""The generator b·∇ + ½Tr(σσᵀ∇²) on a grid, as a sum of one-dimensional operators."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mdtorch.grid.arms import Arms
from mdtorch.grid.nodes import Grid


class Stencil:
    """Arms in the directions of Selling's decomposition of the noise, and the rates along them.

    With `fitted` the rates are exponentially fitted: second order, and monotone however strong the
    drift. Without it the drift is upwinded, as in the paper. The arms of a stencil made `before`
    serve again if they can.
    """

    def __init__(self, grid: Grid, sigma: Tensor, fitted: bool, before: Self | None = None) -> None:
        self.sigma, self.fitted = sigma, fitted
        first, second = grid.cells(grid.nodes)
        # Where no axis moves, one stands in for them, with arms of no length.
        moves = ~grid.domain.static
        axes = torch.eye(len(moves)).double()[moves if moves.any() else slice(1)]
        in_cells = axes @ (sigma * first[..., None])
        covariance = _definite(in_cells @ in_cells.mT / 2)
        weights, offsets = selling(covariance)
        used = (weights > 1e-13 * weights.amax(1, keepdim=True)).any(0)
        weights, offsets = weights[:, used], offsets[:, used]
        # b = Σ (frame·b) e splits the drift along the same directions, and ∇V = Σ frame (e·∇V).
        frame = torch.linalg.solve(covariance, offsets.double().mT).mT * weights[..., None]
        frame, offsets = frame @ axes, offsets @ (axes * moves).long()
        self.frame = (frame * first[:, None]).permute(1, 2, 0)
        self.diffusivity = weights.T.clamp(min=1e-300)
        self.ito_drift = sigma.square().sum(2) * second / first / 2  # of the stretching

        alike = before is not None and torch.equal(offsets, before.arms.offsets)
        self.arms: Arms = before.arms if before and alike else Arms(grid, offsets, fitted)
        self._columns = self.arms.neighbours.flatten(0, 1).T.flatten().numpy().astype(np.int32)
        each = len(self._columns) // len(grid.nodes)
        self._starts = np.arange(0, len(self._columns) + 1, each, dtype=np.int32)

    def system(
        self, drift: Tensor, reaction: Tensor | float, source: Tensor, edge: Tensor
    ) -> tuple[sparse.csr_array, Tensor, Tensor]:
        """(reaction − L) V = source, as V − PV = right, and the diagonal that was divided out.

        No entry of P is negative.
        """
        arms, rates = self.arms, self.rates(drift)
        leaving, n = rates[arms.cut], len(source)
        rates.masked_fill_(arms.cut, 0)
        diagonal = rates.sum((0, 1)) + reaction
        diagonal.index_add_(0, arms.cut_rows, leaving * ~arms.artificial)
        entries = (rates / diagonal).flatten(0, 1).T.flatten().numpy()
        moves = sparse.csr_array((entries, self._columns, self._starts), shape=(n, n))
        if arms.images is not None:
            shares = (leaving / diagonal[arms.cut_rows]).numpy()
            places = arms.cut_rows.numpy(), np.arange(len(shares))
            moves = moves + sparse.csr_array((shares, places), shape=(n, len(shares))) @ arms.images
        return moves, source.index_add(0, arms.cut_rows, leaving * edge) / diagonal, diagonal

    def gradient(self, values: Tensor, edge: Tensor) -> Tensor:
        gradients = self.arms.differences(values, edge)[0]
        return (self.frame * gradients[:, None]).sum(0).T.contiguous()

    def one_sided_gradients(self, rises: Tensor) -> Iterator[Tensor]:
        ahead, behind = self.arms.slopes(rises)
        for sides in product((True, False), repeat=len(ahead)):
            slopes = torch.where(torch.tensor(sides)[:, None], ahead, -behind)
            yield (self.frame * slopes[:, None]).sum(0).T

    def apply(self, drift: Tensor, rises: Tensor) -> Tensor:
        """LV."""
        return (self.rates(drift) * rises).sum((0, 1))

    def rates(self, drift: Tensor) -> Tensor:
        speed = (self.frame * (drift + self.ito_drift).T).sum(1)
        if not self.fitted:
            return self.diffusivity + torch.stack([speed, -speed]).clamp(min=0)
        # The three-point rule that is exact for 1, x and exp(−x · speed / diffusivity).
        peclet = speed / self.diffusivity
        peclet = peclet.abs().clamp(min=1e-7).copysign(peclet)
        steep = torch.stack([-peclet, peclet]) * self.arms.lengths
        bernoulli = steep / steep.expm1()
        speed = self.diffusivity * peclet / (bernoulli[0] - bernoulli[1])
        return bernoulli / self.arms.lengths * speed


def _definite(covariance: Tensor) -> Tensor:
    """A trace of noise in every direction, which keeps the offsets short where there is none."""
    diagonal = covariance.diagonal(dim1=1, dim2=2)
    floor = 1e-9 * float(diagonal.max()) + 1e-30
    covariance = covariance + torch.diag_embed(floor + 0 * diagonal)
    volume = torch.linalg.det(covariance) / (diagonal + floor).prod(1).clamp(min=1e-300)
    return covariance + torch.diag_embed(diagonal * 1e-3 * (volume < 1e-3)[:, None])


def selling(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Selling's weights ρ ≥ 0 (n, k) and integer offsets e (n, k, d): Σ ρ e eᵀ is each matrix.

    The matrices are positive definite and d ≤ 3. Start from d + 1 integer vectors that sum to
    zero, and reflect until no two of them make an acute angle in the matrix's metric.
    """
    n, dim, _ = matrices.shape
    if dim == 1:
        return matrices[:, 0], torch.ones(n, 1, 1, dtype=torch.long)
    base = torch.cat([torch.eye(dim), -torch.ones(1, dim)]).to(matrices).repeat(n, 1, 1)
    every = range(dim + 1)
    pairs = [(i, j, [k for k in every if k not in (i, j)]) for i, j in combinations(every, 2)]
    tolerance = 1e-12 * matrices.abs().amax((1, 2))

    def angle(i: int, j: int) -> Tensor:
        return (base[:, i, :, None] * matrices * base[:, j, None, :]).sum((1, 2))

    reflected = True
    while reflected:
        reflected = False
        for i, j, others in pairs:
            if (acute := angle(i, j) > tolerance).any():
                pivot = base[:, i] * acute[:, None]
                base[:, others] += pivot[:, None] * (2 / len(others))
                base[:, i] -= 2 * pivot
                reflected = True

    def perpendicular(others: list[int]) -> Tensor:
        if dim == 2:
            return base[:, others[0]].flip(-1) * base.new_tensor([-1, 1])
        return torch.linalg.cross(base[:, others[0]], base[:, others[1]])

    weights = torch.stack([-angle(i, j) for i, j, _ in pairs], 1).clamp(min=0)
    return weights, torch.stack([perpendicular(others) for *_, others in pairs], 1).round().long()
