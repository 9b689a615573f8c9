"""V's derivatives on dates, and beside the edge of a stopping region, where the second jumps."""

from functools import partial

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import FIXED, ClosedForm, Equation, ValueModel
from mdtorch.support import on_rows

NEAR = 0.1  # of the cost of a delay: the curvature below the payoff from which the edge is near


def derivative(v: ValueModel, t: Tensor, x: Tensor, order: int) -> Tensor:
    """∇V, or for an `order` of 2, ∇²V."""
    found = v.derivatives_at(t, x, hessian=order > 1)
    return (found.gradient if found.hessian is None else found.hessian).to(x)


def before_any_date(
    equation: Equation, v: ValueModel, t: Tensor, x: Tensor, found: Tensor
) -> Tensor:
    """The derivatives `found`, with those of V just before the date wherever t is on one."""
    order = found.ndim - 1

    def just_before(t: Tensor, x: Tensor) -> list[Tensor]:
        before = ClosedForm(partial(equation.options.dates.value_before, value=v._value_at))
        return [derivative(before, t, x, order)]

    return on_rows(equation.problem.calendar.is_on_a_date(t), just_before, [t, x], [found])[0]


def with_sharp_edge(
    equation: Equation, v: ValueModel, t: Tensor, x: Tensor, choice: Choice, hessian: Tensor
) -> Tensor:
    """∇²V where one waits, with what a smooth V has rounded off beside the edge put back.

    There V and ∇V are accurate, so the equation gives ½Tr(σσᵀ∇²V). The rounding lies along
    ∇²(S − V), for the stopping cost S, and so that matrix is scaled until the residual is 0.
    """
    payoff = ClosedForm(equation.problem.stop_cost)
    bend = derivative(payoff, t, x, order=2) - hessian
    sigma = equation.problem.matrix(equation.local_part(t, x, choice).sigma)
    curvature = ((bend @ sigma) * sigma).sum((1, 2)) / 2
    residual = equation.balance(v, t, x, choice, FIXED).residual.to(x)
    delay = equation.balance(payoff, t, x, choice, FIXED, after=v).residual.to(x)
    near = (delay > 0) & (curvature > NEAR * delay) & (t < equation.problem.horizon)
    lacking = torch.where(near, residual / curvature, 0)
    return hessian - lacking[:, None, None] * bend
