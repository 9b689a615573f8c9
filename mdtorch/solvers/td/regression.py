"""Linear regression on all the rows that it has seen, which keeps only what they prove."""

import math

import torch
from torch import Tensor, nn


class Regression(nn.Module):
    """Each column is tested on what it adds to those before it, so put the plain ones first."""

    gram: Tensor
    weights: Tensor
    rows: Tensor

    def __init__(self, columns: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("gram", torch.zeros(2 * [columns + outputs], dtype=torch.float64))
        self.register_buffer("weights", torch.zeros(columns, outputs))
        self.register_buffer("rows", torch.tensor(0))

    def add(self, design: Tensor, targets: Tensor) -> None:
        both, size = torch.cat([design, targets], 1).double(), len(self.weights)
        self.gram, self.rows = self.gram + both.T @ both, self.rows + len(both)
        gram = self.gram[:size, :size]
        ridge = 1e-7 * gram.diagonal() + 1e-9 * self.rows
        lower = torch.linalg.cholesky(gram + ridge.diag())
        gains = torch.linalg.solve_triangular(lower, self.gram[:size, size:], upper=False)
        noise = (self.gram.diagonal()[size:] - gains.square().sum(0)) / max(self.rows - size, 1)
        # Noise alone would seldom give any of the columns as much as this.
        luck = 2 * math.log(gains.numel() + 10) * noise.clamp(min=0)
        gains = gains * (1 - (luck / (gains.square() + 1e-300)).square()).clamp(min=0)
        self.weights = torch.linalg.solve_triangular(lower.T, gains, upper=True).float()

    def covariance(self) -> Tensor:
        """Of the misses."""
        both = torch.cat([-self.weights.double(), torch.eye(self.weights.shape[1])])
        return both.T @ self.gram @ both / self.rows.clamp(min=1)
