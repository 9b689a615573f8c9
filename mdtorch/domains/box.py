from typing import Any

import torch
from torch import Tensor

from mdtorch.domains.base import Domain
from mdtorch.support import checks
from mdtorch.support.randomness import uniform


class Box(Domain):
    """The states with low < x < high. Each axis has one wall, which serves both of its faces."""

    def __init__(self, low: Any, high: Any) -> None:
        super().__init__(*checks.bounds(low, high))

    def walls(self, x: Tensor) -> Tensor:
        return 1 - self.to_unit(x).square()

    def wall_derivatives(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        radii = self.radii.to(x)
        traces = -sigma.square().sum(2) / radii.square()
        return torch.diag_embed(-2 * self.to_unit(x) / radii), traces.expand_as(x)

    def clip(self, x: Tensor) -> Tensor:
        return x.clamp((self.centre - self.radii).to(x), (self.centre + self.radii).to(x))

    def sample(self, n: int) -> Tensor:
        return self.centre + self.radii * (2 * uniform(n, self.dim) - 1)

    def nearest_boundary(self, x: Tensor) -> Tensor:
        unit = self.to_unit(x)
        nearest = unit.abs() == unit.abs().amax(-1, keepdim=True)
        face = self.centre.to(x) + self.radii.to(x).copysign(unit)
        return torch.where(nearest, face, self.clip(x))
