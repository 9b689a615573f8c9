from abc import abstractmethod

import torch
from torch import Tensor

from mdtorch.domains.base import Domain, no_wall
from mdtorch.support import checks, value_and_gradient

ROUNDING = 1e-5  # of the outline, within which a state is on a reflecting boundary


class Curved(Domain):
    """A region whose whole boundary does one thing: it stops paths, or it reflects them."""

    def __init__(self, centre: Tensor, radii: Tensor, boundary: str) -> None:
        super().__init__(centre, radii)
        self.kinds = frozenset([checks.option("boundary", boundary, ("exit", "reflect"))])
        self.absorbs = not self.reflects

    @abstractmethod
    def outline(self, x: Tensor) -> Tensor: ...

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
