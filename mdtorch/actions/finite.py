from typing import Any

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.actions.simplex import Simplex
from mdtorch.support import checks


class Finite(Simplex):
    """A list of actions, of shape (count, dim). A policy is a probability for each of them."""

    def __init__(self, points: Any) -> None:
        given = checks.as_tensor(points, "points: expected numbers of shape (count, dim)")
        table = checks.array("points", given[:, None] if given.ndim == 1 else given, "count", "dim")
        super().__init__(len(table))
        self.points, self.dim = table, table.shape[1]

    def action(self, primal: Tensor) -> Tensor:
        return self.points.to(primal)[primal.argmax(-1)]

    def near(self, a: Tensor) -> Choice:
        """The further another point is, the less likely."""
        return self.choose(-1e4 * torch.cdist(a, self.points.to(a)) / self.points.abs().max())

    def nearest(self, a: Tensor) -> Tensor:
        """The index of the point nearest to each physical action."""
        return torch.cdist(a, self.points.to(a)).argmin(1)

    def bounding_box(self) -> tuple[Tensor, Tensor]:
        return self.points.amin(0), self.points.amax(0)

    def sample(self, n: int) -> Tensor:
        return self.points[torch.randperm(max(n, self.size))[:n] % self.size]
