"""min(Bellman residual, κ · gap) = 0. One acts where a gap is the smaller of the two."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation.hjb import Equation
from mdtorch.equation.interventions import gaps_of
from mdtorch.equation.strategy import Strategy
from mdtorch.equation.value import ClosedForm, ValueModel
from mdtorch.support import on_rows

Policy = Callable[[Tensor, Tensor], Choice]
PolicyAndGradient = Callable[[Tensor, Tensor], tuple[Choice, Tensor]]
ON_WALL, NEVER = 1e-6, -1e30
RISEN = 0.3  # the share of the residual's step from which one stops
STOP_RATE = 0.2  # of κ. That share guards the waiting side, so errors in the gap may count for less
SLACK = 1e-3  # a residual below this share of the equation's terms is no reason for an impulse


def with_gradient(policy: Policy, v: ValueModel) -> PolicyAndGradient:
    """For a policy that does not find ∇V on its way."""
    return lambda t, x: (policy(t, x), v._gradient_at(t, x))


def acting_on(equation: Equation, v: ValueModel, policy: PolicyAndGradient) -> Equation:
    """The equation about V, whose paths act when V says so."""
    equation = equation.about(v)
    if not equation.problem.intervenes:
        return equation
    every = partial(_advantages, equation, v, policy)
    found = Strategy(equation.interventions, v, every, partial(every, instants=False))
    return replace(equation, strategy=found)


def _advantages(
    equation: Equation,
    v: ValueModel,
    policy: PolicyAndGradient,
    t: Tensor,
    x: Tensor,
    instants: bool = True,
) -> Tensor:
    problem, interventions = equation.problem, equation.interventions
    choice, gradient = policy(t, x)
    here, waiting, size = (part.to(x) for part in equation.residual_of(v, t, x, choice, "fixed"))
    # Where a path is about to end, waiting costs what is due there.
    rate, ending = interventions.rate, t >= problem.horizon
    if not problem.stationary:
        waiting = torch.where(ending, rate * (problem.terminal_cost(x) - here), waiting)
    if problem.domain.absorbs:
        leaving = (problem.domain.walls(x).amin(1) < ON_WALL) & ~ending
        waiting = torch.where(leaving, rate * (problem.exit_cost(t, x) - here), waiting)
        ending = ending | leaving

    def stopping(
        t: Tensor, x: Tensor, ending: Tensor, advantage: Tensor, *choice: Tensor
    ) -> list[Tensor]:
        """The residual steps from 0 to the cost of a delay, and a smooth V rounds that step off.

        Where a delay costs nothing one waits, whatever V's errors say.
        """
        stop = ClosedForm(problem.stop_cost)
        after = ClosedForm(lambda t, x: v._value_at(t, x).to(x).minimum(stop._value_at(t, x)))
        delay = equation.residual_of(stop, t, x, Choice(*choice), "fixed", after)[1]
        advantage = torch.where(ending, advantage + 1e-30, advantage - RISEN * delay)
        return [torch.where(delay > 0, advantage, NEVER)]

    def impulses(t: Tensor, x: Tensor, waiting: Tensor) -> list[Tensor]:
        gaps = gaps_of(interventions.impulses(t, x, v._value_at), v._value_at, t, x)
        return [waiting[:, None] - rate * gaps.T]

    columns = []
    if instants and problem.stoppable:
        gap = rate * (problem.stop_cost(t, x) - here)
        first = waiting - torch.where(ending, gap, STOP_RATE * gap)
        columns.append(
            on_rows(first >= 0, stopping, [t, x, ending, first, *choice], [first])[0][:, None]
        )
    if instants and problem.impulses:  # their dear search is needless where waiting does as well
        closed = (0 * waiting + NEVER)[:, None].expand(-1, len(problem.impulses))
        columns += on_rows(waiting > SLACK * size, impulses, [t, x, waiting], [closed])
    if problem.pushes:  # paths wait wherever that seems to pay, so that they show if it does
        gaps = interventions.push_gaps(t, x, gradient)
        columns.append(waiting[:, None] - rate * gaps.clamp(min=0))
    found = torch.cat(columns, 1)
    return torch.where(found > NEVER, found, NEVER)
