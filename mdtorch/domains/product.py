"""Domains side by side."""

import copy
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from mdtorch.domains.base import KINDS, STATIC, Domain, no_wall
from mdtorch.domains.box import Box
from mdtorch.domains.chart import Chart, Faces
from mdtorch.errors import InputError
from mdtorch.support import checks


def _by_factors(method: str) -> Callable[..., Tensor]:
    return lambda self, *x: torch.cat(self._each(lambda one, *x: getattr(one, method)(*x), *x), -1)


class Product(Domain):
    """The axes of several domains, in their order. A product of boxes is itself a `Box`."""

    outline, fold, clip = map(_by_factors, ("outline", "fold", "clip"))
    advance, reflected = map(_by_factors, ("advance", "reflected"))

    def __new__(cls, *domains: Any, factors: Any = None) -> Any:
        parts = _listed(domains or [factors]) if domains or factors else []  # a copy has none
        if parts and all(isinstance(one, Box) for one in parts):
            sides = {kind: _sides(parts, kind) for kind in (*KINDS, STATIC)}
            return _with_axes(Box.of_sides(_limits(parts), sides), parts)
        return super().__new__(cls)

    def __init__(self, *domains: Any, factors: Any = None) -> None:
        """A config file lists the domains as `factors`."""
        self.factors = parts = _listed(domains or [factors])
        self.kinds = frozenset().union(*(one.kinds for one in parts))
        self.bounded, self.absorbs = all(one.bounded for one in parts), "exit" in self.kinds
        self.constraints = Faces.among(torch.stack(self.limits()), self.sides_of("constrain"))
        self._measure()
        _with_axes(self, parts)

    @property
    def periodic(self) -> Tensor:
        return self.sides_of("periodic")[0]

    @property
    def static(self) -> Tensor:
        return self.sides_of(STATIC)[0]

    def sides_of(self, kind: str) -> Tensor:
        return _sides(self.factors, kind)

    def signature(self) -> Tensor:
        return torch.cat([one.signature().double() for one in self.factors])

    def limits(self) -> tuple[Tensor, Tensor]:
        low, high = _limits(self.factors)
        return low, high

    def around(self, low: Tensor, high: Tensor) -> "Product":
        moved = copy.copy(self)
        moved.factors = self._each(lambda one, *corners: one.around(*corners), low, high)
        moved._measure()
        return moved

    def walls(self, x: Tensor) -> Tensor:
        found = zip(self.factors, self._each(lambda one, x: one.walls(x), x), strict=True)
        return torch.cat([walls for one, walls in found if one.absorbs] or [no_wall(x)], 1)

    def curved_levels(self, x: Tensor) -> list[Tensor]:
        each = self._each(lambda one, x: one.curved_levels(x), x)
        return [table for tables in each for table in tables]

    def contains(self, x: Tensor) -> Tensor:
        return torch.stack(self._each(lambda one, x: one.contains(x), x)).all(0)

    def sample(self, n: int) -> Tensor:
        return torch.cat([one.sample(n) for one in self.factors], 1)

    def sample_all_depths(self, n: int) -> Tensor:
        return torch.cat([one.sample_all_depths(n) for one in self.factors], 1)

    def nearest_boundary(self, x: Tensor) -> Tensor:
        return self._onto_the_nearest(x, lambda one, x: one.nearest_boundary(x))

    def boundary_from(self, x: Tensor) -> Tensor:
        return self._onto_the_nearest(x, lambda one, x: one.boundary_from(x))

    def reflecting_points(self, x: Tensor) -> tuple[Tensor, Tensor]:
        reflecting = torch.tensor([float(one.reflects) for one in self.factors])
        chosen = torch.multinomial(reflecting, len(x), replacement=True).to(x.device)[:, None]
        found = self._each(lambda one, x: one.reflecting_points(x) if one.reflects else (x, x), x)
        edge, normal = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
        own = chosen == self._owners.to(x.device)
        return edge.where(own, x), normal * own

    def _onto_the_nearest(self, x: Tensor, onto: Callable[[Domain, Tensor], Tensor]) -> Tensor:
        """Only the factor whose wall is the lowest goes to its boundary."""
        depths = self._each(lambda one, x: one.walls(x).amin(1) + (not one.absorbs), x)
        moved = torch.cat(self._each(lambda one, x: onto(one, x) if one.absorbs else x, x), 1)
        own = torch.stack(depths, 1).argmin(1, True) == self._owners.to(x.device)
        return moved.where(own, self.clip(x))

    def _measure(self) -> None:
        parts = self.factors
        super().__init__(
            torch.cat([one.centre for one in parts]), torch.cat([one.radii for one in parts])
        )
        low, high = torch.cat([torch.stack([one.chart.low, one.chart.high]) for one in parts], 1)
        self.chart = Chart(low, high, self.constraints)
        self._owners = torch.tensor([k for k, one in enumerate(parts) for _ in range(one.dim)])

    def _each(self, function: Callable[..., Any], *tensors: Tensor) -> list[Any]:
        sizes = [one.dim for one in self.factors]
        return list(map(function, self.factors, *(tensor.split(sizes, -1) for tensor in tensors)))


def _listed(given: Any) -> list[Domain]:
    parts = list(given[0] if len(given) == 1 and isinstance(given[0], list | tuple) else given)
    if not parts or not all(isinstance(one, Domain) for one in parts):
        got = ", ".join(f"{type(one).__module__}.{type(one).__name__}" for one in parts) or "none"
        raise InputError(f"domains: expected one or more sets from mdtorch.domains; got {got}")
    checks.dimension("the domains' dimension", sum(one.dim for one in parts))
    return parts


def _limits(parts: list[Domain]) -> Tensor:
    return torch.cat([torch.stack(one.limits()) for one in parts], 1)


def _sides(parts: list[Domain], kind: str) -> Tensor:
    return torch.cat([one.sides_of(kind) for one in parts], 1)


def _with_axes(product: Domain, parts: list[Domain]) -> Domain:
    placed = list(zip(accumulate((one.dim for one in parts), initial=0), parts, strict=False))
    product.periodic_axes = tuple(first + k for first, one in placed for k in one.periodic_axes)
    product.parameter_axes = tuple(first + k for first, one in placed for k in one.parameter_axes)
    product.discrete = {first + k: v for first, one in placed for k, v in one.discrete.items()}
    return product
