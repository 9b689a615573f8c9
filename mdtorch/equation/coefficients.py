"""The equation's coefficients under a policy."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Coefficients(NamedTuple):
    """b, ρ, f with the policy's penalty, and σ at some points. A constant σ has one row for all."""

    drift: Tensor
    discount: Tensor
    cost: Tensor
    sigma: Tensor

    def rows(self, index: Tensor | slice) -> "Coefficients":
        sigma = self.sigma if self._shared else self.sigma[index]
        return Coefficients(self.drift[index], self.discount[index], self.cost[index], sigma)

    @staticmethod
    def join(parts: Sequence["Coefficients"]) -> "Coefficients":
        *own, sigmas = zip(*parts, strict=True)
        sigma = sigmas[0] if any(part._shared for part in parts) else torch.cat(sigmas)
        return Coefficients._make([*map(torch.cat, own), sigma])

    @property
    def _shared(self) -> bool:
        return len(self.sigma) < len(self.drift)
