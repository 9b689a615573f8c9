"""The sparse solve in each time step."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import LinearOperator, SuperLU, bicgstab, gmres, splu
from torch import Tensor

from mdtorch.errors import DivergedError

TOLERANCE = 1e-10
MAX_ITERATIONS = 1000
FEW_JUMPS = 8  # entries in a row


class System(NamedTuple):
    """V = (moves + jumps) V + right."""

    moves: csr_array
    jumps: csr_array | None
    right: Tensor

    def apply(self, values: Tensor) -> Tensor:
        parts = (part @ values.numpy() for part in (self.moves, self.jumps) if part is not None)
        return self.right + torch.from_numpy(sum(parts))


def bdf2(dt: float, growth: float, last: Tensor, change: Tensor) -> tuple[float, Tensor]:
    """A time derivative as gain · V − known, in a step that is `growth` times the last one."""
    gain = (1 + 2 * growth) / (1 + growth) / dt
    return gain, gain * last + growth**2 / (1 + growth) / dt * change


def solve(system: System, guess: Tensor, sizes: Tensor, direct: bool) -> Tensor:
    """By BiCGSTAB, or by LU if `direct` or if that fails.

    Each unknown's error counts against its own of the `sizes`. Jumps of many sizes would fill the
    factors, so those of the moves alone then precondition GMRES.
    """
    moves, jumps, b = system.moves, system.jumps, system.right.numpy()
    if jumps is not None and direct and jumps.nnz > FEW_JUMPS * len(b) and np.isfinite(b).all():
        local, unit = _factorised(moves), sizes.numpy()
        operator = LinearOperator(
            moves.shape, lambda v: v - local.solve(jumps @ (unit * v)) / unit, dtype="f8"
        )
        found, failed = gmres(
            operator,
            local.solve(b) / unit,
            guess.numpy() / unit,
            rtol=TOLERANCE,
            restart=100,
            maxiter=3,
        )
        if not failed:
            return torch.from_numpy(unit * found)
    moves = moves if jumps is None else moves + jumps
    if not (np.isfinite(b).all() and np.isfinite(moves.data).all()):
        raise DivergedError(
            "the grid's equations are not finite. Check that the problem's functions are finite on "
            "the whole domain"
        )
    if not direct:
        unit = sizes.numpy()
        operator = LinearOperator(moves.shape, lambda v: v - moves @ (unit * v) / unit, dtype="f8")
        start = guess.numpy() / unit
        # Solving for the change makes the tolerance indifferent to units and to added constants.
        defect = b / unit - operator @ start
        size = np.linalg.norm(defect) or 1.0
        floor = TOLERANCE * np.linalg.norm(start - start.mean()) / size
        with np.errstate(all="ignore"):
            limits = {"rtol": 1e-4, "atol": floor, "maxiter": MAX_ITERATIONS}
            change = bicgstab(operator, defect / size, **limits)[0]
            if np.linalg.norm(defect / size - operator @ change) <= 2 * max(1e-4, floor):
                return torch.from_numpy(unit * (start + size * change))
        warnings.warn("BiCGSTAB did not converge, so a slower direct solve is used", stacklevel=2)
    return torch.from_numpy(_factorised(moves).solve(b))


def _factorised(moves: csr_array) -> SuperLU:
    """The factors of I − P, for a chain's matrix P.

    That is diagonally dominant, and so needs no pivoting. Where the chain drifts one way, pivots
    would undo the ordering, and fill the factors twenty times over.
    """
    matrix = (eye_array(moves.shape[0]) - moves).tocsc()
    try:
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise DivergedError(
            f"a linear solve failed ({error}). Without a horizon or a discount, every policy "
            "must leave the domain"
        ) from error
