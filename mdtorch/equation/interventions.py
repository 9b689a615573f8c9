"""The obstacles: V is no more than the cost of stopping, of any impulse and of any push.

A gap is what one of these costs beyond V. They come in that order, with a column for each.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mdtorch.actions.search import pattern_search
from mdtorch.domains.chart import Chart
from mdtorch.equation.jumps import Transitions, landed
from mdtorch.equation.value import ValueModel
from mdtorch.problem import Problem
from mdtorch.problem.interventions import CheckedImpulse
from mdtorch.support import ValueFunction, dot, loops

URGENCY = 30.0  # κ over the problem's own rate
LENGTH = 0.2  # of a push, in radii of the truncated domain


@dataclass(frozen=True)
class Interventions:
    """None leads out of the `chart`'s box, beyond which V is not known."""

    problem: Problem
    chart: Chart
    own_rate: float

    @property
    def rate(self) -> float:
        """κ in min(residual, κ · gap) = 0, whose solution is the same for every κ."""
        return URGENCY * self.own_rate

    def gaps(self, t: Tensor, x: Tensor, v: ValueModel) -> Tensor:
        """(n, options), and infinite for one that is not open. A push's is over its `lengths`."""
        return self.gaps_given(self.instant(t, x, v._value_at), t, x, v)

    def gaps_given(
        self, instant: Transitions | None, t: Tensor, x: Tensor, v: ValueModel
    ) -> Tensor:
        """The same, with the `instant` ones at sizes that are already chosen."""
        columns = [gaps_of(instant, v._value_at, t, x).T] if instant else []
        if self.problem.pushes:
            columns.append(self.push_gaps(t, x, v._gradient_at(t, x)))
        return torch.cat(columns, 1)

    def instant(self, t: Tensor, x: Tensor, value: ValueFunction) -> Transitions | None:
        """Stopping and the impulses, at a rate of 1 where they are open."""
        problem, ones, found = self.problem, torch.ones_like(t)[None], []
        if problem.stoppable:
            found.append(Transitions(ones, x[None], problem.stop_cost(t, x)[None], ones > 0))
        if problem.impulses:
            found.append(self.impulses(t, x, value))
        return Transitions.join(found) if found else None

    def impulses(self, t: Tensor, x: Tensor, value: ValueFunction) -> Transitions:
        """Each at its best size."""

        def best(impulse: CheckedImpulse, box: Tensor) -> Transitions:
            def costs(z: Tensor) -> Tensor:
                return gaps_of(self.at_sizes(impulse, t, x, z), value, t, x, here=0 * t)

            alone = not impulse.has_sizes
            z = x.new_zeros(1, 1) if alone else pattern_search(impulse.sizes, costs, box.to(x))
            return self.at_sizes(impulse, t, x, z[None])

        return Transitions.join(list(map(best, self.problem.impulses, self._sizes)))

    def at_sizes(self, impulse: CheckedImpulse, t: Tensor, x: Tensor, z: Tensor) -> Transitions:
        """An impulse at k sizes for each state, (k, n or 1, p)."""
        k = z.shape[0]
        at = t.repeat(k), x.repeat(k, 1), z.expand(-1, x.shape[0], -1).flatten(0, 1)
        return self._open(landed(self.problem, *at[:2], impulse.to(*at), impulse.cost(*at), k), x)

    def push_gaps(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        problem, lengths, ways = self.problem, self.lengths(x), self.problem.pushes.directions.to(x)
        gaps = (problem.pushes.prices(t, x) / problem.unit + gradient.to(x) @ ways.T) * lengths
        return torch.where(self.has_room(x), gaps, torch.inf)

    def is_open(self, x: Tensor) -> Tensor:
        """Whether any of them may be, (n,). It takes no V."""
        if self.problem.stoppable or self.problem.impulses:
            return torch.ones_like(x[:, 0], dtype=torch.bool)
        return self.has_room(x).any(1)

    def has_room(self, x: Tensor) -> Tensor:
        """Whether each push is open, (n, k). At a side, one that points out is not.

        Otherwise a V that is linear along it, and low enough, would solve the equation.
        """
        domain, ways = self.problem.domain, self.problem.pushes.directions.to(x)
        steps = self.lengths(x).T[..., None] * ways[:, None]
        inside = (domain.outline((x + 1e-3 * steps).flatten(0, 1)) >= 0).all(1)
        ahead = domain.clip((x + steps / 8).flatten(0, 1)).view(steps.shape)
        return (inside.view(steps.shape[:2]) & self.reaches(x, ahead)).T

    def reaches(self, x: Tensor, targets: Tensor) -> Tensor:
        """Whether targets (k, n, d) are in the chart's box, or no further from it than x is."""
        unit = self.chart.to_unit(targets.flatten(0, 1)).view(targets.shape)
        return (unit.abs() <= self.chart.to_unit(x).abs().clamp(min=1) + 1e-6).all(2)

    def lengths(self, x: Tensor) -> Tensor:
        """The amount (n, k) of each push that has the same length in the chart."""
        steps = self.problem.pushes.directions.to(x) / self.chart.lengths(x)[:, None]
        return LENGTH * dot(steps, steps).rsqrt().expand(x.shape[0], -1)

    def as_jumps(self, t: Tensor, x: Tensor, value: ValueFunction, cells: Tensor) -> Transitions:
        """All of them, for a scheme whose nodes have `cells` (n, 2, d) below and above them.

        A push crosses one cell, at the rate that takes it over its length in a unit of time.
        """
        problem, found = self.problem, self.instant(t, x, value)
        if not (pushes := problem.pushes):
            assert found is not None
            return found
        ways, k = pushes.directions[:, None], len(pushes)
        across = ways.abs() / torch.where(ways < 0, cells[:, 0], cells[:, 1]).clamp(min=1e-300)
        amounts = (1 + 1e-9) / across.amax(2)
        moves, origins = (amounts[..., None] * ways).flatten(0, 1), x.repeat(k, 1)
        inside = problem.domain.clip(to := origins + moves)  # rounding must not pass a side
        to = torch.where((inside - to).abs() <= 1e-6 * moves.abs(), inside, to)
        costs = (pushes.prices(t, x).T * amounts).flatten()
        steps = self._open(landed(problem, t.repeat(k), origins, to, costs, k), x)
        steps = steps.scaled(self.lengths(x).T / amounts)
        return Transitions.join([found, steps]) if found else steps

    def forced(self, x: Tensor, options: Transitions, gaps: Tensor) -> Tensor:
        """Whether each of the `options` is the best way off a guarded side that its node is on."""
        faces, (k, n) = self.problem.pushed_faces, gaps.shape
        if not len(faces.axes):
            return torch.zeros_like(options.exits)
        on = faces.depths(x) <= 1e-9 * self.problem.domain.radii[faces.axes]
        after = faces.depths(options.targets.flatten(0, 1)).view(k, n, len(faces.axes))
        inwards = (after > faces.depths(x)) | options.exits[..., None]
        leaves = (on & inwards).any(2) & (gaps < torch.inf)
        return leaves & (torch.arange(k)[:, None] == gaps.where(leaves, torch.inf).argmin(0))

    def reflection(
        self, t: Tensor, x: Tensor, normal: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The move and the cost that bring a state in by a unit, at a side with this `normal`.

        That is the normal itself, for free, unless the side is one that the best push guards.
        """
        problem, ways = self.problem, self.problem.pushes.directions.to(x)
        inward, prices = normal @ ways.T, problem.pushes.prices(t, x) / problem.unit
        gaps = torch.where(inward > 0, (prices + gradient @ ways.T) / inward, torch.inf)
        best, guarded = gaps.argmin(1, True), (problem.pushed_faces.along(normal) > 0).any(1)
        amount = torch.where(guarded, 1 / inward.gather(1, best)[:, 0], 0)
        move = torch.where(guarded[:, None], amount[:, None] * ways[best[:, 0]], normal)
        return move, amount * prices.gather(1, best)[:, 0]

    @cached_property
    def _sizes(self) -> list[Tensor]:
        t, x, _ = self.problem.examples()
        return [impulse.useful_sizes(t, x, self.chart) for impulse in self.problem.impulses]

    def _open(self, moves: Transitions, x: Tensor) -> Transitions:
        within = self.reaches(x, moves.targets) | moves.exits
        return moves.scaled(within & (moves.targets != x).any(2) & moves.costs.isfinite())


def gaps_of(
    options: Transitions, value: ValueFunction, t: Tensor, x: Tensor, here: Tensor | None = None
) -> Tensor:
    """(k, n), and infinite for one that is not open."""
    only_ends = not loops.tracing() and options.exits.all()
    there = torch.zeros_like(options.rates) if only_ends else value(*options.landing(t, x)).to(x)
    changes = options.changes(value(t, x).to(x) if here is None else here, there)
    return torch.where(options.rates > 0, changes, torch.inf)
