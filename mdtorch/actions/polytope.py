from typing import Any

import numpy as np
import torch
from torch import Tensor

from mdtorch.actions.barrier import NewtonSet
from mdtorch.errors import InputError
from mdtorch.support import checks

FREE = {"bounds": (None, None)}  # linprog's variables are otherwise positive


class Polytope(NewtonSet):
    """The actions with A a ≤ b, under the barrier ψ(a) = −Σ log(b − A a)."""

    def __init__(self, A: Any, b: Any) -> None:
        normals = checks.array("A", A, "k", "p")
        checks.dimension("the columns of A", normals.shape[1])
        limits = checks.array("b", b, len(normals))
        blank = ~normals.any(1)
        if (limits[blank] < 0).any():
            raise InputError("A, b: the polytope is empty, as a row of zeros has a negative bound")
        self.normals, self.limits = normals[~blank], limits[~blank]
        super().__init__(_inner_point(self.normals.numpy(), self.limits.numpy()))

    def potential(self, a: Tensor) -> Tensor:
        return -self._slack(a).log().sum(-1)

    def contains(self, a: Tensor) -> Tensor:
        return (self._slack(a.double()) >= 0).all(-1)

    def derivatives(self, a: Tensor) -> tuple[Tensor, Tensor]:
        normals, inverse = self.normals.to(a), self._slack(a).reciprocal()
        outer = (normals[:, :, None] * normals[:, None, :]).flatten(1)
        return inverse @ normals, (inverse.square() @ outer).view(-1, self.size, self.size)

    def _slack(self, a: Tensor) -> Tensor:
        return self.limits.to(a) - a @ self.normals.T.to(a)


def _inner_point(normals: np.ndarray, limits: np.ndarray) -> Tensor:
    """The centre of the largest ball inside, once each axis is scaled to the polytope's extent."""
    from scipy.optimize import linprog  # slow to import, and needed here alone

    dim, lengths = normals.shape[1], np.linalg.norm(normals, axis=1)
    normals, limits = normals / lengths[:, None], limits / lengths
    unit = np.abs(limits).max(initial=0) or 1.0  # the solver's tolerances are absolute
    limits, extent = limits / unit, np.zeros(dim)
    for axis, direction in enumerate(np.eye(dim)):
        for sign in (1, -1):
            result = linprog(-sign * direction, normals, limits, **FREE)
            if result.status == 2 and linprog(0 * direction, normals, limits, **FREE).status == 2:
                raise InputError("A, b: the polytope is empty. No action satisfies all of A a <= b")
            if result.status != 0:
                raise InputError(
                    f"A, b: the polytope is unbounded, as a[{axis}] has no "
                    f"{'upper' if sign > 0 else 'lower'} limit. Add a row that bounds it"
                )
            extent[axis] -= result.fun
    if extent.min() > 1e-12:
        scaled = normals * extent
        room = np.linalg.norm(scaled, axis=1)[:, None]
        rows = np.hstack([scaled / room, room / room])
        ball = linprog([0] * dim + [-1], rows, limits / room[:, 0], **FREE)
        if ball.status == 0 and ball.x[-1] > 1e-6:
            return torch.from_numpy(ball.x[:-1] * extent * unit)
    raise InputError(
        "A, b: the polytope is flat, with no interior. Remove a coordinate for each equality, "
        "or use Simplex for weights that sum to 1"
    )
