"""How far to push: a search for the amounts at which the pushes' advantages end."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation.options.push import LENGTH, Pushes
from mdtorch.support import loops

MOST_ROUNDS = 24
# In up to three dimensions a call of the policy costs more than its rows do, so each round tries
# this many amounts. Beyond, it tries one, which is bisection.
TRIES_IN_FEW_DIMENSIONS = 7


class Bracket(NamedTuple):
    """Amounts (n, pushes) that are known to be too small, and known to be enough."""

    low: Tensor
    high: Tensor

    def narrowed(self, amounts: Tensor, advantages: Tensor) -> "Bracket":
        """The bracket after finding these `advantages` at these `amounts`, (tries, n, pushes)."""
        # A push that has much more to gain also makes waiting look dear beside the others.
        wants_more = (advantages > 0) & (2 * advantages >= advantages.amax(2, keepdim=True))
        # Another push may have moved the state since this one last had enough.
        is_outdated = (wants_more & (amounts >= self.high)).all(0)
        high = torch.where(is_outdated, torch.inf, self.high)
        high = high.minimum(torch.where(advantages > 0, torch.inf, amounts).amin(0))
        too_small = torch.where(wants_more & (amounts < high), amounts, 0)
        return Bracket(self.low.maximum(too_small.amax(0)).minimum(high), high)

    def next_amounts(self, lengths: Tensor, tries: int) -> Tensor:
        """Amounts (tries, n, pushes) that divide it evenly, or that double while it has no end."""
        rungs = torch.arange(1, tries + 1).to(lengths)[:, None, None]
        around_the_length = lengths * 2 ** (rungs - (tries + 1) / 2)
        further = torch.where(self.low > 0, self.low * 2**rungs, around_the_length)
        between = self.low + (self.high - self.low) * rungs / (tries + 1)
        return torch.where(self.high < torch.inf, between, further)


def push_amounts(
    pushes: Pushes,
    t: Tensor,
    x: Tensor,
    lengths: Tensor,
    first_advantages: Tensor,
    advantages_at: Callable[[Tensor, Tensor], Tensor],
    tolerance: float,
) -> Tensor:
    """The amounts (n, pushes) after which no push has an advantage, to `tolerance` · `lengths`."""
    # No push goes further than across the box, or two opposed ones might never end.
    corner = pushes.chart.to_unit(x).abs().clamp(min=1)
    longest = lengths * 2 * corner.norm(dim=1, keepdim=True) / LENGTH
    tries = TRIES_IN_FEW_DIMENSIONS if x.shape[1] <= 3 else 1
    look = partial(_advantages_within_reach, pushes, advantages_at)

    bracket = Bracket(low=0 * lengths, high=0 * lengths)
    amounts = 0 * lengths[None]
    advantages = first_advantages[None]
    for count in range(1, MOST_ROUNDS + 1):
        bracket = bracket.narrowed(amounts, advantages)
        is_narrow = (bracket.high - bracket.low <= tolerance * lengths).all(1)
        if loops.settled(f"pushes to {tolerance}", count, is_narrow) or count == MOST_ROUNDS:
            break
        amounts = bracket.next_amounts(lengths, tries)
        amounts = torch.where(is_narrow[:, None], bracket.high, amounts)
        targets = pushes.slid(x + amounts @ pushes.directions(x)).flatten(0, 1)
        columns = [t.repeat(tries), x.repeat(tries, 1), targets]
        none = torch.zeros_like(amounts).flatten(0, 1)
        (advantages,) = loops.on_rows((~is_narrow).repeat(tries), look, columns, [none])
        advantages = torch.where(amounts < longest, advantages.view(amounts.shape), -1)
    return torch.where(bracket.high < torch.inf, bracket.high, bracket.low)


def _advantages_within_reach(
    pushes: Pushes,
    advantages_at: Callable[[Tensor, Tensor], Tensor],
    t: Tensor,
    origins: Tensor,
    targets: Tensor,
) -> list[Tensor]:
    """The advantages at the targets, which are negative outside the domain or the chart's box."""
    advantages = advantages_at(t, targets)
    is_inside = (pushes.problem.domain.outline(targets) >= 0).all(1)
    is_inside = is_inside & pushes.reaches(origins, targets[None])[0]
    return [torch.where(is_inside[:, None], advantages, -1)]
