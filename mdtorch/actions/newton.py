"""Batched Newton's method along the central path of a self-concordant barrier."""

from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.errors import DivergedError
from mdtorch.support import dot, loops

Derivatives = Callable[[Tensor], tuple[Tensor, Tensor]]
MAX_ROUNDS = 400


def follow_path(derivatives: Derivatives, centre: Tensor, y: Tensor, stiffness: Tensor) -> Tensor:
    """The a with ∇ψ(a) + stiffness ⊙ a = y, given the barrier's gradient and Hessian.

    It minimises ψ + w · (½ Σ stiffness a² − y·a) while w rises to 1. Jumping straight to w = 1
    would hit the boundary early, and then crawl along it.
    """
    n, a = y.shape[0], centre.expand_as(y)
    hessian = derivatives(centre)[1]
    pull = y - stiffness * a
    square = dot(pull, solve(hessian.expand(n, -1, -1), pull)).clamp(min=1e-30)
    weight = (4 * square.rsqrt()).clamp(max=1)
    result, rows = a.clone(), torch.arange(n, device=y.device)
    for count in range(1, MAX_ROUNDS):
        gradient, hessian = derivatives(a)
        firm = weight[:, None] * stiffness
        step = solve(hessian + torch.diag_embed(firm), weight[:, None] * y - firm * a - gradient)
        # In the barrier's own norm, any step shorter than 1 stays inside the set.
        length = dot(step, dot(hessian, step[:, None])).clamp(min=0).sqrt()
        a = a + step / (1 + length * (length > 0.3))[:, None]
        done = (weight == 1) & ~(length > 1e-4)
        weight = torch.where(length < 1, (20 * weight).clamp(max=1), weight)
        finished = loops.settled("central path", count, done)
        if loops.tracing():
            result = a
        elif finished or 4 * int(done.sum()) > len(done):  # rows that are done cost nothing more
            result[rows] = a
            rows, a, y, stiffness, weight = (one[~done] for one in (rows, a, y, stiffness, weight))
        if finished:
            return result
    raise DivergedError(
        "Newton's method did not find the mirror map. Check that the barrier is convex, and "
        "infinite on the boundary of a bounded set"
    )


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """Solve positive definite systems (n, p, p) for vectors (n, p)."""
    p = right.shape[1]
    if p > 4 and not loops.tracing():
        return torch.linalg.solve_ex(matrices, right)[0]
    # Elimination by hand is faster for tiny systems, and ONNX has no linear solve.
    rows = list(torch.cat([matrices, right[..., None]], 2).permute(1, 2, 0).contiguous().unbind(0))
    for i in range(p):
        pivot = rows[i] / rows[i][i]
        rows = [pivot if j == i else row - row[i] * pivot for j, row in enumerate(rows)]
    return torch.stack([row[p] for row in rows], 1)
