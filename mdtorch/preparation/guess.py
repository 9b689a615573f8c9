"""An initial guess, and the trust region around its policy."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.domains.chart import Chart
from mdtorch.equation import Equation, Strategy
from mdtorch.problem import Problem
from mdtorch.simulation import Policy, step_rates
from mdtorch.support import ValueFunction, seeded


class Guess(NamedTuple):
    """`value` is a cost in the user's unit, less the constants that were taken off f and g."""

    source: str  # in words
    policy: Policy
    value: ValueFunction
    exhaustive: bool = False  # whether it is the best of all routes
    strategy: Strategy | None = None

    def leading(self, equation: Equation) -> Equation:
        """The equation whose paths act when this guess does."""
        return (
            replace(equation, strategy=self.strategy)
            if equation.problem.has_decisions
            else equation
        )

    def without_baseline(self, problem: Problem) -> "Guess":
        """From a guess whose value still has those constants."""
        value = self.value
        return self._replace(value=lambda t, x: value(t, x) - problem.as_costs(problem.baseline(t)))


class Logarithms(NamedTuple):
    """Beside a constraint, a column of one sign may run over decades, and is read in logarithms."""

    least: Tensor  # the smallest entry that is not 0, with its sign; or 0 for the other columns

    @classmethod
    def of(cls, table: Tensor, chart: Chart) -> "Logarithms":
        rows = table.flatten(0, -2)
        signs, least = rows.sign().mean(0), rows.abs().where(rows != 0, torch.inf).amin(0)
        plain = (rows * signs < 0).any(0) | (signs.abs() < 0.8) | chart.linear
        return cls((least * signs.sign()).masked_fill(plain, 0))

    def take(self, table: Tensor) -> Tensor:
        return torch.where(self.least == 0, table, table.abs().maximum(self.least.abs()).log())

    def undo(self, found: Tensor) -> Tensor:
        signs = self.least.sign().to(found)
        return torch.where(signs == 0, found, signs * found.exp())


def admitted(equation: Equation, t: Tensor, x: Tensor, a: Tensor) -> Choice:
    """The choice nearest to a physical action that keeps to the set and to the constraints."""
    actions = equation.problem.actions
    a = a if isinstance(actions, Finite) else actions.confine(a)
    return equation.admit(t, x, actions.near(actions.narrow(a, x)))


def speeds(equation: Equation, t: Tensor, x: Tensor, choice: Choice) -> Tensor:
    """How often drift and noise would cross each axis of the domain in the effective horizon."""
    linear = equation.local_part(t, x, choice)
    rates = step_rates(equation.problem, x, linear.drift, linear.sigma, reach=1.0)
    return rates * equation.effective_horizon


@dataclass(frozen=True)
class TrustRegion:
    """Actions that move the state under `radius` times as fast as an anchor does, or as is usual.

    Where a rough V leaves H without a minimum, the mirror step ends far beyond it.
    """

    equation: Equation
    usual: Tensor  # speeds
    radius: float

    @classmethod
    @seeded(0)
    def around(cls, equation: Equation, guess: Guess, radius: float) -> "TrustRegion":
        t, x, _ = equation.problem.examples()
        return cls(equation, speeds(equation, t, x, guess.policy(t, x)).nanmedian(0)[0] + 1, radius)

    def __call__(self, t: Tensor, x: Tensor, step: Choice, anchor: Choice) -> Choice:
        """The step where it is trusted, and elsewhere the anchor."""
        allowed = self.radius * (speeds(self.equation, t, x, anchor) + self.usual.to(x))
        within = (speeds(self.equation, t, x, step) < allowed).all(1)
        return step.where(within, anchor.to(step.primal))
