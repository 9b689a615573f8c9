"""Singular control. A side of the domain that pushes keep the state from is *guarded*."""

from functools import cached_property

import torch
from torch import Tensor

from mdtorch.equation.linear import LinearEquation, Transitions
from mdtorch.equation.options.base import Option, Waiting, advantage
from mdtorch.equation.terms.jumps import landed
from mdtorch.equation.value import ValueModel
from mdtorch.support import dot

# A push has no size of its own, so its gap is taken over this many radii of the chart's box.
LENGTH = 0.2
# The shares of that length which have to stay in the domain, and in the box, for it to be open.
ROOM_IN_THE_DOMAIN = 1e-3
ROOM_IN_THE_BOX = 1 / 8
OVERSHOOT = 1e-9  # Of a cell, so that rounding cannot leave a push short of the next node.
SNAP = 1e-6  # Of a move: a target so little beyond a side is put on it.


class Pushes(Option):
    """Add a multiple of a direction d to the state. The gap is (price + d·∇V) times a length."""

    def __len__(self) -> int:
        return len(self.problem.pushes)

    def directions(self, like: Tensor) -> Tensor:
        """(k, d)."""
        return self.problem.pushes.directions.to(like)

    def prices(self, t: Tensor, x: Tensor) -> Tensor:
        """The normalised cost (n, k) of a unit of each."""
        return self.problem.pushes.prices(t, x) / self.problem.unit

    def lengths(self, x: Tensor) -> Tensor:
        """The amount (n, k) of each push that moves the state by `LENGTH` in the chart."""
        in_the_chart = self.directions(x) / self.chart.lengths(x)[:, None]
        return LENGTH * dot(in_the_chart, in_the_chart).rsqrt().expand(x.shape[0], -1)

    def gaps(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """(n, k), and infinite for a push that is not open."""
        if self._slides:
            slopes = dot(self._directions_at(x), gradient.to(x)).T
        else:  # This spares a table (k, n, d).
            slopes = gradient.to(x) @ self.directions(x).T
        by_unit = self.prices(t, x) + slopes
        return torch.where(self.are_open(x), by_unit * self.lengths(x), torch.inf)

    def advantages(self, waiting: Waiting, v: ValueModel, rate: float) -> Tensor:
        """A negative gap counts as 0, so that paths wait wherever waiting seems to pay.

        The verdict then sees whether it does.
        """
        gaps = self.gaps(waiting.t, waiting.x, waiting.gradient)
        return advantage(waiting.residual[:, None], gaps.clamp(min=0), rate)

    def gap_equation(self, t: Tensor, x: Tensor, which: Tensor) -> LinearEquation:
        """The equation whose residual is the gap of one push at each point, by its number."""
        length = self.lengths(x).gather(1, which[:, None])
        price = self.problem.pushes.prices(t, x).gather(1, which[:, None])
        cost = (length * price)[:, 0] / self.problem.unit
        directions = self._directions_at(x).expand(-1, len(x), -1)
        return LinearEquation(drift=length * directions[which, torch.arange(len(x))], source=cost)

    def are_open(self, x: Tensor) -> Tensor:
        """Whether each push is open, (n, k). One that could not move the state is not.

        Otherwise a V that is linear along it, and low enough, would solve the equation.
        """
        domain = self.problem.domain
        moves = self.lengths(x).T[..., None] * self._directions_at(x)
        nudged = (x + ROOM_IN_THE_DOMAIN * moves).flatten(0, 1)
        stays_in_the_domain = (domain.outline(nudged) >= 0).all(1).view(moves.shape[:2])
        ahead = domain.clip((x + ROOM_IN_THE_BOX * moves).flatten(0, 1)).view(moves.shape)
        return (stays_in_the_domain & self.reaches(x, ahead) & (moves != 0).any(2)).T

    def slid(self, targets: Tensor) -> Tensor:
        """Where pushes to these targets end, since they slide along a flat side that reflects."""
        if not self._slides:
            return targets
        low, high = self._reflecting_limits.to(targets)
        return targets.maximum(low).minimum(high)

    def _directions_at(self, x: Tensor) -> Tensor:
        """The directions (k, n or 1, d), without any part that a side here would reflect."""
        directions = self.directions(x)[:, None]
        if not self._slides:
            return directions
        nudged = x + ROOM_IN_THE_DOMAIN * self.lengths(x).T[..., None] * directions
        return directions * (self.slid(nudged) == nudged)

    @cached_property
    def _reflecting_limits(self) -> Tensor:
        """A low and a high row, which are infinite but for flat sides that reflect for free."""
        domain = self.problem.domain
        is_free = domain.sides_of("reflect") & ~self.problem.pushed_faces.sides(domain.dim)
        unbounded = torch.tensor([[-torch.inf], [torch.inf]])
        return torch.where(is_free, torch.stack(domain.limits()), unbounded)

    @cached_property
    def _slides(self) -> bool:
        """Whether some push meets such a side at a slant."""
        directions = self.problem.pushes.directions
        points_out = torch.stack([directions < 0, directions > 0], 1)
        meets_a_side = (points_out & self._reflecting_limits.isfinite()).any((1, 2))
        return bool((meets_a_side & (directions.count_nonzero(1) > 1)).any())

    def across_cells(self, t: Tensor, x: Tensor, cells: Tensor) -> Transitions:
        """The pushes on a grid, whose nodes have `cells` (n, 2, d) below and above them.

        Each crosses one cell, at the rate that takes it over its length in a unit of time.
        """
        problem = self.problem
        directions = problem.pushes.directions[:, None]
        cells_ahead = torch.where(directions < 0, cells[:, 0], cells[:, 1]).clamp(min=1e-300)
        amounts = (1 + OVERSHOOT) / (directions.abs() / cells_ahead).amax(2)

        origins = x.repeat(len(self), 1)
        moves = (amounts[..., None] * directions).flatten(0, 1)
        targets = origins + moves
        inside = problem.domain.clip(targets)
        targets = torch.where((inside - targets).abs() <= SNAP * moves.abs(), inside, targets)

        costs = (problem.pushes.prices(t, x).T * amounts).flatten()
        crossings = landed(problem, t.repeat(len(self)), origins, targets, costs, len(self))
        return self._only_open(crossings, x).scaled(self.lengths(x).T / amounts)

    @property
    def guarded_axes(self) -> list[int]:
        """The axes that have a guarded side."""
        return self.problem.pushed_faces.axes.unique().tolist()

    def reflection(
        self, t: Tensor, x: Tensor, normal: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The move and the cost that bring a state in by a unit, at a side with this `normal`.

        At a guarded side that is the push with the least gap. Elsewhere it is the normal itself,
        for free.
        """
        directions = self.directions(x)
        prices = self.prices(t, x)
        inward = normal @ directions.T
        gaps = torch.where(inward > 0, (prices + gradient @ directions.T) / inward, torch.inf)
        best = gaps.argmin(1, keepdim=True)

        is_guarded = (self.problem.pushed_faces.along(normal) > 0).any(1)
        amount = torch.where(is_guarded, 1 / inward.gather(1, best)[:, 0], 0)
        move = torch.where(is_guarded[:, None], amount[:, None] * directions[best[:, 0]], normal)
        return move, amount * prices.gather(1, best)[:, 0]
