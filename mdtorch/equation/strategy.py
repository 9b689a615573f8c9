"""The part of a policy that stops or intervenes: whether to act, and where that leads."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation.options import Instant, Options
from mdtorch.equation.options.base import NEVER
from mdtorch.equation.options.dated import DatedImpulse
from mdtorch.equation.push_search import push_amounts
from mdtorch.equation.value import ClosedForm, ValueModel
from mdtorch.support import loops, seeded

Advantages = Callable[[Tensor, Tensor], Tensor]


LEAST_SAVING = 1e-3  # Of V at the start, for using a right where it pays nothing.
STARTS = 256


class Effort(NamedTuple):
    """How carefully to decide."""

    impulses: int  # The most to take one after another, since a poor V never has enough.
    tolerance: float  # of the amount of a push, in its own `lengths`


IN_A_QUERY = Effort(impulses=32, tolerance=1e-3)
# A push that is too long costs only the cube of its excess, so paths can be much rougher.
ON_A_PATH = Effort(impulses=4, tolerance=0.13)


class Decision(NamedTuple):
    """What is done at once from each of n states.

    Attributes:
        origin, after: the state before it and after it.
        cost: in the user's unit, with all that is due if the path ends.
        stops: whether the path is stopped.
        ends: whether it is stopped, or is moved beyond an exit.
    """

    origin: Tensor
    after: Tensor
    cost: Tensor
    stops: Tensor
    ends: Tensor

    @classmethod
    def waiting(cls, x: Tensor) -> "Decision":
        """The decision to do nothing."""
        free = torch.zeros_like(x[:, 0])
        return cls(origin=x, after=x, cost=free, stops=free > 0, ends=free > 0)

    @property
    def moves(self) -> Tensor:
        return (self.after != self.origin).any(1)

    @property
    def acts(self) -> Tensor:
        return self.ends | self.moves

    def rows(self, index: Tensor) -> "Decision":
        return Decision(*(part[index] for part in self))


@dataclass(frozen=True)
class Strategy:
    """It takes the way whose advantage over waiting is the largest, if that is positive.

    Attributes:
        value: the V by which the size of an impulse is chosen.
        advantages: a function from (t, x) to the table (n, ways).
        of_pushes: the same for the pushes' columns alone, if that saves work.
        chance: below 1 it hesitates, and takes a stop or an impulse with this probability alone.
        stops: if not, it goes on where it should stop, and so shows what waiting would have cost.
        adversary_chance, adversary_may_stop: the same two for an adversary.
    """

    options: Options
    value: ValueModel
    advantages: Advantages
    of_pushes: Advantages | None = None
    chance: float = 1.0
    stops: bool = True
    adversary_chance: float = 1.0
    adversary_may_stop: bool = True

    def decide(self, t: Tensor, x: Tensor, effort: Effort = IN_A_QUERY) -> Decision:
        """What is done between dates: impulses in turn, until it stops, pushes or waits."""
        if not self.options:
            return Decision.waiting(x)
        _, after, cost, stops, ends = Decision.waiting(x)
        urge_to_push = x.new_zeros(x.shape[0], len(self.options.pushes))
        undecided = ~ends
        is_ready = self._is_ready_for_each_way(x)
        for count in range(1, effort.impulses + 1):
            so_far = [after, cost, stops, ends, urge_to_push, torch.zeros_like(undecided)]
            so_far = loops.on_rows(undecided, self._one_round, [t, after, cost, is_ready], so_far)
            after, cost, stops, ends, urge_to_push, undecided = so_far
            if not self.options.impulses or loops.settled("impulses", count, ~undecided):
                break

        if self.options.pushes:
            pushes = (urge_to_push > 0).any(1)
            push = partial(self._push, effort.tolerance)
            after, cost = loops.on_rows(pushes, push, [t, after, cost, urge_to_push], [after, cost])
        return Decision(x, after, cost, stops, ends)

    def decide_on_a_date(self, t: Tensor, x: Tensor, effort: Effort = IN_A_QUERY) -> Decision:
        """What is done on dates: any moves that are always open, then the date's own options."""
        problem = self.options.problem
        first = self._moves_before_a_date(t, x, effort)
        is_ready = self.is_ready(x, self.chance) if self.chance < 1 else ~first.ends
        x_then = torch.where(first.ends[:, None], x, first.after)
        after, cost, stops, ends = self.options.dates.decide(
            t, x_then, self.value._value_at, self._pays_on_a_date, is_ready
        )
        after = torch.where(first.ends[:, None], first.after, after)
        cost = first.cost + problem.unit * cost.where(~first.ends, 0)
        return Decision(x, after, cost, stops & ~first.ends, first.ends | ends)

    def value_before_a_date(self, t: Tensor, x: Tensor) -> Tensor:
        """V just before each date, when any moves that are always open can still be made."""
        first = self._moves_before_a_date(t, x, IN_A_QUERY)
        x_then = torch.where(first.ends[:, None], x, first.after)
        onward = self.options.dates.value_before(t, x_then, self.value._value_at)
        return first.cost / self.options.problem.unit + torch.where(first.ends, 0, onward)

    def decide_at_any_time(self, t: Tensor, x: Tensor) -> Decision:
        """Whichever of the two applies at each point."""
        calendar = self.options.problem.calendar
        between = self.decide(t, x)
        if not calendar:
            return between

        def on_a_date(t: Tensor, x: Tensor) -> list[Tensor]:
            return [*self.decide_on_a_date(t, x)]

        return Decision(*loops.on_rows(calendar.is_on_a_date(t), on_a_date, [t, x], [*between]))

    def is_the_adversarys(self, t: Tensor, decision: Decision) -> Tensor:
        """Whether each stop is the adversary's, as shows in which cost was paid. It wins a tie."""
        problem = self.options.problem
        if not (problem.adversary_may_stop and problem.has_a_stop):
            return torch.full_like(decision.stops, problem.adversary_may_stop)
        paid = decision.cost / problem.unit
        own = problem.stop_cost(t, decision.after)
        opposed = problem.adversary_stop_cost(t, decision.after)
        return (paid - opposed).abs() <= (paid - own).abs()

    def is_ready(self, x: Tensor, chance: float) -> Tensor:
        """Whether each state is one that does not hesitate.

        Some are drawn with this `chance`. None hesitates where V is not known.
        """
        is_beyond = (self._nearest_known(x) != x).any(1)
        return (torch.rand(len(x)).to(x) < chance) | is_beyond

    def stops_for(self, sign: float) -> bool:
        """Whether the player who has this sign ever stops."""
        return self.stops if sign > 0 else self.adversary_may_stop

    def without_stops(self) -> "Strategy":
        """The same strategy, but neither player ever stops."""
        return replace(self, stops=False, adversary_may_stop=False)

    @property
    def _allowed_ways(self) -> Tensor:
        allowed = [self.stops_for(one.sign) or not one.ends_the_path for one in self.options.by_way]
        return torch.tensor(allowed)

    def _is_ready_for_each_way(self, x: Tensor) -> Tensor:
        """Whether the player of each way does not hesitate, (n, ways)."""
        own, opposed = (
            self.is_ready(x, chance) if chance < 1 else torch.ones_like(x[:, 0], dtype=torch.bool)
            for chance in (self.chance, self.adversary_chance)
        )
        return torch.where(self.options.signs.to(x) > 0, own[:, None], opposed[:, None])

    def _moves_before_a_date(self, t: Tensor, x: Tensor, effort: Effort) -> Decision:
        """The impulses and pushes that pay at the last moment. One cannot wait, so gaps decide."""
        options = self.options
        if not options.move_the_state:
            return Decision.waiting(x)
        due = ClosedForm(partial(options.dates.value_before, value=self.value._value_at))

        def savings(t: Tensor, x: Tensor) -> Tensor:
            return (-options.gaps(t, x, due)).clamp(min=NEVER)

        return (
            Strategy(options, due, savings, chance=self.chance).without_stops().decide(t, x, effort)
        )

    def _pays_on_a_date(self, option: Instant, cost: Tensor, gap: Tensor) -> Tensor:
        """Whether to take an option that has this cost and this gap.

        Far out of the money, V's errors alone would have a right used up for nothing. So one that
        earns elsewhere has to save a margin there, and a stop never pays where waiting only earns.
        """
        if isinstance(option, DatedImpulse):
            margin = self._least_saving if option.may_earn else 0.0
            return gap < torch.where(cost == 0, -margin, 0)
        if not self.stops_for(option.sign):
            return torch.zeros_like(gap, dtype=torch.bool)
        if option.sign < 0:
            return gap < 0
        return (gap <= 0) & ((cost < 0) | (not self.options.dates.only_earns))

    @cached_property
    @seeded(0)
    def _least_saving(self) -> float:
        x = self.options.problem.sample_start(STARTS)
        return LEAST_SAVING * float(self.value._value_at(0 * x[:, 0], x).abs().mean())

    def _one_round(self, t: Tensor, x: Tensor, cost: Tensor, is_ready: Tensor) -> list[Tensor]:
        """`after`, `cost`, `stops`, `ends`, the pushes' advantages, and whether to decide again."""
        instants = self.options.instant_ways
        known = self._nearest_known(x)
        advantages = self.options.with_stops_on_kinks(
            t, known, self.value, self.advantages(t, known)
        )
        largest, best = advantages.masked_fill(~self._allowed_ways.to(x.device), -1).max(1)
        takes_an_instant = (
            (largest > 0) & (best < instants) & is_ready.gather(1, best[:, None])[:, 0]
        )
        # In a dead end the stop, which is the first way, is taken unless another way pays.
        moves_away = (largest > 0) & (best > 0)
        is_stuck = self.options.must_stop(t, x) & ~moves_away
        takes_an_instant = takes_an_instant | is_stuck
        best = torch.where(is_stuck, 0, best)

        never = torch.zeros_like(takes_an_instant)
        outcome = [x, cost, never, never]
        if instants:
            outcome = loops.on_rows(takes_an_instant, self._take, [t, x, cost, best], outcome)
        after, cost, ends, goes_on = outcome
        stops = ends & self.options.ends_the_path.to(best.device)[best]
        urge_to_push = advantages[:, instants:] * ~takes_an_instant[:, None]
        return [after, cost, stops, ends, urge_to_push, goes_on]

    def _take(self, t: Tensor, x: Tensor, cost: Tensor, which: Tensor) -> list[Tensor]:
        """The state and the cost after an instant, and whether the path ends or goes on from it."""
        instants = self.options.transitions(t, x, self.value._value_at)
        chosen = instants.pick(which.clamp(max=self.options.instant_ways - 1))
        is_open = chosen.rates[0] > 0
        after = torch.where(is_open[:, None], chosen.targets[0], x)
        fee = self.options.problem.unit * torch.where(is_open, chosen.costs[0], 0)
        return [after, cost + fee, is_open & chosen.ends[0], is_open & ~chosen.ends[0]]

    def _push(
        self, tolerance: float, t: Tensor, x: Tensor, cost: Tensor, advantages: Tensor
    ) -> list[Tensor]:
        """The state and the cost after pushing for as long as that has an advantage."""
        problem = self.options.problem
        pushes = self.options.pushes
        lengths = pushes.lengths(self._nearest_known(x))
        amounts = push_amounts(pushes, t, x, lengths, advantages, self._urge_to_push, tolerance)
        after = problem.domain.clip(x + amounts @ pushes.directions(x))
        return [after, cost + problem.pushes.cost(t, x, amounts)]

    def _urge_to_push(self, t: Tensor, x: Tensor) -> Tensor:
        advantages = self.of_pushes or self.advantages
        return advantages(t, self._nearest_known(x))[:, -len(self.options.pushes) :]

    def _nearest_known(self, x: Tensor) -> Tensor:
        """The nearest state of the truncated domain. Beyond that, it decides as on the edge."""
        chart = self.options.chart
        return self.options.problem.domain.clip(x).clamp(chart.low.to(x), chart.high.to(x))
