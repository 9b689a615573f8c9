"""The region in which a function of its user's is positive."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mdtorch.domains.box import Box
from mdtorch.domains.curved import Curved
from mdtorch.errors import InputError
from mdtorch.support import directions, dot, seeded, value_and_gradient
from mdtorch.support.checked_function import CheckedFunction

PROBES = 2**15
EXAMPLES = 509  # A prime, so that no table of the user's has as many rows by chance.
LEAST_SHARE = 1e-3  # Of the box. Sampling by rejection is too slow for a smaller region.
WIDENINGS = 12  # Of an open box that misses the region, each by a factor of 4.
# Newton's method finds a boundary within the box in so many rounds, none longer than so many radii.
ROUNDS = 8
LONGEST_MOVE = 0.25
# In open space the boundary may be far beyond the box, so more rounds follow, with longer moves.
OPEN_ROUNDS = 28


class LevelSet(Curved):
    """The states where your `function` is positive, which must lie within a box.

    Args:
        function: maps states (n, d) to (n,), or to (n, k) for a region with k separate walls,
            such as a room and an obstacle. Each has a gradient where it is zero.
        low, high: the corners of a box around the region. Unless it reflects, a side may be
            infinite, as in open space outside some obstacles.
        boundary: "exit" or "reflect".
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], low: Any, high: Any, boundary: str = "exit"
    ) -> None:
        box = Box(low, high)
        super().__init__(box.centre, box.radii, boundary)
        self.bounded = box.bounded
        if self.reflects and not self.bounded:
            raise InputError(
                "low, high: a LevelSet that reflects needs a finite box. Add a wall beyond where "
                "the paths go, and give a box around that"
            )
        with seeded(0):
            examples = box.sample(PROBES)[:EXAMPLES]
            self.function = CheckedFunction("function(x)", function, [examples], None)
            self.function.require_gradient([examples], 0)
        for _ in range(0 if self.bounded else WIDENINGS):
            if self._share_of(self._probe(box)[1]) >= LEAST_SHARE:
                break
            box = box.around(*box.chart.widened(4.0))
        self._measure(box)

    def limits(self) -> tuple[Tensor, Tensor]:
        return self.box.limits()

    def around(self, low: Tensor, high: Tensor) -> "LevelSet":
        if self.bounded:
            return self
        moved = copy.copy(self)
        moved._measure(self.box.around(low, high))
        return moved

    def cut_to(self, low: Tensor, high: Tensor) -> "LevelSet":
        """The part of it that lies in a finite box, whose sides become walls."""
        box = Box(low, high)
        return LevelSet(lambda x: torch.cat([self.outline(x), box.walls(x)], 1), low, high)

    def curved_levels(self, x: Tensor) -> list[Tensor]:
        return [self._levels(x)]

    def outline(self, x: Tensor) -> Tensor:
        return self._levels(x) / self.peaks.to(x)

    def sample(self, n: int) -> Tensor:
        found = torch.empty(0, self.dim, dtype=torch.float64)
        while len(found) < n:
            x = self.box.sample(min(int(1.2 * (n - len(found)) / self.share) + 16, 2**20))
            found = torch.cat([found, x[self.contains(x)]])
        return found[:n]

    def sample_all_depths(self, n: int) -> Tensor:
        return self.sample(n)

    def boundary_from(self, x: Tensor) -> Tensor:
        """Where a ray in a random direction first leaves. In open space most rays never do."""
        if not self.bounded:
            return self.nearest_boundary(x)
        step = directions(len(x), self.dim) * self.radii * (self.dim**0.5 / 16)
        last = x
        for _ in range(33):
            last = torch.where(self.contains(last + step)[:, None], last + step, last)
        return last + step * self.crossing(last, last + step)[:, None]

    def nearest_boundary(self, x: Tensor) -> Tensor:
        """The end of Newton's method on the lowest wall."""
        radii = self.radii.to(x)
        x = self.box.clip(x) + 1e-6 * radii  # A point of symmetry would have no gradient.
        for count in range(1, (ROUNDS if self.bounded else OPEN_ROUNDS) + 1):
            level, gradient = value_and_gradient(lambda x: self.outline(x).amin(1), x)
            gradient = gradient * radii
            move = gradient * (level / (dot(gradient, gradient) + 1e-20))[:, None]
            longest = LONGEST_MOVE * 2 ** max(count - ROUNDS, 0)
            x = x - radii * move * (longest * dot(move, move).rsqrt()).clamp(max=1)[:, None]
        return x

    def _levels(self, x: Tensor) -> Tensor:
        levels = self.function(x)
        return levels[:, None] if levels.ndim == 1 else levels

    @seeded(0)
    def _probe(self, box: Box) -> tuple[Tensor, Tensor]:
        """Uniform points of a box or of its truncation, and the function's levels there."""
        x = box.sample(PROBES)
        return x, self._levels(x)

    @staticmethod
    def _share_of(levels: Tensor) -> float:
        return float((levels > 0).all(1).double().mean())

    def _measure(self, box: Box) -> None:
        """Take this box for its own, and find the region's share of it and each wall's peak."""
        self.box = box
        self.centre, self.radii, self.chart = box.centre, box.radii, box.chart
        x, levels = self._probe(box)
        self.share = self._share_of(levels)
        if self.share < LEAST_SHARE:
            raise InputError(
                "function(x): expected it to be positive on part of the box; it is on "
                f"{self.share:.2%} of it. Check its sign (positive inside), or tighten low and high"
            )
        self.peaks = levels[(levels > 0).all(1)].amax(0)
        if box.absorbs:
            self._require_no_leak(box.nearest_boundary(x[:EXAMPLES]))

    def _require_no_leak(self, on_the_sides: Tensor) -> None:
        beyond = self.centre + 1.001 * (on_the_sides - self.centre)
        if (leaks := beyond[self.contains(beyond)]).numel():
            raise InputError(
                "low, high: expected a box around the region, but the function is positive at "
                f"{leaks[0].numpy().round(3)}. Widen the box, or add walls to the function"
            )
