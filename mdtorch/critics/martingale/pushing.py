"""Pushes as a drift at a high speed, wherever V says that one pays."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mdtorch.equation import Coefficients, Equation, ValueModel

SPEED = 20.0  # lengths of a push, in the problem's own time


@dataclass(frozen=True)
class WithPushes(Equation):
    """Its V exceeds the true one by the order of 1/SPEED²."""

    v: ValueModel | None = None

    def coefficients(self, t: Tensor, x: Tensor, *rest: Any, **given: Any) -> Coefficients:
        assert self.v is not None
        under, options = super().coefficients(t, x, *rest, **given), self.interventions
        with torch.no_grad():
            pays = options.push_gaps(t, x, self.v._gradient_at(t, x)) < 0
            speeds = SPEED * options.own_rate * options.lengths(x) * pays
        drift = under.drift + speeds @ self.problem.pushes.directions.to(x)
        cost = (speeds * self.problem.pushes.prices(t, x)).sum(1) / self.problem.unit
        return under._replace(drift=drift, cost=under.cost + cost)


def with_pushes(equation: Equation, v: ValueModel) -> Equation:
    if not equation.problem.pushes:
        return equation
    return WithPushes(equation.problem, equation.traits, equation.value, v=v)
