"""The running cost and the discount."""

from functools import partial

import torch
from torch import Tensor

from mdtorch.equation.linear import LinearEquation
from mdtorch.equation.terms.base import Term
from mdtorch.equation.terms.play import Play, Trials
from mdtorch.support import value_and_gradient


class RunningCost(Term):
    """f(t, x, a)."""

    def contribute(self, play: Play) -> LinearEquation:
        return LinearEquation(source=play.mean(self.problem.running_cost(*play.rows)))

    def in_hamiltonian(self, trials: Trials) -> Tensor:
        return self.problem.running_cost(*trials.rows)


class RecursiveCost(RunningCost):
    """f(t, x, a, V). Where no V is known, or f is not defined at it, a typical V stands in."""

    is_linear = False

    def contribute(self, play: Play) -> LinearEquation:
        """Its tangent at the V in hand, which makes policy evaluation Newton's method.

        The slope −∂f/∂V is one more discount, and the intercept is a running cost.
        """
        problem = self.problem
        t, x, a = play.rows
        if play.value is None:
            value = torch.full_like(t, problem.aggregator.typical / problem.unit)
            discount = torch.full_like(t, problem.aggregator.rate)
        else:
            value = play.by_row(problem.admissible(play.value.detach().to(x)))
            cost_at = partial(problem.recursive_cost, t.detach(), x.detach(), a.detach())
            _, slope = value_and_gradient(cost_at, value)
            discount = -slope.nan_to_num(0, 0, 0)
        intercept = problem.recursive_cost(t, x, a, value) + discount * value
        return LinearEquation(discount=play.mean(discount), source=play.mean(intercept))

    def in_hamiltonian(self, trials: Trials) -> Tensor:
        if trials.value is None:
            return super().in_hamiltonian(trials)
        value = self.problem.admissible(trials.value.to(trials.x))
        return self.problem.recursive_cost(*trials.rows, value)

    @property
    def needs_value(self) -> bool:
        return True


class Discount(Term):
    """−ρV."""

    def contribute(self, play: Play) -> LinearEquation:
        return LinearEquation(discount=play.mean(self.problem.discount_rate(*play.rows)))

    def in_hamiltonian(self, trials: Trials) -> Tensor | None:
        if not self.needs_value or trials.value is None:
            return None
        return -(self.problem.discount(*trials.rows) * trials.value)

    @property
    def needs_value(self) -> bool:
        return callable(self.problem.discount)
