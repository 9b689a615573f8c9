"""The jump term Σ λ E[c + V(Γ) − V], by quadrature over the sizes."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from mdtorch.problem import Problem
from mdtorch.problem.jumps import CheckedJump
from mdtorch.problem.landing import land
from mdtorch.support import ValueFunction

# The quadrature's nodes: always the same, or drawn without bias, for all rows at once or for each.
Rule = Literal["fixed", "common", "own"]
NODES, EXIT_NODES = 12, 32  # for a size that is a number; and if it may cross an exit
STEERING_NODES = 5, 12  # in H, where V is smooth, and where exits make it jump


class Transitions(NamedTuple):
    """The k outcomes of the jumps from n states: (k, n), and (k, n, d) for the `targets`.

    One that `exits` has the exit cost among its `costs`, and no V after it.
    """

    rates: Tensor
    targets: Tensor
    costs: Tensor
    exits: Tensor

    @classmethod
    def of(
        cls, problem: Problem, at: Sequence[Tensor], count: int = NODES, rule: Rule = "own"
    ) -> "Transitions":
        """All of a problem's, at some (t, x, a)."""
        count = max(count, EXIT_NODES * problem.domain.absorbs)
        parts = [outcomes(problem, jump, at, count, rule) for jump in problem.jumps]
        rates = (jump.rate(*at).clamp(min=0) for jump in problem.jumps)
        return cls.join(list(map(cls.scaled, parts, rates)))

    @classmethod
    def join(cls, parts: Sequence["Transitions"]) -> "Transitions":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def scaled(self, factor: Tensor) -> "Transitions":
        return self._replace(rates=self.rates * factor)

    def rows(self, index: Tensor | slice) -> "Transitions":
        return Transitions(*(part[:, index] for part in self))

    def landing(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The k · n points at which V is wanted. An exit needs none, and has its own start."""
        states = torch.where(self.exits[..., None], x, self.targets)
        return t.repeat(self.rates.shape[0]), states.flatten(0, 1)

    def changes(self, here: Tensor, there: Tensor) -> Tensor:
        """c + V(Γ) − V for each outcome, from V at the states and at their `landing`."""
        return self.costs + (torch.where(self.exits, 0, there.view_as(self.rates)) - here)

    def term(self, here: Tensor, there: Tensor) -> Tensor:
        return (self.rates * self.changes(here, there)).sum(0)

    def pick(self, which: Tensor) -> "Transitions":
        """One outcome at each state, by its number."""
        index = which[None, :, None].expand(-1, -1, self.targets.shape[2])
        return Transitions(
            *(part.gather(0, index if part.ndim == 3 else which[None]) for part in self)
        )

    def applied_to(self, value: ValueFunction, t: Tensor, x: Tensor, here: Tensor) -> Tensor:
        return self.term(here, value(*self.landing(t, x)).to(x))

    def variances(self, x: Tensor) -> Tensor:
        """What they add to those of the noise."""
        return (self.rates[..., None] * (self.targets - x).square()).sum(0)


def outcomes(
    problem: Problem, jump: CheckedJump, at: Sequence[Tensor], count: int, rule: Rule
) -> Transitions:
    """Those of one jump at a rate of 1."""
    (t, x, a), n = at, at[0].shape[0]
    z, weights = x.new_zeros(1, 1), x.new_ones(1, 1)
    if jump.size:
        level = partial(jump.depth, t, x, a) if problem.domain.absorbs else None
        found = jump.size.rule(n if rule == "own" else 1, count, rule != "fixed", level)
        z, weights = (part.to(x) for part in found)
    k, z = z.shape[1], z.transpose(0, 1).expand(-1, n, *z.shape[2:]).flatten(0, 1)
    t, x, a = t.repeat(k), x.repeat(k, 1), a.repeat(k, 1)
    return landed(problem, t, x, jump.to(t, x, a, z), jump.cost(t, x, a, z), k).scaled(weights.T)


def landed(
    problem: Problem, t: Tensor, x: Tensor, to: Tensor, costs: Tensor, k: int
) -> Transitions:
    """Moves at a rate of 1, from k stacked copies of the states, with costs in the user's unit."""
    (after, happens, exits), costs = land(problem, x, to), costs / problem.unit
    if problem.domain.absorbs:
        costs = costs + torch.where(exits, problem.exit_cost(t, after), 0)
    rates, targets = happens.view(k, -1).to(x), after.view(k, -1, x.shape[1])
    return Transitions(rates, targets, costs.view(k, -1), exits.view(k, -1))


def gains(
    problem: Problem, t: Tensor, x: Tensor, here: Tensor, value: ValueFunction, rule: Rule
) -> Tensor:
    """(n, jumps, 2) for the controlled jumps that are not steered: all that H needs of V.

    That is the mean change in V, with a lump that has a size; and the chance that the jump happens.
    """
    at, found = (t, x, problem.reference_action(t, x)), []
    for jump in _unsteered(problem):
        each = outcomes(problem, jump, at, NODES, rule)
        share, gain = each.rates.sum(0), each.applied_to(value, t, x, here)
        found.append(torch.stack([gain - _certain_lump(problem, jump, at, share), share], 1))
    return torch.stack(found, 1) if found else x[:, :0, None].expand(-1, 0, 2)


def controlled_term(
    problem: Problem,
    at: Sequence[Tensor],
    known: Tensor | None,
    here: Tensor | None,
    value: ValueFunction | None,
) -> Tensor:
    """The part of the term that the action moves. Without V, that is the lumps alone."""
    t, x, _ = at
    total = torch.zeros_like(t)
    for k, jump in enumerate(_unsteered(problem)):
        gain, share = (0.0, 1.0) if known is None else known[:, k].unbind(1)
        total = total + jump.rate(*at) * (gain + _certain_lump(problem, jump, at, share))
    for jump in problem.jumps:
        if jump.steered and value and here is not None:
            each = outcomes(problem, jump, at, STEERING_NODES[problem.domain.absorbs], "fixed")
            total = total + jump.rate(*at) * each.applied_to(value, t, x, here)
    return total


def _certain_lump(
    problem: Problem, jump: CheckedJump, at: Sequence[Tensor], chance: Tensor | float
) -> Tensor | float:
    """That of a jump with no size, which the action may move."""
    t, x, a = at
    return 0.0 if jump.size else chance * jump.cost(t, x, a, t) / problem.unit


def _unsteered(problem: Problem) -> list[CheckedJump]:
    return [jump for jump in problem.jumps if jump.controlled and not jump.steered]
