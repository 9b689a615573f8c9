"""What a step's sudden events cost beyond the change that they make in V, times its weight."""

import torch
from torch import Tensor

from mdtorch.equation import Equation, ValueModel
from mdtorch.simulation import Step
from mdtorch.support import dot, on_rows

LEAST_END_WEIGHT = 1e-6  # A lighter end is not worth evaluating V for.


def of_acting(v: ValueModel, step: Step) -> Tensor:
    """The miss of a stop, an impulse or a push that the policy chose."""

    def change(t: Tensor, origin: Tensor, x: Tensor, halts: Tensor) -> list[Tensor]:
        return [v._value_at(t, x).to(x) * ~halts - v._value_at(t, origin).to(x)]

    columns = [step.t, step.origin, step.x, step.halts]
    (in_value,) = on_rows(step.halts | step.moved, change, columns, [0 * step.fee])
    return step.fee + step.weight * in_value


def of_a_date(equation: Equation, v: ValueModel, step: Step) -> Tensor:
    """The miss of the policy's decisions and of the sure jumps' mean, against V just before."""
    onward = equation.options.dates.value_once_decided(step.t, step.x, v._value_at)
    cost = step.fee / step.weight + onward.where(~step.halts, 0)
    return of_arriving(equation, v, step, cost)


def of_arriving(equation: Equation, v: ValueModel, step: Step, cost: Tensor) -> Tensor:
    """The `cost` of a date, less V just before it, for the paths that came from before it."""
    assert step.arriving_weight is not None
    just_before = (step.t.double() - equation.problem.calendar.margin).clamp(min=0)
    claimed = v._value_at(just_before, step.origin.double()).to(cost)
    return step.arriving_weight * (cost - claimed)


def of_reflection(v: ValueModel, step: Step) -> Tensor:
    """The miss of a reflection: what V changes by along it, and any price for it."""

    def change(t: Tensor, contact: Tensor, reflection: Tensor) -> list[Tensor]:
        return [dot(v._gradient_at(t, contact), reflection)]

    columns = [step.t, step.contact, step.reflection]
    (in_value,) = on_rows(step.reflection.any(1), change, columns, [0 * step.fee])
    return step.weight * in_value + step.reflection_cost


def of_ending(equation: Equation, v: ValueModel, step: Step) -> Tensor:
    """The miss at an exit or at the horizon: what is due there, less V."""
    miss = torch.zeros_like(step.t)
    ends = step.end_weight > LEAST_END_WEIGHT
    if step.closing:  # A date at the horizon has already counted what is due there.
        ends &= ~equation.problem.calendar.is_on_a_date(step.t)
    if not ends.any():
        return miss
    t = step.end_time[ends].double()
    x = step.end_state[ends].double()
    if not step.closing:  # V is steep there, so float32 is not near enough to the boundary.
        x = equation.problem.domain.nearest_boundary(x)
    excess = equation.boundary_value(t, x, terminal=step.closing) - v._value_at(t, x)
    miss[ends] = step.end_weight[ends] * excess.to(miss)
    return miss
