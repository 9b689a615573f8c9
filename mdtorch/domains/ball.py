from typing import Any

import torch
from torch import Tensor

from mdtorch.domains.curved import Curved
from mdtorch.support import checks, directions, dot, uniform


class Ball(Curved):
    """The states with |x − centre| < radius. Its `boundary` is "exit" or "reflect"."""

    def __init__(self, dim: int, radius: float, centre: Any = None, boundary: str = "exit") -> None:
        dim = checks.dimension("dim", dim)
        self.radius = checks.number("radius", radius, above=0)
        middle = checks.array("centre", torch.zeros(dim) if centre is None else centre, dim)
        super().__init__(middle, torch.full_like(middle, self.radius), boundary)

    def outline(self, x: Tensor) -> Tensor:
        unit = self.to_unit(x)
        return 1 - dot(unit, unit)[:, None]

    def wall_derivatives(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        if not self.absorbs:
            return torch.zeros_like(x[:, None]), torch.zeros_like(x[:, :1])
        trace = -sigma.square().sum((1, 2)) / self.radius**2
        return -2 * self.to_unit(x)[:, None] / self.radius, trace[:, None].expand(len(x), 1)

    def sample(self, n: int) -> Tensor:
        return self.centre + self.radius * uniform(n, 1) ** (1 / self.dim) * directions(n, self.dim)

    def nearest_boundary(self, x: Tensor) -> Tensor:
        unit = self.to_unit(x) + 1e-15  # so that the centre has a direction too
        return self.centre.to(x) + unit * (self.radius * dot(unit, unit).rsqrt())[:, None]
