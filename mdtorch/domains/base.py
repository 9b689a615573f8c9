from abc import ABC, abstractmethod

import torch
from torch import Tensor

from mdtorch.support.calculus import with_curvature
from mdtorch.support.randomness import uniform


class Domain(ABC):
    """An open region: the points where every one of its `walls` is positive.

    `centre` and `radii` describe its bounding box or, along an unbounded axis, the window of it
    that matters. Samples lie in that box, and are float64, on the CPU.
    """

    bounded = has_walls = True

    def __init__(self, centre: Tensor, radii: Tensor) -> None:
        self.centre, self.radii, self.dim = centre, radii, len(centre)

    @abstractmethod
    def walls(self, x: Tensor) -> Tensor:
        """Shape (n, k): each is zero on its part of the boundary and peaks at about 1 inside."""

    @abstractmethod
    def nearest_boundary(self, x: Tensor) -> Tensor:
        """The closest boundary points, for points on either side."""

    @abstractmethod
    def sample(self, n: int) -> Tensor:
        """Uniform points."""

    def limits(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest value of each coordinate."""
        return self.centre - self.radii, self.centre + self.radii

    def around(self, low: Tensor, high: Tensor) -> "Domain":
        """The same region, with its window on this box."""
        return self

    def boundary_from(self, x: Tensor) -> Tensor:
        """A boundary point for each inner point, joined to it by a segment that lies inside."""
        return self.nearest_boundary(x)

    def clip(self, x: Tensor) -> Tensor:
        """Move the points that are outside onto the boundary."""
        return torch.where((self.walls(x) < 0).any(-1, keepdim=True), self.nearest_boundary(x), x)

    def sample_all_depths(self, n: int) -> Tensor:
        """Points that also cover the middle, which uniform ones miss in high dimension."""
        middle = self.centre + uniform(n, 1) * (self.boundary_from(self.sample(n)) - self.centre)
        return torch.where(self.contains(middle)[:, None], middle, self.sample(n))

    def contains(self, x: Tensor) -> Tensor:
        return (self.walls(x) > 0).all(-1)

    def to_unit(self, x: Tensor) -> Tensor:
        """Coordinates in which the bounding box is [-1, 1]ᵈ."""
        return (x - self.centre.to(x)) / self.radii.to(x)

    def wall_derivatives(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The walls' gradients (n, k, d) and their ½Tr(σσᵀ∇²) (n, k)."""
        parts = [
            with_curvature(lambda y, k=k: self.walls(y)[:, k], x, sigma)  # type: ignore[misc]
            for k in range(self.walls(x[:1]).shape[1])
        ]
        _, gradients, traces = zip(*parts, strict=True)
        return torch.stack(gradients, 1), torch.stack(traces, 1)

    def crossing(self, inside: Tensor, outside: Tensor) -> Tensor:
        """The fraction of each segment that lies before the boundary, by bisection."""
        fraction = inside.new_zeros(len(inside))
        for halving in range(1, 41):
            trial = fraction + 0.5**halving
            within = self.contains(torch.lerp(inside, outside, trial[:, None]))
            fraction = torch.where(within, trial, fraction)
        return fraction + 0.5**40
