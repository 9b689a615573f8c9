"""What the boundary does to a state that moves at once, by a jump or by an intervention."""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.errors import InputError
from mdtorch.problem.task import Task


class Landing(NamedTuple):
    """Where some moves lead. One that does not happen, or that exits, has its own mark."""

    x: Tensor
    happens: Tensor
    exits: Tensor


def land(task: Task, x: Tensor, after: Tensor) -> Landing:
    """A constraint blocks a move, a reflecting side cuts it short, and a periodic axis wraps it."""
    domain, blocked = task.domain, _beyond_values(task.domain, after).any(1)
    for faces in (domain.constraints, task.pushed_faces):
        if len(faces.axes):
            blocked = blocked | (faces.depths(after) < 0).any(1)
    exits = (domain.walls(after) <= 0).any(1) & ~blocked
    after = torch.where(exits[:, None], after, domain.clip(after))
    return Landing(torch.where(blocked[:, None], x, after), ~blocked, exits)


def require_valid_targets(name: str, domain: Domain, x: Tensor, after: Tensor) -> None:
    between = (domain.between_values(after) & ~_beyond_values(domain, after)).any(1)
    changed = (after != x)[:, list(domain.parameter_axes)].any(1)
    for fault, words in (
        (between, "it leads from {} to {}, between a Discrete axis's values. Round it"),
        (changed, "it moves a Parameter, at x = {}. Use Discrete"),
    ):
        if fault.any():
            states = (one[fault][0].numpy().round(4) for one in (x, after))
            raise InputError(f"{name}.to: {words.format(*states)}")


def _beyond_values(domain: Domain, x: Tensor) -> Tensor:
    if not domain.discrete:
        return torch.zeros_like(x, dtype=torch.bool)
    low, high = (end.to(x) for end in domain.limits())
    return domain.between_values(x) & ((x < low) | (x > high))
