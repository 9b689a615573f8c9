"""Functions of time, from which a path network's weights are combined."""

import math

import numpy as np
import torch
from torch import Tensor

TERMS = 10  # In the logarithm of the time that is left, V is smooth enough for so few.


class TimeBasis:
    """Chebyshev polynomials in log(layer + the share of the horizon that is left).

    High degrees are scaled down, so that they grow only on demand. Without a horizon there is the
    constant alone.
    """

    def __init__(self, horizon: float, layer: float) -> None:
        self.horizon = horizon
        self.layer = layer
        self.span = math.log1p(1 / layer)
        self.size = 1 if horizon == math.inf else TERMS
        self.degrees = torch.arange(self.size).double()
        self.gains = 1 / (1 + self.degrees / 2)
        derivative = np.polynomial.chebyshev.chebder(np.eye(self.size + 1))[:, : self.size]
        self.derivative = torch.tensor(derivative) * self.gains / self.gains[:, None]

    def __call__(self, t: Tensor) -> Tensor:
        """The functions at these times, (n, size)."""
        place = (self.left(t) / self.layer).log1p() * (2 / self.span) - 1
        angles = place.clamp(-1.0, 1.0).acos()[:, None] * self.degrees.to(t)
        return angles.cos() * self.gains.to(t)

    def rates(self, t: Tensor) -> Tensor:
        """Their derivatives in time."""
        rate = -2 / (self.span * self.horizon * (self.layer + self.left(t)))
        return self(t) @ self.derivative.to(t) * rate[:, None]

    def nodes(self) -> Tensor:
        """Times at which to fit a function."""
        if self.size == 1:
            return torch.zeros(1, dtype=torch.float64)
        places = (1 - torch.linspace(0, math.pi, 4 * self.size, dtype=torch.float64).cos()) / 2
        return self.horizon * (1 - self.layer * (self.span * places).expm1())

    def left(self, t: Tensor) -> Tensor:
        """The share of the horizon that is left."""
        return 1 - t / self.horizon
