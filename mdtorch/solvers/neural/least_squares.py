"""The linear algebra of a Gauss-Newton step."""

from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.errors import DivergedError
from mdtorch.solvers.neural import parallel


def damped_solver(
    jacobian: Tensor, damping: float, evenness: float
) -> tuple[Callable[[Tensor], Tensor], float]:
    """The map r ↦ (JᵀJ + damping · D)⁻¹ Jᵀr, and the damping that made the matrix definite.

    D is the diagonal of JᵀJ plus `evenness` times its mean. With fewer rows than columns the
    same map comes from the smaller matrix J D⁻¹ Jᵀ, by Woodbury's identity.
    """
    if parallel.count(jacobian) >= jacobian.shape[1]:
        gram = parallel.total(upper_gram(jacobian))
        solve, damping = _factor(gram, _metric(gram.diagonal(), evenness), damping)
        return lambda r: solve(parallel.total(r @ jacobian)), damping

    whole = parallel.gather(jacobian)
    scale = _metric(whole.square().sum(0), evenness).rsqrt()
    scaled = whole * scale
    solve, damping = _factor(upper_gram(scaled.T), torch.ones_like(scaled[:, 0]), damping)
    return lambda r: scale * (solve(parallel.gather(r)) @ scaled), damping


def upper_gram(matrix: Tensor) -> Tensor:
    """The upper triangle of AᵀA, in strips that skip most of the lower one."""
    size = matrix.shape[1]
    gram, strip = matrix.new_zeros(size, size), max(128, 16 * -(-size // 96))
    for first in range(0, size, strip):
        gram[first : first + strip, first:] = matrix[:, first : first + strip].T @ matrix[:, first:]
    return gram


def _metric(diagonal: Tensor, evenness: float) -> Tensor:
    return diagonal + evenness * diagonal.mean() + 1e-30


def _factor(
    gram: Tensor, metric: Tensor, damping: float
) -> tuple[Callable[[Tensor], Tensor], float]:
    """In the Gram matrix's own precision, whose rounding limits the damping anyway."""
    for _ in range(20):
        system = gram.clone()
        system.diagonal().add_(damping * metric)
        upper, failed = torch.linalg.cholesky_ex(system, upper=True)
        if not failed:
            break
        damping *= 4
    else:
        raise DivergedError("the Gauss-Newton matrix is not finite")

    def solve(right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(upper.T, right[:, None], upper=False)
        return torch.linalg.solve_triangular(upper, half, upper=True)[:, 0]

    return solve, damping
