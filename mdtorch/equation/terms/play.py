"""The actions at which a term is evaluated: a policy's own, or trial ones in a search of H."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from mdtorch.equation.value import Derivatives
from mdtorch.support import dot

# The nodes for a jump's size are "fixed", or drawn without bias: "common" to all the points, or
# each point's "own".
Rule = Literal["fixed", "common", "own"]
NODES = 12  # for a size that is a number
NEGLIGIBLE = 1e-10  # The probability below which a finite action is left out of a mixture.


class Quadrature(NamedTuple):
    """How to take the mean over a jump's sizes."""

    rule: Rule = "own"
    nodes: int = NODES


DRAWN = Quadrature("own")
FIXED = Quadrature("fixed")  # For an answer that has to be the same each time.


@dataclass(frozen=True)
class Play:
    """A policy at n points, where it plays one physical `action` at each.

    A term evaluates the problem's functions at the `rows` and takes their `mean`, which makes it
    right for a `Mixture` too. `value` is the V about which a nonlinear term is linearised.
    """

    t: Tensor
    x: Tensor
    action: Tensor
    value: Tensor | None = None
    quadrature: Quadrature = DRAWN

    @property
    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """t, x and a, with a row for each action that is played at each point."""
        return self.t, self.x, self.action

    def by_row(self, by_point: Tensor) -> Tensor:
        """Each row's copy of what its point has."""
        return by_point

    def mean(self, by_row: Tensor) -> Tensor:
        """Each point's mean of what its rows have."""
        return by_row

    def alternatives(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Actions (n, p) with their probabilities (n,), or with None for a sure one."""
        yield self.action, None


@dataclass(frozen=True, kw_only=True)
class Mixture(Play):
    """A policy that plays each of some finite `points` with a probability.

    Without a penalty a policy is all but sure, and `action` is the one that it is sure of.
    """

    points: Tensor  # (count, p)
    probabilities: Tensor  # (n, count)
    is_sure: bool

    @cached_property
    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        point, action = self._in_use
        return self.t[point], self.x[point], self.points[action]

    def by_row(self, by_point: Tensor) -> Tensor:
        return by_point[self._in_use[0]]

    def mean(self, by_row: Tensor) -> Tensor:
        point, action = self._in_use
        weights = self.probabilities[point, action].view(-1, *[1] * (by_row.ndim - 1))
        total = by_row.new_zeros(len(self.x), *by_row.shape[1:])
        return total.index_add(0, point, weights * by_row)

    def alternatives(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        if self.is_sure:
            yield self.action, None
            return
        for point, probability in zip(self.points, self.probabilities.T, strict=True):
            yield point.expand(self.x.shape[0], -1), probability

    @cached_property
    def _in_use(self) -> tuple[Tensor, ...]:
        """The number of each row's point, and of its action. Usually few actions are in use."""
        return (self.probabilities > NEGLIGIBLE).nonzero(as_tuple=True)


@dataclass(frozen=True)
class Trials:
    """Actions to try in H, one in each row of (t, x, a), and V at their points.

    With a `count`, each point has so many rows in turn, and `v` still has one row for each point.
    That spares a copy of ∇V and ∇²V for every action.
    """

    t: Tensor
    x: Tensor
    a: Tensor
    v: Derivatives
    count: int | None = None

    @staticmethod
    def repeated(t: Tensor, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The times and the states, with `count` rows for each point in turn."""
        return t[:, None].expand(-1, count).flatten(), x.repeat(1, count).view(-1, x.shape[1])

    @property
    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.t, self.x, self.a

    @cached_property
    def value(self) -> Tensor | None:
        return self._by_row(self.v.value)

    @cached_property
    def jump_gains(self) -> Tensor | None:
        return self._by_row(self.v.jump_gains)

    @property
    def other(self) -> Tensor | None:
        return self._by_row(self.v.other)

    @property
    def v_by_row(self) -> Derivatives:
        return self.v.map(self._by_row)  # type: ignore[arg-type]

    def slope_along(self, drift: Tensor) -> Tensor:
        """b·∇V in each row."""
        if self.count is None:
            return dot(drift, self.v.gradient)
        return dot(drift.unflatten(0, (-1, self.count)), self.v.gradient[:, None]).flatten()

    def curvature_along(self, sigma: Tensor) -> Tensor:
        """Tr(σσᵀ∇²V) in each row."""
        assert self.v.hessian is not None
        hessian = self.v.hessian.to(self.x)
        if self.count is not None:
            sigma = sigma.unflatten(0, (-1, self.count))
            hessian = hessian[:, None]
        return torch.flatten(((hessian @ sigma) * sigma).sum((-2, -1)))

    def _by_row(self, by_point: Tensor | None) -> Tensor | None:
        if by_point is None or self.count is None:
            return by_point
        return by_point[:, None].expand(-1, self.count, *by_point.shape[1:]).flatten(0, 1)
