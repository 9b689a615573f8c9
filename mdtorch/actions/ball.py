import math

import torch
from torch import Tensor

from mdtorch.actions import round as unit
from mdtorch.actions.base import ActionSet, Choice
from mdtorch.support import checks


class Ball(ActionSet):
    """The actions with |a| ≤ radius, under the barrier ψ(a) = −log(radius² − |a|²)."""

    def __init__(self, dim: int, radius: float) -> None:
        dim, radius = checks.dimension("dim", dim), checks.number("radius", radius, above=0)
        super().__init__(torch.full((dim,), radius, dtype=torch.float64))
        self.radius = radius

    def forward(self, z: Tensor) -> Tensor:
        return self.radius * unit.mirror(self.radius * z)

    def potential(self, a: Tensor) -> Tensor:
        return unit.potential(a / self.radius) - 2 * math.log(self.radius)

    def potential_of(self, choice: Choice) -> Tensor:
        return unit.potential_from_dual(self.radius * choice.dual) - 2 * math.log(self.radius)

    def dual(self, a: Tensor) -> Tensor:
        return unit.dual(a / self.radius) / self.radius

    def contains(self, a: Tensor) -> Tensor:
        return a.norm(dim=-1) <= self.radius

    def resolve(self, y: Tensor, stiffness: Tensor) -> Choice:
        return self.choose(unit.resolve(self.radius * y, self.radius**2 * stiffness) / self.radius)

    def project(self, a: Tensor) -> Tensor:
        reach = self.radius * (1 - 4 * torch.finfo(a.dtype).eps)
        return a * (reach / a.norm(dim=-1, keepdim=True).clamp(min=reach))
