from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import round as unit
from mdtorch.actions.base import ActionSet, Choice
from mdtorch.support import checks


class Box(ActionSet):
    """The actions with low ≤ a ≤ high, under the barrier ψ(a) = −Σ log((a − low)(high − a))."""

    def __init__(self, low: Any, high: Any) -> None:
        centre, radii = checks.bounds(low, high)
        super().__init__(radii)
        self.centre = centre
        self.low, self.high = checks.array("low", low, "p"), checks.array("high", high, "p")
        self._offset = 2 * float(radii.log().sum())
        # Bounds such as 0.1 round outwards in float32, so each precision has its own.
        self._limits = {
            dtype: (
                _round_towards(self.low, centre, dtype),
                _round_towards(self.high, centre, dtype),
            )
            for dtype in (torch.float32, torch.float64)
        }

    def forward(self, z: Tensor) -> Tensor:
        radii = self.radii.to(z)
        return self.project(self.centre.to(z) + radii * unit.mirror((radii * z)[..., None])[..., 0])

    def potential(self, a: Tensor) -> Tensor:
        return unit.potential(self._to_unit(a)).sum(-1) - self._offset

    def potential_of(self, choice: Choice) -> Tensor:
        z = self.radii.to(choice.dual) * choice.dual
        return unit.potential_from_dual(z[..., None]).sum(-1) - self._offset

    def dual(self, a: Tensor) -> Tensor:
        return unit.dual(self._to_unit(a))[..., 0] / self.radii.to(a)

    def contains(self, a: Tensor) -> Tensor:
        return ((self.low.to(a.device) <= a) & (a <= self.high.to(a.device))).all(-1)

    def resolve(self, y: Tensor, stiffness: Tensor) -> Choice:
        radii = self.radii.to(y)
        centred = radii * (y - stiffness * self.centre.to(y))
        z = unit.resolve(centred[..., None], (radii.square() * stiffness)[..., None])
        return self.choose(z[..., 0] / radii)

    def project(self, a: Tensor) -> Tensor:
        low, high = self._limits[a.dtype]
        return a.clamp(low.to(a), high.to(a))

    def _to_unit(self, a: Tensor) -> Tensor:
        return ((a - self.centre.to(a)) / self.radii.to(a))[..., None]


def _round_towards(bound: Tensor, centre: Tensor, dtype: torch.dtype) -> Tensor:
    rounded = bound.to(dtype)
    outwards = (rounded - bound) * (bound - centre) > 0
    return torch.where(outwards, torch.nextafter(rounded, centre.to(dtype)), rounded)
