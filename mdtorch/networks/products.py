"""Products over the walls, of which a box in many dimensions has many."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

import torch
from torch import Tensor

from mdtorch.networks.jet import Field, Jet, join

FEW = 4  # Up to so many walls, plain products of jets are faster.
GUARD = 1e-9  # It keeps a logarithm finite in a corner, where two factors vanish.


class Product(Generic[Field]):
    """Π factor(wall, shared), where `shared`, if given, is one column for all walls."""

    def __init__(self, walls: Field) -> None:
        self.walls: Field = walls
        self.spread: tuple[Tensor, Tensor] | None = None
        if isinstance(walls, Jet) and walls.shape[1] > FEW:
            noise = walls.noise.permute(1, 2, 0).contiguous()
            self.spread = noise, torch.linalg.vector_norm(noise, dim=2).square()

    def __call__(self, factor: Callable[..., Any], *shared: Field) -> Field:
        """The product, (n, 1)."""
        walls = self.walls
        if isinstance(walls, Tensor) or self.spread is None:
            return _by_halves(factor(walls, *shared))
        factors: _Factors = factor(*_Factors.seeds(walls, *self.spread, *shared))
        # The product is a sum of logarithms, but for the least factor, which may vanish.
        least = torch.zeros_like(factors.value).scatter_(1, factors.value.argmin(1, True), 1)
        others = (factors * (1 - least) + (least + GUARD)).log()
        return (factors * least).total() * others.total().exp()  # type: ignore[attr-defined]


def _by_halves(factors: Field) -> Field:
    count = factors.shape[1]
    if count == 1:
        return factors
    half = count // 2
    pairs = factors[:, :half] * factors[:, half : 2 * half]
    return _by_halves(join([pairs, factors[:, 2 * half :]]) if count % 2 else pairs)


@dataclass(frozen=True)
class _Factors(Jet):
    """Functions of one wall each, and perhaps of a shared column.

    Their `noise` holds just their derivatives by those one or two, in place of m numbers.
    """

    sources: list[Tensor]  # the true noise (n, k or 1, m) of each
    covariances: list[list[Tensor]]

    @classmethod
    def seeds(cls, walls: Jet, noise: Tensor, variance: Tensor, shared: Any = None) -> list[Jet]:
        """The walls, and any shared column, as the functions that all others are made from."""
        if shared is None:
            one = walls.value.new_ones(1, 1, 1)
            return [cls(walls.value, one, walls.rate, [noise], [[variance]])]
        own = shared.noise.permute(1, 2, 0).contiguous()
        cross = (own @ noise.mT)[:, 0]
        sources = [noise, own]
        covariances = [[variance, cross], [cross, own.square().sum(2)]]
        first, second = torch.eye(2).to(own)[..., None, None]
        walled = cls(walls.value, first, walls.rate, sources, covariances)
        return [walled, cls(shared.value, second, shared.rate, sources, covariances)]

    def total(self) -> Jet:
        """The sum of the columns, as a plain jet."""
        by_wall, *by_shared = self.noise
        walls, *shared = self.sources
        noise = by_wall[:, None] @ walls
        if shared:
            noise = noise + by_shared[0].sum(1)[:, None, None] * shared[0]
        return Jet(self.value.sum(1, True), noise.permute(2, 0, 1), self.rate.sum(1, True))

    def _covariation(self, other: Jet) -> Tensor:
        first, *rest = (
            mine * theirs * covariance
            for mine, row in zip(self.noise, self.covariances, strict=True)
            for theirs, covariance in zip(other.noise, row, strict=True)
        )
        return sum(rest, first)

    def _like(self, value: Tensor, noise: Tensor, rate: Tensor) -> Jet:
        return _Factors(value, noise, rate, self.sources, self.covariances)
