"""Actions without a bound, and with one bound each."""

import math

import torch
from torch import Tensor

from mdtorch.actions.base import LEAST_ROOM, ActionSet, Choice, inward_limits
from mdtorch.support import checks, dot, uniform

LARGEST_LOG = 27.0  # of a distance from a bound, so that any Z gives a finite action and cost


class Unbounded(ActionSet):
    bounded = False

    def sample(self, n: int) -> Tensor:
        return torch.lerp(*self.typical_box(), uniform(n, self.size))


class Space(Unbounded):
    """All actions in `dim` dimensions, under ψ(a) = |a|²/2. The mirror map is the identity."""

    def __init__(self, dim: int) -> None:
        super().__init__(torch.ones(checks.dimension("dim", dim), dtype=torch.float64))
        self.potential_scale = self.radii.square()

    def forward(self, z: Tensor) -> Tensor:
        return z.clone()

    def potential(self, a: Tensor) -> Tensor:
        return dot(a, a) / 2

    def dual(self, a: Tensor) -> Tensor:
        return a

    def bregman(self, choice: Choice, origin: Choice) -> Tensor:
        return self.potential(choice.primal - origin.primal)

    def contains(self, a: Tensor) -> Tensor:
        return a.isfinite().all(-1)

    def resolve(self, y: Tensor, stiffness: Tensor) -> Choice:
        z = y / (1 + stiffness)
        return Choice(z, z)

    def project(self, a: Tensor) -> Tensor:
        return a

    def bounding_box(self) -> tuple[Tensor, Tensor]:
        return -math.inf * self.radii, math.inf * self.radii

    def typical_box(self) -> tuple[Tensor, Tensor]:
        return -self.radii, self.radii

    def around(self, low: Tensor, high: Tensor) -> "Space":
        scaled, reach = Space(self.size), low.abs().maximum(high.abs())
        scaled.radii = torch.where(reach > 1e-9 * self.radii, reach, self.radii)
        scaled.potential_scale = scaled.radii.square()
        return scaled


class HalfLines(Unbounded):
    """Actions with one finite bound each, under ψ = Σ u log u − u for the distances u from them."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__(torch.ones_like(low))
        self.low, self.high, self.potential_scale = low, high, self.radii
        self.edge = torch.where(low.isfinite(), low, high)
        self.inwards = torch.where(low.isfinite(), 1.0, -1.0).double()
        self._limits = inward_limits(low, high)

    def forward(self, z: Tensor) -> Tensor:
        inwards = self.inwards.to(z)
        return self.project(self.edge.to(z) + inwards * (inwards * z).clamp(max=LARGEST_LOG).exp())

    def potential(self, a: Tensor) -> Tensor:
        distance = self._distance(a)
        return (torch.xlogy(distance, distance) - distance).sum(-1)

    def potential_of(self, choice: Choice) -> Tensor:
        return dot(self._distance(choice.primal), self.inwards.to(choice.dual) * choice.dual - 1)

    def dual(self, a: Tensor) -> Tensor:
        return self.inwards.to(a) * self._distance(a).log()

    def contains(self, a: Tensor) -> Tensor:
        return (a.isfinite() & (self._distance(a.double()) >= 0)).all(-1)

    def resolve(self, y: Tensor, stiffness: Tensor) -> Choice:
        """With w = log u this is w + stiffness · eʷ = target, for Newton's method from above."""
        inwards, shift = self.inwards.to(y), stiffness.clamp(min=1e-30).log()
        target = inwards * (y - stiffness * self.edge.to(y))
        w = target.minimum((target + shift).clamp(min=1).log() - shift)
        for _ in range(5):
            pull = (w + shift).exp()
            w = w - (w + pull - target) / (1 + pull)
        return self.choose(inwards * w)

    def project(self, a: Tensor) -> Tensor:
        low, high = self._limits[a.dtype]
        return a.clamp(low.to(a), high.to(a))

    def bounding_box(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def typical_box(self) -> tuple[Tensor, Tensor]:
        far = self.edge + 2 * self.inwards * self.radii
        return self.edge.minimum(far), self.edge.maximum(far)

    def room(self, a: Tensor) -> Tensor:
        return self.inwards.to(a) * (self._distance(a).abs() + LEAST_ROOM * self.radii.to(a))

    def around(self, low: Tensor, high: Tensor) -> "HalfLines":
        scaled = HalfLines(self.low, self.high)
        reach = self._distance(low).maximum(self._distance(high)) / 2
        # Actions that all sit on their bound say nothing of their size.
        scaled.radii = torch.where(reach > 1e-5 * self.radii, reach, self.radii)
        scaled.potential_scale = scaled.radii
        return scaled

    def _distance(self, a: Tensor) -> Tensor:
        return self.inwards.to(a) * (a - self.edge.to(a))
