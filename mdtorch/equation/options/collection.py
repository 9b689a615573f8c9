"""All of a problem's options, as the critics, the grids, the paths and the verdict use them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mdtorch.domains.chart import Chart
from mdtorch.equation.linear import LinearEquation, Transitions
from mdtorch.equation.options.base import NEVER, Instant, Option, Waiting
from mdtorch.equation.options.dated import Dates
from mdtorch.equation.options.impulse import Impulse
from mdtorch.equation.options.kinks import contact_near
from mdtorch.equation.options.push import Pushes
from mdtorch.equation.options.stop import AdversaryStop, Stop
from mdtorch.equation.value import ValueModel
from mdtorch.problem import Problem
from mdtorch.problem.constraint import Constraint
from mdtorch.support import ValueFunction

# κ over the problem's own rate. It is large because V is more accurate than its residual.
GAP_RATE = 30.0
KINK_TIME = 1e-3  # Of the problem's own. What noise covers in so long lies beside a kink.
ON_A_KINK = 0.03  # Of that distance.
ON_A_SIDE = 1e-9  # In radii: the depth within which a node lies on a side.


@dataclass(frozen=True)
class Options:
    """False if none is open between dates. A table (n, ways) has the `instants`, then the pushes.

    Attributes:
        chart: no option leads out of its box.
        own_rate: one over the time in which the problem's state changes.
        approach_rate: that of the state constraints, or None if no action can break one.
        kinked: the signs of the players who may stop on a kink of their cost.
        sign: that of the one player whose options these are, or None if they are everybody's.
    """

    problem: Problem
    chart: Chart
    own_rate: float
    approach_rate: float | None = None
    kinked: Sequence[float] = ()
    sign: float | None = None

    @cached_property
    def stop(self) -> Stop | None:
        is_open = self.problem.stoppable and self._are_the_controllers
        return Stop(self.problem, self.chart) if is_open else None

    @cached_property
    def adversary_stop(self) -> Stop | None:
        is_open = self.problem.adversary_may_stop and self.sign != Stop.sign
        return AdversaryStop(self.problem, self.chart) if is_open else None

    @cached_property
    def stops(self) -> list[Stop]:
        return [stop for stop in (self.stop, self.adversary_stop) if stop]

    @cached_property
    def kinked_stops(self) -> list[Stop]:
        return [stop for stop in self.stops if stop.sign in self.kinked]

    @cached_property
    def impulses(self) -> list[Impulse]:
        given = self.problem.impulses if self._are_the_controllers else []
        return [Impulse(self.problem, self.chart, impulse) for impulse in given]

    @cached_property
    def instants(self) -> list[Instant]:
        return [one for one in (self.stop, *self.impulses, self.adversary_stop) if one]

    @cached_property
    def pushes(self) -> Pushes:
        return Pushes(self.problem, self.chart)

    @cached_property
    def dates(self) -> Dates:
        return Dates(self.problem, self.chart)

    @cached_property
    def all(self) -> list[Option]:
        return [*self.instants, self.pushes] if self._has_pushes else [*self.instants]

    @cached_property
    def by_player(self) -> list["Options"]:
        """Those of the controller and then those of the adversary, as far as each has any.

        The adversary has the last word: V solves max(min(residual, κ · gap), κ · its gap) = 0.
        """
        each = (replace(self, sign=sign) for sign in (Stop.sign, AdversaryStop.sign))
        return list(filter(None, each))

    def __bool__(self) -> bool:
        return bool(self.all)

    @property
    def rate(self) -> float:
        """κ in min(residual, κ · gap) = 0."""
        return GAP_RATE * self.own_rate

    @property
    def kink_width(self) -> float:
        """How far the states beside a kink reach, in the noise of a unit of time."""
        return (KINK_TIME / self.own_rate) ** 0.5

    @property
    def instant_ways(self) -> int:
        """The number of columns that come before the pushes'."""
        return sum(map(len, self.instants))

    @property
    def by_way(self) -> list[Option]:
        """The option of each column."""
        return [one for one in self.all for _ in range(len(one))]

    @property
    def ends_the_path(self) -> Tensor:
        """Whether each way is a stop, (ways,)."""
        return torch.tensor([one.ends_the_path for one in self.by_way], dtype=torch.bool)

    @property
    def signs(self) -> Tensor:
        """That of each way's player, (ways,)."""
        return torch.tensor([one.sign for one in self.by_way])

    @property
    def move_the_state(self) -> bool:
        """Whether a path goes on after any of them."""
        return not all(option.ends_the_path for option in self.all)

    def any_is_open(self, x: Tensor) -> Tensor:
        """Whether one may be able to act at each state, as far as that shows without V."""
        if self.instants:
            return torch.ones_like(x[:, 0], dtype=torch.bool)
        return self.pushes.are_open(x).any(1)

    def must_stop(self, t: Tensor, x: Tensor) -> Tensor:
        """Whether no action keeps the state constraints, so that a stop is all that is left.

        That can be so only in a corner, as where a rocket at rest has no fuel to hover with.
        """
        if not (self.stop and self.approach_rate and len(self.problem.domain.constraints.axes) > 1):
            return torch.zeros_like(t, dtype=torch.bool)
        return Constraint(self.problem, t, x, self.approach_rate).is_dead_end()

    def advantages(self, waiting: Waiting, v: ValueModel) -> Tensor:
        """How much each way is better than waiting for its player, (n, ways)."""
        columns = [option.advantages(waiting, v, self.rate) for option in self.all]
        table = _finite(torch.cat(columns, 1))
        return self._with_one_player_acting(table, waiting, v) if len(self.by_player) > 1 else table

    def with_stops_on_kinks(self, t: Tensor, x: Tensor, v: ValueModel, table: Tensor) -> Tensor:
        """A `table` of advantages, in which a state on a kink stops if that pays."""
        for stop in self.kinked_stops:
            contact = contact_near(stop, v, t, x, self.kink_width, self.kink_width)
            stops = contact.pays & (contact.distance.abs() < ON_A_KINK * self.kink_width)
            is_its_column = (self.ends_the_path & (self.signs == stop.sign)).to(x.device)
            table = torch.where(stops[:, None], torch.where(is_its_column, 1.0, NEVER), table)
        return table

    def advantages_of_pushes(self, waiting: Waiting, v: ValueModel) -> Tensor:
        """The last columns of the `advantages`, without the work of the others."""
        return _finite(self.pushes.advantages(waiting, v, self.rate))

    def transitions(self, t: Tensor, x: Tensor, value: ValueFunction) -> Transitions:
        """The instants, each as it is best taken under this V."""
        return Transitions.join([option.transitions(t, x, value) for option in self.instants])

    def gaps(
        self, t: Tensor, x: Tensor, v: ValueModel, instants: Transitions | None = None
    ) -> Tensor:
        """What each way costs its player beyond V, (n, ways), and infinity where it is not open.

        The `instants` may be given, from `transitions` under another V.
        """
        if instants is None:
            instants = self.transitions(t, x, v._value_at)
        columns = [x[:, :0]]
        if instants:
            columns.append(instants.gaps(v._value_at, t, x).T)
        if self._has_pushes:
            columns.append(self.pushes.gaps(t, x, v._gradient_at(t, x)))
        return torch.cat(columns, 1) * self.signs.to(x)

    def gap_equation(
        self, t: Tensor, x: Tensor, instants: Transitions, which: Tensor
    ) -> LinearEquation:
        """The equation whose residual is the gap of one way at each point, by its column.

        Acting takes no time, so its generator is the derivative along its drift alone.
        """
        is_push = which >= self.instant_ways
        equation = LinearEquation()
        if instants:
            chosen = instants.pick(which.clamp(max=self.instant_ways - 1)).scaled(~is_push)
            chosen = replace(chosen, costs=chosen.costs.where(chosen.rates > 0, 0))
            equation += LinearEquation(transitions=chosen)
        if self._has_pushes:
            push = self.pushes.gap_equation(t, x, (which - self.instant_ways).clamp(min=0))
            drift = push.drift * is_push[:, None]
            equation += LinearEquation(drift=drift, source=push.source * is_push)
        return equation

    def on_a_grid(self, t: Tensor, x: Tensor, value: ValueFunction, cells: Tensor) -> Transitions:
        """Every way as a transition, from nodes that have `cells` (n, 2, d) below and above."""
        parts = [self.transitions(t, x, value)]
        if self._has_pushes:
            parts.append(self.pushes.across_cells(t, x, cells))
        return Transitions.join(parts)

    def gaps_on_a_grid(
        self, t: Tensor, x: Tensor, ways: Transitions, value: ValueFunction, here: Tensor
    ) -> Tensor:
        """What each of a grid's `ways` costs its player beyond V, (ways, n)."""
        return self.signs.to(x)[:, None] * ways.gaps(value, t, x, here)

    def forced(self, t: Tensor, x: Tensor, ways: Transitions, gaps: Tensor) -> Tensor:
        """Whether a node has to take each of a grid's `ways`, (ways, n)."""
        forced = self._off_a_guarded_side(x, ways, gaps)
        if self.stop:
            forced[0] |= self.must_stop(t, x) & ~forced.any(0)
        return forced

    def _with_one_player_acting(self, table: Tensor, waiting: Waiting, v: ValueModel) -> Tensor:
        """The advantages, with `NEVER` for the player whose obstacle is further from V.

        The true V meets one player's obstacle at a time, while a residual's errors can be large.
        """
        gaps = self.gaps(waiting.t, waiting.x, v).to(table)
        is_opposed = self.signs.to(table) < 0
        own_gap = gaps.masked_fill(is_opposed, torch.inf).amin(1, keepdim=True)
        opposed_gap = gaps.masked_fill(~is_opposed, torch.inf).amin(1, keepdim=True)
        # If V is on the adversary's obstacle while a move would pay, its stop comes first.
        forestalls = own_gap < -opposed_gap.abs()
        table = torch.where(forestalls & is_opposed, -own_gap, table)
        adversary_has_the_turn = forestalls | (opposed_gap < own_gap)
        has_the_turn = torch.where(adversary_has_the_turn, is_opposed, ~is_opposed)
        return torch.where(has_the_turn, table, NEVER)

    @property
    def _are_the_controllers(self) -> bool:
        return self.sign != AdversaryStop.sign

    @property
    def _has_pushes(self) -> bool:
        return bool(self.pushes) and self._are_the_controllers

    def _off_a_guarded_side(self, x: Tensor, ways: Transitions, gaps: Tensor) -> Tensor:
        """Whether each way is the best off a guarded side that its node is on."""
        sides = self.problem.pushed_faces
        if not len(sides.axes):
            return torch.zeros_like(ways.ends)
        count, n = gaps.shape
        depths = sides.depths(x)
        depths_after = sides.depths(ways.targets.flatten(0, 1)).view(count, n, len(sides.axes))
        is_on_the_side = depths <= ON_A_SIDE * self.problem.domain.radii[sides.axes]
        leads_off_it = (depths_after > depths) | ways.ends[..., None]
        serves = (is_on_the_side & leads_off_it).any(2) & (gaps < torch.inf)
        serves &= self.signs[:, None] > 0
        best = gaps.where(serves, torch.inf).argmin(0)
        return serves & (torch.arange(count)[:, None] == best)


def _finite(advantages: Tensor) -> Tensor:
    """The same, with `NEVER` for NaN and −∞."""
    return torch.where(advantages > NEVER, advantages, NEVER)
