"""The plane on which a solution is drawn."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mdtorch.problem import Problem
from mdtorch.problem.task import Task
from mdtorch.solution import Solution


@dataclass(frozen=True)
class Plane:
    """The first two coordinates at one time, the rest held central; in 1D, x against t.

    In 1D without a horizon it is a `line`, and all of its rows are the same.
    """

    across: np.ndarray
    up: np.ndarray
    t: Tensor
    x: Tensor
    inside: np.ndarray
    labels: tuple[str, str]
    line: bool

    @classmethod
    def of(cls, task: Task, time: float, size: int) -> "Plane":
        domain, unit = task.domain, torch.linspace(-1, 1, size, dtype=torch.float64) * (1 - 1e-6)
        up = unit[:, None].expand(size, size)
        states = domain.chart.from_unit(unit[:, None])
        held = domain.chart.from_unit(torch.zeros_like(domain.centre))
        if isinstance(task, Problem) and isinstance(task.start, Tensor):
            held = task.start.mean(0)
        x = held.repeat(size, size, 1)
        x[..., 0] = states[:, 0]
        t = torch.full_like(up, time)
        if domain.dim == 1:
            t = up = (up + 1) / 2 * (1.0 if task.stationary else task.horizon)
        else:
            x[..., 1] = up = states[:, 1:2].expand(size, size)
        inside = domain.contains(x.flatten(0, 1)).view(size, size).numpy()
        labels = ("x", "t") if domain.dim == 1 else ("x₁", "x₂")
        return cls(
            x[..., 0].numpy(), up.numpy(), t, x, inside, labels, domain.dim == 1 and task.stationary
        )

    def values(self, solution: Solution) -> np.ndarray:
        return np.ma.masked_where(~self.inside, solution.value(self.t, self.x).numpy())

    def actions(self, solution: Solution) -> np.ndarray:
        """Shape (p, size, size)."""
        actions = solution.action(self.t, self.x).permute(2, 0, 1).numpy()
        return np.ma.masked_where(np.broadcast_to(~self.inside, actions.shape), actions)
