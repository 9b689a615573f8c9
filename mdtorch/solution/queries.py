"""A user's query: checked, flattened into batches, and shaped again."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mdtorch.domains.base import ROUNDING
from mdtorch.errors import InputError
from mdtorch.problem import Problem, Task
from mdtorch.support import ValueFunction, checks

OVERRUN = 0.1  # of the horizon: how early or late a controller may ask for an action
OVERSHOOT = 0.5  # in radii of the domain: how far beyond its box a state may be
Check = Callable[[Tensor, Tensor], None]


@torch.no_grad()
def answer(task: Task, field: ValueFunction, t: Any, x: Any, check: Check) -> Any:
    """The field at these times and states, in their shape and their kind of array."""
    dim = task.domain.dim
    states = checks.as_tensor(x, f"x: expected numbers of shape (..., {dim})")
    if states.dtype not in (torch.float32, torch.float64):
        states = states.float()
    times = checks.as_tensor(t, "t: expected a number or an array").to(states)
    if states.shape[-1:] != (dim,):
        raise InputError(f"x: expected shape (..., {dim}); got {checks.describe(states.shape)}")
    try:
        batch = torch.broadcast_shapes(times.shape, states.shape[:-1])
        if times.ndim > 1 and states.ndim == 2:  # a column of times would give an (n, n) table
            raise RuntimeError
    except RuntimeError:
        raise InputError(
            f"t: expected a number or shape {checks.describe(states.shape[:-1])}; "
            f"got {checks.describe(times.shape)}"
        ) from None
    if times.isnan().any() or not states.isfinite().all():
        raise InputError("t, x: expected finite numbers; got NaN or infinity")
    check(times.flatten().cpu(), states.reshape(-1, dim).cpu())

    rows = max(64, min(2**14, 2**21 // max(dim, task.actions.size)))
    with torch.inference_mode(False), torch.no_grad():  # the policy differentiates the value
        times = times.expand(batch).reshape(-1).cpu().clone()
        flat = states.expand(*batch, dim).reshape(-1, dim).cpu().clone()
        if not len(flat):
            times, flat = flat.new_zeros(1), task.examples()[1][:1].to(flat)
        chunks = zip(times.split(rows), flat.split(rows), strict=True)
        result = torch.cat([field(*chunk) for chunk in chunks])[: batch.numel()]
    result = result.reshape(batch + result.shape[1:])
    result = result.to(states if result.is_floating_point() else states.device)
    return result if isinstance(x, Tensor) else result.numpy()


def require_answerable(task: Task, t: Tensor, x: Tensor, *, of_policy: bool) -> None:
    """Refuse a time or a state of which the problem says nothing.

    A controller's clock and its state overshoot a little, so a query `of_policy` may too.
    """
    _require_values(task, x)
    if not isinstance(task, Problem):  # a simulator's box and its last step are only guesses
        return
    slack = (OVERRUN if of_policy else ROUNDING) * task.horizon
    if len(strays := t[(t < -slack) | (t > task.horizon + slack)]):
        raise InputError(
            f"t: expected a time from 0 to the horizon, {task.horizon:g}; got {strays[0]:g}. "
            "For later times, solve with a longer horizon"
        )

    domain = task.domain
    limits, radii = torch.stack(domain.limits()), domain.radii
    firm = domain.static & domain.continuous
    if not of_policy:
        firm = firm | domain.sides_of("constrain") | task.pushed_faces.sides(domain.dim)
    margins = torch.where(firm, ROUNDING * (limits.abs() + radii), OVERSHOOT * radii)
    below, above = margins.expand(2, -1)
    outside = ((x < limits[0] - below) | (x > limits[1] + above)) & ~domain.periodic
    if outside.any():
        row, axis = outside.nonzero()[0].tolist()
        low, high = limits[:, axis].tolist()
        raise InputError(
            f"x: expected {task.state_names[axis]} to be from {low:g} to {high:g}; got "
            f"{x[row, axis]:g}. Solve on a domain that holds it, or clip it yourself"
        )


def _require_values(task: Task, x: Tensor) -> None:
    domain = task.domain
    if domain.discrete and len(strays := domain.between_values(x).nonzero()):
        row, axis = strays[0].tolist()
        raise InputError(
            f"x: expected {task.state_names[axis]} to be one of "
            f"{domain.discrete[axis].numpy()}; got {x[row, axis]:g}"
        )
