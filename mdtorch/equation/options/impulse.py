"""Impulse control."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mdtorch.actions.search import pattern_search
from mdtorch.equation.linear import Transitions
from mdtorch.equation.options.base import NEVER, Instant, Waiting, advantage
from mdtorch.equation.terms.jumps import landed
from mdtorch.equation.value import ValueModel
from mdtorch.problem.interventions import CheckedImpulse
from mdtorch.support import ValueFunction, on_rows

# A residual below this share of the equation's terms is fitting error, and no reason to act.
SLACK = 1e-3


@dataclass(frozen=True)
class Impulse(Instant):
    """Move the state at once. The gap is the least of cost + V(target) − V over the sizes."""

    impulse: CheckedImpulse

    def __len__(self) -> int:
        return 1

    def transitions(self, t: Tensor, x: Tensor, value: ValueFunction) -> Transitions:
        if not self.impulse.has_sizes:
            return self.at_sizes(t, x, x.new_zeros(1, 1, 1))
        return self.at_sizes(t, x, self._best_sizes(t, x, value)[None])

    def advantages(self, waiting: Waiting, v: ValueModel, rate: float) -> Tensor:
        def searched(t: Tensor, x: Tensor, residual: Tensor) -> list[Tensor]:
            (gap,) = self.transitions(t, x, v._value_at).gaps(v._value_at, t, x)
            return [advantage(residual, gap, rate)]

        # The search over the sizes is expensive, and needless where waiting does as well.
        waiting_loses = waiting.residual > SLACK * waiting.size
        columns = [waiting.t, waiting.x, waiting.residual]
        (found,) = on_rows(waiting_loses, searched, columns, [torch.full_like(waiting.t, NEVER)])
        return found[:, None]

    def at_sizes(self, t: Tensor, x: Tensor, sizes: Tensor) -> Transitions:
        """The impulse at k sizes for each state, which have the shape (k, n or 1, p)."""
        count = sizes.shape[0]
        times = t.repeat(count)
        states = x.repeat(count, 1)
        z = sizes.expand(-1, x.shape[0], -1).flatten(0, 1)
        targets = self.impulse.to(times, states, z)
        costs = self.impulse.cost(times, states, z)
        return self._only_open(landed(self.problem, times, states, targets, costs, count), x)

    @torch.no_grad()
    def _best_sizes(self, t: Tensor, x: Tensor, value: ValueFunction) -> Tensor:
        """Those that minimise the gap. By the envelope theorem, its gradient holds them fixed."""

        def cost_with_value_after(sizes: Tensor) -> Tensor:
            return self.at_sizes(t, x, sizes).gaps(value, t, x, here=0 * t)

        return pattern_search(self.impulse.sizes, cost_with_value_after, self._useful_sizes.to(x))

    @cached_property
    def _useful_sizes(self) -> Tensor:
        t, x, _ = self.problem.examples()
        t = self.problem.events.times_of(self.impulse.name, t)
        return self.impulse.useful_sizes(t, x, self.chart)
