"""When to act, and where that leads: the part of a policy that stops or intervenes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation.interventions import LENGTH, Interventions
from mdtorch.equation.value import ValueModel
from mdtorch.support import loops

MOST_SECTIONS = 24  # of the search for the end of a push
Advantages = Callable[[Tensor, Tensor], Tensor]


class Effort(NamedTuple):
    impulses: int  # the most, one after another. A poor V never has enough
    tolerance: float  # of a push, in its `lengths`


IN_A_QUERY = Effort(32, 1e-3)
ON_A_PATH = Effort(4, 0.13)  # where a push that is too long costs the cube of its excess


class Decision(NamedTuple):
    """A path `ends` if it `stops`, or lands beyond an exit. The `cost`, in the user's unit, then
    includes what is due for that.
    """

    origin: Tensor
    after: Tensor
    cost: Tensor
    stops: Tensor
    ends: Tensor

    @classmethod
    def waiting(cls, x: Tensor) -> "Decision":
        nothing = torch.zeros_like(x[:, 0])
        return cls(x, x, nothing, nothing > 0, nothing > 0)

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
    """It takes the option whose advantage over waiting, among (n, options), is the most above 0.

    `value` places the impulses. Below a `chance` of 1 it hesitates over those, and over stopping.
    """

    interventions: Interventions
    value: ValueModel
    advantages: Advantages
    of_pushes: Advantages | None = None  # their columns alone, if that saves work
    chance: float = 1.0

    def decide(self, t: Tensor, x: Tensor, effort: Effort = IN_A_QUERY) -> Decision:
        problem, (_, after, cost, stops, ends) = self.interventions.problem, Decision.waiting(x)
        wanted, deciding = x.new_zeros(x.shape[0], len(problem.pushes)), ~ends
        ready = self.ready(x, self.chance) if self.chance < 1 else deciding
        for count in range(1, effort.impulses + 1):
            decided = [after, cost, stops, ends, wanted, torch.zeros_like(deciding)]
            decided = loops.on_rows(deciding, self._once, [t, after, cost, ready], decided)
            after, cost, stops, ends, wanted, deciding = decided
            if not problem.impulses or loops.settled("impulses", count, ~deciding):
                break

        def push(t: Tensor, x: Tensor, cost: Tensor, wanted: Tensor) -> list[Tensor]:
            amounts = self._amounts(t, x, wanted, effort.tolerance)
            after = problem.domain.clip(x + amounts @ problem.pushes.directions.to(x))
            return [after, cost + problem.pushes.cost(t, x, amounts)]

        if problem.pushes:
            pushing = (wanted > 0).any(1)
            after, cost = loops.on_rows(pushing, push, [t, after, cost, wanted], [after, cost])
        return Decision(x, after, cost, stops, ends)

    def ready(self, x: Tensor, chance: float) -> Tensor:
        """The states that do not hesitate: some at random, and all those where V is not known."""
        beyond = (self._nearest_known(x) != x).any(1)
        return (torch.rand(len(x)).to(x) < chance) | beyond

    def _once(self, t: Tensor, x: Tensor, cost: Tensor, ready: Tensor) -> list[Tensor]:
        """The fields of a decision, the pushes' advantages, and whether an impulse was taken."""
        problem, advantages = self.interventions.problem, self.advantages(t, self._nearest_known(x))
        (most, best), instants = advantages.max(1), advantages.shape[1] - len(problem.pushes)
        at_once, never = (most > 0) & (best < instants) & ready, torch.zeros_like(most > 0)

        def take(t: Tensor, x: Tensor, cost: Tensor, best: Tensor) -> list[Tensor]:
            options = self.interventions.instant(t, x, self.value._value_at)
            assert options is not None
            chosen = options.pick(best.clamp(max=instants - 1))
            rate, target, lump, exits = (part[0] for part in chosen)
            taken = rate > 0
            after, lump = torch.where(taken[:, None], target, x), torch.where(taken, lump, 0)
            return [after, cost + problem.unit * lump, taken & exits, taken & ~exits]

        found = [x, cost, never, never]
        if instants:
            found = loops.on_rows(at_once, take, [t, x, cost, best], found)
        after, cost, ends, again = found
        stops = ends & (best == 0) if problem.stoppable else never
        return [after, cost, stops, ends, advantages[:, instants:] * ~at_once[:, None], again]

    def _amounts(self, t: Tensor, x: Tensor, wanted: Tensor, tolerance: float) -> Tensor:
        """For each push, a bracket on where its advantage ends is found and then narrowed.

        In few dimensions a call costs more than its rows, so each tries several amounts.
        """
        problem = self.interventions.problem
        lengths = self.interventions.lengths(self._nearest_known(x))
        unit = self.interventions.chart.to_unit(x).abs().clamp(min=1)
        longest = lengths * 2 * unit.norm(dim=1, keepdim=True) / LENGTH  # or opposed ones never end
        count = 7 if x.shape[1] <= 3 else 1
        rungs = torch.arange(1, count + 1).to(x)[:, None, None]
        tried, wanted, low, high = 0 * lengths[None], wanted[None], 0 * lengths, 0 * lengths
        for rounds in range(1, MOST_SECTIONS + 1):
            # A push that has much more to gain also makes waiting look dear beside the others.
            more = (wanted > 0) & (2 * wanted >= wanted.amax(2, True))
            high = torch.where((more & (tried >= high)).all(0), torch.inf, high)
            high = high.minimum(torch.where(wanted > 0, torch.inf, tried).amin(0))
            low = low.maximum(torch.where(more & (tried < high), tried, 0).amax(0)).minimum(high)
            narrow = (high - low <= tolerance * lengths).all(1)
            if loops.settled(f"pushes to {tolerance}", rounds, narrow) or rounds == MOST_SECTIONS:
                break
            further = torch.where(low > 0, low * 2**rungs, lengths * 2 ** (rungs - (count + 1) / 2))
            tried = torch.where(high < torch.inf, low + (high - low) * rungs / (count + 1), further)
            tried = torch.where(narrow[:, None], high, tried)
            there = (x + tried @ problem.pushes.directions.to(x)).flatten(0, 1)
            given = [t.repeat(count), x.repeat(count, 1), there]
            still = torch.zeros_like(tried).flatten(0, 1)
            (wanted,) = loops.on_rows((~narrow).repeat(count), self._pushing, given, [still])
            wanted = torch.where(tried < longest, wanted.view(tried.shape), -1)
        return torch.where(high < torch.inf, high, low)

    def _pushing(self, t: Tensor, origin: Tensor, x: Tensor) -> list[Tensor]:
        problem = self.interventions.problem
        advantages = self.of_pushes or self.advantages
        found = advantages(t, self._nearest_known(x))[:, -len(problem.pushes) :]
        inside = (problem.domain.outline(x) >= 0).all(1)
        inside = inside & self.interventions.reaches(origin, x[None])[0]
        return [torch.where(inside[:, None], found, -1)]

    def _nearest_known(self, x: Tensor) -> Tensor:
        """Beyond the truncated domain it decides as on its edge."""
        chart, domain = self.interventions.chart, self.interventions.problem.domain
        return domain.clip(x).clamp(chart.low.to(x), chart.high.to(x))
