"""How near to a wall a step lands. Exits are too rare to learn from, but every step shows this."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from mdtorch.domains import Domain
from mdtorch.solvers.neural.fitting import Fitter, GaussNewton
from mdtorch.solvers.neural.mlp import MLP
from mdtorch.support.calculus import dot

Combine = Callable[[Tensor], Tensor]  # from a constant and coefficients to values at some actions


class Landing(nn.Module):
    """The mean and the spread of a step's change in the lowest wall, in units of `stride`."""

    def __init__(self, domain: Domain, inputs: int, terms: int, stride: float) -> None:
        super().__init__()
        self.domain, self.stride = domain, stride
        self.mean, self.spread = MLP(inputs, 10, 2, terms), MLP(inputs, 6, 1, terms)

    def fitters(self) -> list[Fitter]:
        return [
            GaussNewton(self.mean, medians=torch.inf, least_damping=1e-3, least_evenness=1e-2),
            GaussNewton(self.spread, medians=torch.inf, least_damping=1e-1, least_evenness=0.3),
        ]

    def overshoot(self, x: Tensor, features: Tensor) -> Callable[[Combine], Tensor]:
        """How far beyond the wall a step is expected to land, in its standard deviations."""
        level, mean, spread = self._level(x)[:, None], self.mean(features), self.spread(features)
        return lambda at: (-(level + at(mean)) * (-at(spread)).exp()).clamp(-12.0, 12.0)

    def nearness(self, x: Tensor) -> Tensor:
        return (-self._level(x) / 2).exp()

    def fit(
        self,
        x: Tensor,
        after: Tensor,
        features: Tensor,
        terms: Tensor,
        fitters: list[Fitter],
        progress: float,
    ) -> None:
        change = self._level(after) - self._level(x)

        def spread() -> Tensor:
            return dot(self.spread(features), terms).exp()

        miss, weight = (dot(self.mean(features), terms) - change).abs(), 1 / (spread() + 1e-3)
        fitters[0].fit(
            lambda: weight * (dot(self.mean(features), terms) - change), progress=progress
        )
        fitters[1].fit(lambda: weight * (spread() - 1.25 * miss), progress=progress)

    def _level(self, x: Tensor) -> Tensor:
        return self.domain.walls(x).amin(1) / self.stride
