"""Residuals as functions of a network's weights, and the loss that is made of them."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor, nn

from mdtorch.support import parallel

Residual = Callable[[], Tensor]  # It gives residuals (n,) under the weights that the network has.
MEDIANS = 3.0  # By default the loss turns linear here, which is two deviations of a normal error.


class Fittable(Protocol):
    """A network whose weights lie in one vector."""

    weights: nn.Parameter

    def linearise(self, residual: Residual) -> tuple[Tensor, Callable[[Tensor], None]]:
        """The residuals (n,), and a function that writes their Jacobian into an (n, weights)."""


class RobustLoss:
    """Pseudo-Huber: squares up to `medians` times the median residual, and linear beyond."""

    def __init__(self, residuals: Tensor, medians: float) -> None:
        self.knee = medians * (parallel.gather(residuals.detach()).abs().median() + 1e-15)

    def __call__(self, residuals: Tensor) -> Tensor:
        """Each residual's loss, which is its square where it is small."""
        return 2 * residuals.square() / (1 + self.inverse_weights(residuals))

    def inverse_weights(self, residuals: Tensor) -> Tensor:
        """√(1 + (r / knee)²), which is one over each residual's weight in least squares."""
        return (1 + (residuals / self.knee).square()).sqrt()

    def mean(self, residuals: Tensor) -> float:
        return float(parallel.gather(self(residuals.detach())).mean())


def evaluate(chunks: Sequence[Residual]) -> Tensor:
    """The residuals of all the chunks, end to end."""
    return joined([chunk() for chunk in chunks])


def joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))
