"""The minimum along coordinates in each of which H is a parabola."""

import torch
from torch import Tensor

from mdtorch.actions import ActionSet
from mdtorch.equation.exact.structure import FARTHEST

TINY = 1e-30
TILT = 1e-6  # Of a concave parabola, so that one which is symmetric still has a lower end.


class Parabolas:
    """All the coordinates of a set, taken as parabolas. Each has two `probes`, (2, p).

    Those are a radius apart, around the centre of the set.
    """

    def __init__(self, actions: ActionSet) -> None:
        self.centre = torch.lerp(*actions.typical_box(), 0.5)
        self.radii = actions.radii
        self.probes = torch.stack([self.centre - self.radii / 2, self.centre + self.radii / 2])

    def minimum(self, slopes: Tensor) -> Tensor:
        """The vertex (n, p), from H's slopes (n, 2, p). Cut to the bounds, it is the minimum.

        A line or a concave parabola has no vertex, and gets a far point on its lower side.
        """
        before, after = slopes.unbind(1)
        rise = after - before
        slope = (before + after) / 2 - TILT * rise.clamp(max=0)
        move = slope / rise.maximum(slope.abs() / FARTHEST + TINY)
        return self.centre.to(move) - self.radii.to(move) * move

    def slopes_at(self, slopes: Tensor, a: Tensor) -> Tensor:
        """What the slopes at the probes, (..., 2, p), imply for those at other actions."""
        before, after = slopes.unbind(-2)
        return before.lerp(after, (a - self.probes[0]) / self.radii)
