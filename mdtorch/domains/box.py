import copy
import math
from typing import Any

import torch
from torch import Tensor

from mdtorch.domains.base import Domain
from mdtorch.support import checks
from mdtorch.support.randomness import uniform


class Box(Domain):
    """The states with low < x < high. An infinite side has no wall.

    An axis has at most one wall, which serves both of its faces.
    """

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = checks.bounds(low, high)
        faces = self.low.isfinite().int() + self.high.isfinite().int()
        self._closed, self._walled = faces == 2, faces.nonzero()[:, 0]
        self.bounded, self.has_walls = bool(self._closed.all()), bool(faces.any())
        self._inwards = torch.where(self.low.isfinite(), 1.0, -1.0).double()
        self._face = torch.where(self.low.isfinite(), self.low, self.high).nan_to_num(0, 0, 0)
        super().__init__(*self._window(self._face - 1, self._face + 1))

    def limits(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def around(self, low: Tensor, high: Tensor) -> "Box":
        if self.bounded:
            return self
        moved = copy.copy(self)
        moved.centre, moved.radii = self._window(low, high)
        return moved

    def walls(self, x: Tensor) -> Tensor:
        if not self.has_walls:
            return 1 + 0 * x[:, :1]  # one that is never met, so that callers need no second case
        if self.bounded:
            return 1 - self.to_unit(x).square()
        return self._profiles(x)[0][:, self._walled]

    def wall_derivatives(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        if not self.has_walls:
            return torch.zeros_like(x[:, None]), torch.zeros_like(x[:, :1])
        radii, (_, slopes, bends) = self.radii.to(x), self._profiles(x)
        traces = sigma.square().sum(2) * bends / radii.square()
        slopes = torch.diag_embed(slopes / radii)
        return (
            (slopes, traces) if self.bounded else (slopes[:, self._walled], traces[:, self._walled])
        )

    def clip(self, x: Tensor) -> Tensor:
        return x.clamp(self.low.to(x), self.high.to(x)) if self.has_walls else x

    def sample(self, n: int) -> Tensor:
        return self.centre + self.radii * (2 * uniform(n, self.dim) - 1)

    def sample_all_depths(self, n: int) -> Tensor:
        if self.bounded:
            return super().sample_all_depths(n)
        return torch.lerp(self.centre, self.sample(n), uniform(n, 1) ** (1 / min(self.dim, 2)))

    def nearest_boundary(self, x: Tensor) -> Tensor:
        """Without a wall there is no such point, and a state stays where it is."""
        if not self.has_walls:
            return x
        low, high = self.low.to(x), self.high.to(x)
        depth = (x - low).minimum(high - x) / self.radii.to(x)
        face = torch.where(x - low < high - x, low, high)
        return torch.where(depth == depth.amin(-1, keepdim=True), face, self.clip(x))

    def _window(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        low = torch.where(self._closed, self.low, low.maximum(self.low))
        high = torch.where(self._closed, self.high, high.minimum(self.high))
        return (low + high) / 2, (high - low) / 2

    def _profiles(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each axis's wall, with its slope and half its curvature in units of the radii."""
        unit = self.to_unit(x)
        between = 1 - unit.square(), -2 * unit, -torch.ones_like(unit)
        if self.bounded:
            return between
        inwards = self._inwards.to(x)
        rise = (inwards * (x - self._face.to(x)) / self.radii.to(x)).tanh()
        beyond = rise, inwards * (1 - rise.square()), rise * (rise.square() - 1)
        level, slope, bend = map(torch.where, [self._closed.to(x.device)] * 3, between, beyond)
        return level, slope, bend


class Space(Box):
    """All states in `dim` dimensions."""

    def __init__(self, dim: int) -> None:
        dim = checks.dimension("dim", dim)
        super().__init__([-math.inf] * dim, [math.inf] * dim)
