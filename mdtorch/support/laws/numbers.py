"""Rules for a law of numbers. Each part has its own, which is checked against its fine table."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor
from torch.special import ndtr, ndtri

from mdtorch.support.calculus import RowFunction
from mdtorch.support.laws.parts import REACH, SCORES, Part

Nodes = tuple[Tensor, Tensor]  # values (n or 1, k), and their weights
USUAL_REACH = 5.0  # in normal scores
TAIL = 2e-5  # the share of a mean that may lie beyond a rule's last nodes
MOMENT_ERROR = 3e-4  # of the first two moments, over their sizes
INTEGRAND_ERROR = 2e-3  # of any other mean. At a kink the error falls slowly, so ...
AFFORDABLE = 40  # ... no rule of so many nodes is doubled for that
MOST_NODES = 1024
GAUSS_NODES = 8  # below which a fixed rule is Gauss's
WHOLE_SUM = 64  # the values of a discrete law that are always summed one by one
BISECTIONS = 7
GOLDEN = (5**0.5 - 1) / 2


class PartRule(ABC):
    """It integrates z, z² and the `integrands`, a function from k values to (k, columns)."""

    def __init__(self, part: Part, integrands: RowFunction) -> None:
        self.values, self.mass = part.values, float(part.masses.sum())
        self.masses, self.integrands = part.masses / self.mass, integrands
        self.median = self.values[(self.masses.cumsum(0) - 0.5).abs().argmin()]
        self._counts: dict[tuple[int, bool], int] = {}

    @abstractmethod
    def nodes(self, count: int, shifts: Tensor | None, level: RowFunction | None = None) -> Nodes:
        """With weights that sum to 1. Without `shifts` (n,), in (0, 1), the rule is fixed."""

    @property
    def converges(self) -> Tensor:
        """Whether each column of `_table` has a mean."""
        return torch.ones_like(self._table[0], dtype=torch.bool)

    def enough(self, count: int, sampled: bool) -> int:
        """`count`, doubled until the rule has the means that the table has."""
        if (count, sampled) not in self._counts:
            found = count
            while found < MOST_NODES and not self.is_accurate(found, sampled):
                found *= 2
            self._counts[count, sampled] = found
        return self._counts[count, sampled]

    def is_accurate(self, count: int, sampled: bool) -> bool:
        table = self._table.nan_to_num(0, 0, 0)
        exact = self.masses @ table
        sizes = self.masses @ (table - exact).abs() + 1e-3 * exact.abs()
        allowed = sizes * (INTEGRAND_ERROR if count < AFFORDABLE else math.inf)
        allowed[:2] = MOMENT_ERROR * sizes[:2]
        values, weights = self.nodes(count, table.new_tensor([0.2, 0.6]) if sampled else None)
        found = self._columns(values.flatten()).view(*values.shape, -1)
        errors = ((weights[..., None] * found).sum(1) - exact).abs()
        return not (errors > allowed)[:, self.converges].any()

    @cached_property
    def _table(self) -> Tensor:
        return self._columns(self.values)

    def _columns(self, z: Tensor) -> Tensor:
        moments = torch.stack([z - self.median, (z - self.median).square()], 1)
        return torch.cat([moments, self.integrands(z)], 1)


class ContinuousRule(PartRule):
    """The trapezoid rule in the normal score, which minds kinks less than Gauss's does."""

    @cached_property
    def converges(self) -> Tensor:
        return self._tail_shares[SCORES.abs() > REACH - 0.5].sum(0) < TAIL

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The scores beyond which no mean has much left, on either side."""
        shares = torch.cat([self.masses[:, None], self._tail_shares[:, self.converges]], 1)
        low = SCORES[(shares.cumsum(0) >= TAIL).any(1).long().argmax()]
        high = -SCORES[(shares.flip(0).cumsum(0) >= TAIL).any(1).long().argmax()]
        return min(float(low), -USUAL_REACH), max(float(high), USUAL_REACH)

    def nodes(self, count: int, shifts: Tensor | None, level: RowFunction | None = None) -> Nodes:
        """What is summed may step where a `level` (n,), a function of the value, changes sign."""
        if shifts is None and count < GAUSS_NODES:
            scores, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(count))
            return self.quantile(scores)[None], (weights / weights.sum())[None]
        shifts = SCORES.new_tensor([0.5]) if shifts is None else shifts
        edge = self.score_of_zero(level) if level else None
        scores, weights = trapezoid_rule(self.reach, 2 * USUAL_REACH / count, shifts, edge)
        return self.quantile(scores), weights

    def quantile(self, scores: Tensor) -> Tensor:
        return read_table(self.values[:, None], scores[..., None])[..., 0]

    @cached_property
    def _tail_shares(self) -> Tensor:
        """Each row's share of each column's size. One that overflows has all of it."""
        sizes = self._table.abs().nan_to_num(0, posinf=1e300) * self.masses[:, None]
        return sizes / (sizes.sum(0) + 1e-300)

    def score_of_zero(self, level: RowFunction) -> Tensor:
        """That of a level's zero, or one out of reach. The last step is a secant, for autograd."""

        def at(scores: Tensor) -> Tensor:
            return level(self.quantile(scores)).double().cpu()

        first, last = (at(SCORES.new_tensor([end])) > 0 for end in (-USUAL_REACH, USUAL_REACH))
        low, width = torch.full_like(first, -USUAL_REACH, dtype=torch.float64), 2 * USUAL_REACH
        for _ in range(BISECTIONS):
            width /= 2
            low = torch.where((at(low + width) > 0) == first, low + width, low)
        before, after = at(low), at(low + width)
        share = before / torch.where(first == last, 1, before - after)
        return torch.where(first == last, 2 * REACH, low + width * share)


class DiscreteRule(PartRule):
    """The whole sum, or a few of each stratum's values that keep its first three moments."""

    def __init__(self, part: Part, integrands: RowFunction) -> None:
        values, which = part.values.unique(return_inverse=True)
        masses = which.bincount(part.masses)
        # A rare value may be all that matters, so the least is set against the second commonest.
        kept = masses > 1e-12 * masses.topk(min(2, len(masses))).values[-1]
        super().__init__(Part(values[kept], masses[kept], is_continuous=False), integrands)
        self._thinned: dict[int, Nodes] = {}

    def nodes(self, count: int, shifts: Tensor | None, level: RowFunction | None = None) -> Nodes:
        most = max(WHOLE_SUM, 4 * count)
        if len(self.values) <= most:
            return self.values[None], self.masses[None]
        if most not in self._thinned:
            self._thinned[most] = self._thin(strata=most // 4)
        return self._thinned[most]

    def _thin(self, strata: int) -> Nodes:
        scores = ndtri((self.masses.cumsum(0) - self.masses / 2).clamp(1e-6, 1 - 1e-6))
        stratum = ((scores - scores[0]) / (scores[-1] - scores[0]) * strata).long()
        sizes = stratum.clamp(max=strata - 1).unique_consecutive(return_counts=True)[1].tolist()
        groups = zip(self.values.split(sizes), self.masses.split(sizes), strict=True)
        weights = torch.cat([_with_the_same_moments(*group) for group in groups])
        return self.values[weights > 0][None], weights[weights > 0][None]


def trapezoid_rule(
    reach: tuple[float, float], spacing: float, shifts: Tensor, edge: Tensor | None
) -> Nodes:
    """Even scores and their normal weights. Each side of an `edge` (n,) gets its exact mass."""
    low, high = reach
    if edge is not None:  # it falls midway between two nodes
        shifts = torch.where(edge.abs() < USUAL_REACH, ((edge - low) / spacing + 0.5) % 1, shifts)
    steps = torch.arange(math.ceil((high - low) / spacing - 1e-9)).double()
    scores = low + (steps + shifts[:, None]) * spacing
    weights = (-scores.square() / 2).softmax(1)
    if edge is not None:
        below, mass = scores < edge[:, None], ndtr(edge)[:, None]
        own = (weights * below).sum(1, True).clamp(1e-12, 1 - 1e-12)
        weights = weights * torch.where(below, mass / own, (1 - mass) / (1 - own))
    return scores, weights


def random_shifts(n: int) -> Tensor:
    """Numbers in (0, 1), each of them uniform, that spread evenly together."""
    return (torch.rand(1, dtype=torch.float64) + GOLDEN * torch.arange(n).double()) % 1


def read_table(quantiles: Tensor, scores: Tensor) -> Tensor:
    """Each column of a table over `SCORES`, at its own `scores` (..., columns)."""
    last = len(SCORES) - 1
    place = ((scores / REACH + 1) * (last / 2)).clamp(0, last - 1e-6)
    below, columns = place.long(), torch.arange(quantiles.shape[1])
    return quantiles[below, columns].lerp(quantiles[below + 1, columns], place - below)


def _with_the_same_moments(values: Tensor, masses: Tensor) -> Tensor:
    """Masses of which at most four are not 0. By Carathéodory's theorem there are such."""
    if len(values) <= 4:
        return masses
    shares = masses / masses.sum()
    deviations = values - shares @ values
    powers = (deviations / (shares @ deviations.square()).sqrt()) ** torch.arange(4)[:, None]
    # Columns of equal length make the search prefer values near the middle.
    lengths = powers.norm(dim=0)
    found = nnls((powers / lengths).numpy(), (powers @ shares).numpy())[0]
    return masses.sum() * torch.from_numpy(found) / lengths
