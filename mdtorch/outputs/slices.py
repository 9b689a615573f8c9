"""The plane on which a solution is drawn."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.problem import Problem, Task
from mdtorch.solution import Solution
from mdtorch.support import checks, seeded

Pair = tuple[int, int]
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


@dataclass(frozen=True)
class Plane:
    """Two coordinates at one time, with the rest held at the start.

    In 1D it is x against t; or, at one time, a `line` whose rows are all the same.
    """

    across: np.ndarray
    up: np.ndarray
    t: Tensor
    x: Tensor
    depth: np.ndarray  # positive inside the domain
    labels: tuple[str, str]
    line: bool

    @classmethod
    def of(cls, task: Task, time: float | None, size: int, axes: Pair = (0, 1)) -> "Plane":
        """No `time` means the start, or in 1D all times."""
        domain, unit = task.domain, torch.linspace(-1, 1, size, dtype=torch.float64) * (1 - 1e-6)
        states, (first, second) = domain.chart.from_unit(unit[:, None]), axes
        x = _held(task).repeat(size, size, 1)
        x[..., first] = states[:, first]
        t, line = torch.full_like(x[..., 0], time or 0.0), False
        if domain.dim > 1:
            x[..., second] = up = states[:, second, None].expand(size, size)
        else:
            up = (unit[:, None].expand(size, size) + 1) / 2
            line = task.stationary or time is not None
            if not line:
                t = up = up * task.horizon
        depth = domain.outline(x.flatten(0, 1)).amin(1).view(size, size).numpy()
        labels = ("x", "t") if domain.dim == 1 else (label("x", first), label("x", second))
        return cls(x[..., first].numpy(), up.numpy(), t, x, depth, labels, line)

    @property
    def inside(self) -> np.ndarray:
        return self.depth > 0

    def values(self, solution: Solution) -> np.ndarray:
        return np.ma.masked_where(~self.inside, solution.value(self.t, self.x).numpy())

    def actions(self, solution: Solution) -> np.ndarray:
        """Shape (p, size, size)."""
        actions = solution.action(self.t, self.x).permute(2, 0, 1).numpy()
        return np.ma.masked_where(np.broadcast_to(~self.inside, actions.shape), actions)


def label(letter: str, index: int) -> str:
    return f"{letter}{index + 1}".translate(SUBSCRIPTS)


def check_axes(task: Task, axes: Any) -> Pair:
    dim = task.domain.dim
    if axes is None:
        return 0, 1
    given = checks.array("axes, the coordinates to show", axes, min(dim, 2)).tolist()
    first, *rest = (checks.integer("axes", axis, at_least=0, at_most=dim - 1) for axis in given)
    if first in rest:
        raise InputError(f"axes: expected two different coordinates; got {axes}")
    return first, rest[0] if rest else 1


@seeded(0)
def _held(task: Task) -> Tensor:
    """The middle of the start or, if that is outside the domain, one of its states."""
    if not isinstance(task, Problem) or task.start is None:
        return task.domain.chart.from_unit(torch.zeros_like(task.domain.centre))
    starts = task.start if isinstance(task.start, Tensor) else task.sample_start(4096)
    return starts.mean(0) if task.domain.contains(starts.mean(0, True)) else starts[0]
