"""Pushes as a drift at a high speed, wherever V says that one pays."""

from dataclasses import dataclass, replace

import torch

from mdtorch.equation import Equation, LinearEquation, Options, ValueModel, advantage
from mdtorch.equation.terms import Play, Term, Trials

# In lengths of a push, over the problem's own time. V is then too high by the order of 1/SPEED².
SPEED = 20.0


@dataclass(frozen=True)
class FastPushes(Term):
    """Σ speed · (price + d·∇V), over the pushes whose gaps are negative under `v`."""

    options: Options
    v: ValueModel

    def contribute(self, play: Play) -> LinearEquation:
        pushes = self.options.pushes
        with torch.no_grad():
            gaps = pushes.gaps(play.t, play.x, self.v._gradient_at(play.t, play.x))
            pays = advantage(torch.zeros_like(gaps), gaps, self.options.rate) > 0
            speeds = SPEED * self.options.own_rate * pushes.lengths(play.x) * pays
        cost = (speeds * pushes.prices(play.t, play.x)).sum(1)
        return LinearEquation(drift=speeds @ pushes.directions(play.x), source=cost)

    def in_hamiltonian(self, trials: Trials) -> None:
        return None


def with_fast_pushes(equation: Equation, v: ValueModel) -> Equation:
    """The equation in which any pushes are one more term."""
    if not equation.options.pushes:
        return equation
    return replace(equation, extra_terms=(FastPushes(equation.problem, equation.options, v),))
