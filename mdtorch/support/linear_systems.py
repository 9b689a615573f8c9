"""Many small positive definite systems at once, in a way that an export can hold."""

import torch
from torch import Tensor

from mdtorch.support import loops

TINY_SYSTEM = 4  # Up to so many unknowns, elimination by hand is faster than the library's.


def solve_definite(matrices: Tensor, rights: Tensor) -> Tensor:
    """The solutions (n, p, k) of positive definite systems (n, p, p), for k right sides each."""
    if rights.shape[1] > TINY_SYSTEM and not loops.tracing():  # ONNX has no linear solve.
        return torch.linalg.solve_ex(matrices, rights)[0]
    return eliminate(matrices, rights)[0]


def eliminate(matrices: Tensor, rights: Tensor) -> tuple[Tensor, Tensor]:
    """The solutions by Gauss and Jordan's elimination, and its pivots (n, p).

    A symmetric matrix is positive definite if all of those are above 0.
    """
    size = rights.shape[1]
    table = torch.cat([matrices, rights], 2).permute(1, 2, 0).contiguous()
    identity = torch.eye(size).to(table)[..., None, None]
    pivots = []
    for k in range(size):
        pivots.append(table[k, k])
        row = table[k] / table[k, k]
        table = torch.where(identity[k] > 0, row, table - table[:, k, None] * row)
    return table[:, size:].permute(2, 0, 1), torch.stack(pivots, 1)
