"""The strategy of a V: act wherever an option has an advantage over waiting."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation.hjb import Equation
from mdtorch.equation.options import Waiting
from mdtorch.equation.strategy import Strategy
from mdtorch.equation.terms import FIXED
from mdtorch.equation.value import ValueModel

Policy = Callable[[Tensor, Tensor], Choice]
PolicyAndGradient = Callable[[Tensor, Tensor], tuple[Choice, Tensor]]
ON_A_WALL = 1e-6  # The value of a wall below which a state is taken to be on it.


def with_gradient(policy: Policy, v: ValueModel) -> PolicyAndGradient:
    """A function that gives the policy's choice and ∇V, for a policy that does not find both."""
    return lambda t, x: (policy(t, x), v._gradient_at(t, x))


def acting_on(equation: Equation, v: ValueModel, policy: PolicyAndGradient) -> Equation:
    """The equation about V, whose paths act where V says so."""
    equation = equation.about(v)
    options = equation.options
    if not equation.problem.has_decisions:
        return equation

    def advantages(t: Tensor, x: Tensor) -> Tensor:
        return options.advantages(_waiting(equation, v, policy, t, x), v)

    def advantages_of_pushes(t: Tensor, x: Tensor) -> Tensor:
        return options.advantages_of_pushes(_waiting(equation, v, policy, t, x), v)

    return replace(equation, strategy=Strategy(options, v, advantages, advantages_of_pushes))


def _waiting(
    equation: Equation, v: ValueModel, policy: PolicyAndGradient, t: Tensor, x: Tensor
) -> Waiting:
    """What comes of following the policy without acting."""
    choice, gradient = policy(t, x)
    balance = equation.balance(v, t, x, choice, FIXED)
    value = balance.value.to(x)
    is_ending, residual = _at_an_end(equation, t, x, value, balance.residual.to(x))

    def residual_of(
        other: ValueModel, t: Tensor, x: Tensor, choice: Choice, after: ValueModel
    ) -> Tensor:
        return equation.balance(other, t, x, choice, FIXED, after).residual

    size = balance.size.to(x)
    return Waiting(t, x, choice, value, gradient, residual, size, is_ending, residual_of)


def _at_an_end(
    equation: Equation, t: Tensor, x: Tensor, value: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether each path is about to end, and the residual with κ · (what is due − V) there."""
    problem = equation.problem
    rate = equation.options.rate
    is_ending = t >= problem.horizon
    if not problem.stationary:
        residual = torch.where(is_ending, rate * (problem.terminal_cost(x) - value), residual)
    if problem.domain.absorbs:
        is_leaving = (problem.domain.walls(x).amin(1) < ON_A_WALL) & ~is_ending
        residual = torch.where(is_leaving, rate * (problem.exit_cost(t, x) - value), residual)
        is_ending = is_ending | is_leaving
    return is_ending, residual
