"""The minimum along coordinates in each of which H's slope is affine in a power."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mdtorch.actions import ActionSet
from mdtorch.equation.exact.structure import FARTHEST, Power

PROBES = 0.1, 0.9  # As shares of the typical range on one side of the origin.
ROUNDING = 1e-4  # Of a term's slope: a constant part that is smaller is the error of the fit.
# How near a pole an action may be, in radii and in the size of the origin. Float32 can hold that.
CLEARANCE = 1e-12
ORIGIN_CLEARANCE = 1e-6
NEARLY_A_LOGARITHM = 1e-6  # This power, over itself, stands in for the logarithm.


class Powers:
    """Some coordinates with ∂H/∂u = L + K·uᵏ, where u is the distance from the origin in radii.

    Arrays are (sides, coordinates). There are two sides if any origin lies inside the set, and a
    coordinate that has one side then repeats it.

    Attributes:
        directions: +1 or −1, from the origin to each side.
        least, most: the range of u.
        distances: the u of the two probes, (sides, 2, coordinates).
    """

    def __init__(self, actions: ActionSet, powers: Sequence[Power]) -> None:
        self.axes = torch.tensor([power.axis for power in powers])
        self.origins = torch.tensor([power.origin for power in powers], dtype=torch.float64)
        self.exponents = torch.tensor([power.exponent for power in powers], dtype=torch.float64)
        self.radii = actions.radii[self.axes]

        def from_the_origin(box: tuple[Tensor, Tensor]) -> Tensor:
            return (torch.stack(box)[:, self.axes] - self.origins) / self.radii

        bounds = from_the_origin(actions.bounding_box())
        has_above = bounds[1] > 0
        has_below = bounds[0] < 0
        directions = torch.stack([2.0 * has_above - 1, 1 - 2.0 * has_below]).double()
        self.directions = directions if (has_above & has_below).any() else directions[:1]

        least, most = (self.directions[:, None] * bounds).aminmax(dim=1)
        clearance = CLEARANCE + ORIGIN_CLEARANCE * self.origins.abs() / self.radii
        self.least = least.maximum(clearance * (self.exponents < 0))
        self.most = most.minimum(self.least + FARTHEST)
        reach = self.most.minimum(self.least + 2)
        self.distances = torch.stack([self.least.lerp(reach, share) for share in PROBES], 1)

    @property
    def probes(self) -> Tensor:
        """The coordinates' values at the probes, (2 · sides, coordinates)."""
        return self.action(self.distances).flatten(0, 1)

    def action(self, distances: Tensor) -> Tensor:
        """The coordinates at some distances (sides, k, coordinates) from their origins."""
        return self.origins + (self.radii * self.directions)[:, None] * distances

    def fit(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """L and K, (terms, sides, coordinates, n), from each term's slopes in a at the probes.

        The points come last from here on, since torch is slow along a short last axis.
        """
        slopes = slopes.permute(0, 2, 3, 1).contiguous().double().unflatten(1, (-1, 2))
        near, far = (slopes * self.directions[:, None, :, None].to(slopes)).unbind(2)
        of_near, of_far = (self.distances**self.exponents)[..., None].to(slopes).unbind(1)
        factor = (far - near) / (of_far - of_near)
        level = near - factor * of_near
        return torch.where(level.abs() < ROUNDING * near.abs().minimum(far.abs()), 0, level), factor

    def minimum(self, slopes: Tensor) -> Tensor:
        """The lowest (n, coordinates) of the slope's root and the two ends, on each side."""
        level, factor = (part.sum(0) for part in self.fit(slopes))
        exponents = self.exponents[:, None].to(level)
        orders = exponents + 1
        orders = torch.where(orders.abs() < NEARLY_A_LOGARITHM, NEARLY_A_LOGARITHM, orders)

        def height(u: Tensor) -> Tensor:
            return level * u + factor * (u**orders / orders)

        least = self.least[..., None].to(level)
        most = self.most[..., None].to(level)
        ratio = -level / factor
        best = torch.where(ratio > 0, ratio ** (1 / exponents), least).clamp(least, most)
        lowest = height(best)
        for end in least, most:
            at_the_end = height(end)
            best = torch.where(at_the_end < lowest, end, best)
            lowest = torch.where(at_the_end < lowest, at_the_end, lowest)

        offsets = best * self.directions[..., None].to(best)
        offset = torch.where(lowest[-1] < lowest[0], offsets[-1], offsets[0])
        return self.origins.to(offset) + self.radii.to(offset) * offset.T
