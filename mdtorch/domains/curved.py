"""What regions with a curved boundary share, and the ball."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from mdtorch.domains.base import Domain, no_wall
from mdtorch.support import checks, directions, dot, uniform, value_and_gradient

ROUNDING = 1e-5  # of the outline, within which a state is on a reflecting boundary


class Curved(Domain):
    """A region whose whole boundary does one thing: it stops paths, or it reflects them."""

    def __init__(self, centre: Tensor, radii: Tensor, boundary: str) -> None:
        super().__init__(centre, radii)
        self.kinds = frozenset([checks.option("boundary", boundary, ("exit", "reflect"))])
        self.absorbs = not self.reflects

    @abstractmethod
    def outline(self, x: Tensor) -> Tensor: ...

    def curved_levels(self, x: Tensor) -> list[Tensor]:
        return [self.outline(x)]

    def walls(self, x: Tensor) -> Tensor:
        return self.outline(x) if self.absorbs else no_wall(x)

    def contains(self, x: Tensor) -> Tensor:
        return (self.outline(x) > -ROUNDING * self.reflects).all(-1)

    def fold(self, x: Tensor) -> Tensor:
        if self.absorbs or not (outside := ~self.contains(x)).any():
            return x
        return x.index_put((outside,), self.clip(2 * self.clip(x[outside]) - x[outside]))

    def reflecting_points(self, x: Tensor) -> tuple[Tensor, Tensor]:
        edge = self.boundary_from(x.double().cpu())
        return edge.to(x), self.normals(edge).to(x)

    def normals(self, edge: Tensor) -> Tensor:
        """Unit vectors that point in."""
        gradient = value_and_gradient(lambda x: self.outline(x).amin(1), edge)[1]
        return torch.nn.functional.normalize(gradient, dim=1)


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
