"""A user's query: checked, flattened into batches, and shaped again."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.problem import Task
from mdtorch.support import ValueFunction, checks


@torch.no_grad()
def answer(task: Task, field: ValueFunction, t: Any, x: Any, warn: Callable[[Tensor], None]) -> Any:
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
    _require_values(task, states.reshape(-1, dim).cpu())
    warn(states.reshape(-1, dim).cpu())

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


def _require_values(task: Task, x: Tensor) -> None:
    domain = task.domain
    if domain.discrete and len(strays := domain.between_values(x).nonzero()):
        row, axis = strays[0].tolist()
        raise InputError(
            f"x: expected {task.state_names[axis]} to be one of "
            f"{domain.discrete[axis].numpy()}; got {x[row, axis]:g}"
        )
