"""Selling's decomposition, which makes the scheme monotone for any correlation."""

from itertools import combinations

import torch
from torch import Tensor


def decompose(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Weights ρ ≥ 0 (n, k) and integer offsets e (n, k, d) with Σ ρ e eᵀ = each matrix (n, d, d).

    The matrices are positive definite and d ≤ 3. Start from d + 1 integer vectors that sum to
    zero, and reflect until no two of them make an acute angle in the matrix's metric.
    """
    n, dim, _ = matrices.shape
    if dim == 1:
        return matrices[:, 0], torch.ones(n, 1, 1, dtype=torch.long)
    base = torch.cat([torch.eye(dim), -torch.ones(1, dim)]).to(matrices).repeat(n, 1, 1)
    every = range(dim + 1)
    pairs = [(i, j, [k for k in every if k not in (i, j)]) for i, j in combinations(every, 2)]
    tolerance = 1e-12 * matrices.abs().amax((1, 2))

    def angle(i: int, j: int) -> Tensor:
        return (base[:, i, :, None] * matrices * base[:, j, None, :]).sum((1, 2))

    reflected = True
    while reflected:
        reflected = False
        for i, j, others in pairs:
            if (acute := angle(i, j) > tolerance).any():
                pivot = base[:, i] * acute[:, None]
                base[:, others] += pivot[:, None] * (2 / len(others))
                base[:, i] -= 2 * pivot
                reflected = True

    def perpendicular(others: list[int]) -> Tensor:
        if dim == 2:
            return base[:, others[0]].flip(-1) * base.new_tensor([-1, 1])
        return torch.linalg.cross(base[:, others[0]], base[:, others[1]])

    weights = torch.stack([-angle(i, j) for i, j, _ in pairs], 1).clamp(min=0)
    return weights, torch.stack([perpendicular(others) for *_, others in pairs], 1).round().long()
