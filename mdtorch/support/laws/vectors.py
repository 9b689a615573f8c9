"""Rules for a law of vectors."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, LowRankMultivariateNormal, MultivariateNormal
from torch.special import ndtri

from mdtorch.support.laws.numbers import WHOLE_SUM, Nodes, read_table
from mdtorch.support.laws.parts import UnsupportedLawError, float64_by_default, parts_of
from mdtorch.support.randomness import seeded

LEAST_PAIRS = 16
FIXED_DRAWS = 256
NORMAL = MultivariateNormal, LowRankMultivariateNormal


class VectorRule:
    """A few values are summed exactly. A law that is normal, or has independent continuous
    coordinates, gets a rule that is exact for cubics in its normal scores. Any other gets draws.
    """

    def __init__(self, law: Any, draws: Tensor) -> None:
        self.law, self.dim = law, draws.shape[1]
        self.atoms = _few_atoms(law, draws)
        self.quantiles = None if self.atoms else _quantiles(law)

    def nodes(self, n: int, count: int, sampled: bool, fineness: int) -> Nodes:
        """Values (n or 1, k, dim), and their weights."""
        if self.atoms:
            return self.atoms
        if self.quantiles is not None:
            values = read_table(self.quantiles, _scores(n, self.dim, count, sampled, fineness))
        elif isinstance(self.law, NORMAL):
            scores = _scores(n, self.dim, count, sampled, fineness)
            values = self.law.loc + scores @ self.law.scale_tril.T
        elif sampled:
            values = self.law.sample((n, count)).double()
        else:
            values = seeded(fineness)(self.law.sample)((1, FIXED_DRAWS * fineness)).double()
        return values, torch.full(values.shape[:2], 1 / values.shape[1], dtype=torch.float64)

    def misses_its_variance(self) -> bool:
        """Whether values that are too rare for the fixed rule make up most of the law's own."""
        values, weights = (one[0] for one in self.nodes(1, 0, sampled=False, fineness=1))
        variance = weights @ (values - weights @ values).square()
        with suppress(NotImplementedError):
            return bool((variance < self.law.variance / 3).any())
        return False


def _few_atoms(law: Any, draws: Tensor) -> Nodes | None:
    """All of its values with their chances, if the draws have shown them and they are few."""
    if len(values := draws.unique(dim=0)) > WHOLE_SUM:
        return None
    with suppress(NotImplementedError, ValueError):
        chances = law.log_prob(values).reshape(len(values), -1).sum(1).exp()
        if abs(chances.sum() - 1) < 1e-4:
            return values[None], (chances / chances.sum())[None]
    return None


def _quantiles(law: Any) -> Tensor | None:
    """A column for each coordinate, if those are independent and each is one continuous part."""
    base = law.base_dist if isinstance(law, Independent) else law
    if base.event_shape:
        return None
    with suppress(NotImplementedError, UnsupportedLawError), float64_by_default():
        first, *others = parts_of(base)
        return first.values if first.is_continuous and not others else None
    return None


def _scores(n: int, dim: int, count: int, sampled: bool, fineness: int) -> Tensor:
    """Opposite pairs with the exact covariance. A `sampled` rule takes a few in each row."""
    pairs = fineness * max(LEAST_PAIRS, dim)
    with seeded(int(torch.randint(2**31, ())) if sampled else 0):
        shares = torch.quasirandom.SobolEngine(dim, scramble=True).draw(pairs, dtype=torch.float64)
    left, _, right = torch.linalg.svd(ndtri(shares.clamp(1e-6, 1 - 1e-6)), full_matrices=False)
    half = (left @ right * pairs**0.5)[None]
    if sampled and dim > LEAST_PAIRS / 2:
        half = half[0, (torch.randint(pairs, (n, 1)) + torch.arange(count // 3)) % pairs]
    return torch.cat([half, -half], 1)
