"""The linear algebra of a Gauss-Newton step."""

import torch
from torch import Tensor

from mdtorch.errors import DivergedError
from mdtorch.support import parallel

STRIP = 160  # The rows of a Gram matrix that are formed at once: enough for a fast product.
CHUNK = 64  # The rows of a Jacobian that are squared at once, which keeps them in cache.
MOST_RAISES = 20  # Of the damping. Beyond 4²⁰, the matrix itself cannot be finite.


class DampedSystem:
    """(JᵀJ + damping · D) step = Jᵀr, factorised once for several r. It may overwrite J.

    D is the diagonal of JᵀJ plus `identity_weight` times its mean. With fewer rows than columns
    the same steps come from the smaller matrix J D⁻¹ Jᵀ, by Woodbury's identity. `damping` rises
    until the matrix is definite in J's own precision.
    """

    def __init__(self, jacobian: Tensor, damping: float, identity_weight: float) -> None:
        self.is_wide = parallel.count(jacobian) < jacobian.shape[1]
        if self.is_wide:
            whole = parallel.gather(jacobian)
            diagonal = torch.stack([rows.square().sum(0) for rows in whole.split(CHUNK)]).sum(0)
            self.scale = _metric(diagonal, identity_weight).rsqrt()
            self.matrix = whole.mul_(self.scale)
            gram = _upper_gram(self.matrix.T)
            metric = torch.ones_like(whole[:, 0])
        else:
            self.matrix = jacobian
            gram = parallel.total(_upper_gram(jacobian))
            metric = _metric(gram.diagonal(), identity_weight)
        self.upper, self.damping = _damped_cholesky(gram, metric, damping)

    def solve(self, residuals: Tensor) -> Tensor:
        """The step for these residuals."""
        if self.is_wide:
            return self.scale * (self._divide(parallel.gather(residuals)) @ self.matrix)
        return self._divide(parallel.total(residuals @ self.matrix))

    def jacobian_times(self, step: Tensor) -> Tensor:
        """J · step."""
        if self.is_wide:
            return parallel.shard(self.matrix @ (step / self.scale))
        return self.matrix @ step

    def _divide(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.upper.T, right[:, None], upper=False)
        return torch.linalg.solve_triangular(self.upper, half, upper=True)[:, 0]


def _damped_cholesky(gram: Tensor, metric: Tensor, damping: float) -> tuple[Tensor, float]:
    """The upper factor of gram + damping · diag(metric), and the damping that it took."""
    undamped = gram.diagonal().clone()
    for _ in range(MOST_RAISES):
        gram.diagonal().copy_(undamped + damping * metric)
        upper, failed = torch.linalg.cholesky_ex(gram, upper=True)
        if not failed:
            return upper, damping
        damping *= 4
    raise DivergedError("the Gauss-Newton matrix is not finite")


def _metric(diagonal: Tensor, identity_weight: float) -> Tensor:
    return diagonal + identity_weight * diagonal.mean() + 1e-30


def _upper_gram(matrix: Tensor) -> Tensor:
    """The upper triangle of AᵀA, in strips that leave most of the lower one unset."""
    size = matrix.shape[1]
    gram = matrix.new_empty(size, size)
    for k in range(0, size, STRIP):
        torch.mm(matrix[:, k : k + STRIP].T, matrix[:, k:], out=gram[k : k + STRIP, k:])
    return gram
