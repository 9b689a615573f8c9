"""How near to a wall a step lands. Exits are too rare to learn from, but every step shows this."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from mdtorch.domains import Domain
from mdtorch.solvers.td.regression import Regression
from mdtorch.support import dot, value_and_gradient

Combine = Callable[[Tensor], Tensor]  # from a constant and coefficients to values at some actions
RIDGES = 16  # random functions of the state
WORK = 3e8  # rows times columns squared, for each batch
FAR_SHARE = 0.15  # of the steps that begin far from any wall
PROBE = 0.05  # of the domain's least radius


class Landing(nn.Module):
    """The mean and the spread of a step, as regressions on the action's terms and the state.

    The first so many `varying` terms have weights that change with the state.
    """

    ridges: Tensor
    covariance: Tensor

    def __init__(self, domain: Domain, inputs: int, terms: int, varying: int) -> None:
        super().__init__()
        self.domain, self.terms, self.varying = domain, terms, varying
        self.reach = PROBE * float(domain.radii.min())
        self.register_buffer("ridges", torch.randn(inputs, RIDGES) / inputs**0.5)
        self.register_buffer("covariance", torch.eye(domain.dim))
        columns = terms + varying * (inputs + RIDGES)
        self.mean, self.loudness = Regression(columns, domain.dim), Regression(columns, 1)

    def overshoot(self, x: Tensor, features: Tensor) -> Callable[[Combine], Tensor]:
        """How far beyond the wall a step is expected to land, in its standard deviations."""
        (depth, normal), shapes = self._nearest_wall(x), self._shapes(features)
        inwards = self._coefficients(normal @ self.mean.weights.T.to(x), shapes)
        loudness = self._coefficients(self.loudness.weights.T.to(x), shapes)
        usual = self._variance(normal)[:, None]

        def overshoot(at: Combine) -> Tensor:
            variance = usual * (1 + at(loudness)).clamp(min=0.02)
            return (-(depth[:, None] + at(inwards)) * variance.rsqrt()).clamp(-12.0, 12.0)

        return overshoot

    def learn(self, x: Tensor, after: Tensor, features: Tensor, terms: Tensor) -> None:
        """From steps that are chosen by where they begin alone, more of them near a wall."""
        depth, normal = self._nearest_wall(x)
        nearness = (-depth / (4 * self._variance(normal).sqrt())).exp()
        luck = torch.rand(len(x)) / (FAR_SHARE + nearness)
        affordable = max(256, int(WORK / len(self.mean.weights) ** 2))
        chosen = luck.argsort()[: min(affordable, 1 + int((luck < 1).sum()))]

        terms, normal, shapes = terms[chosen], normal[chosen], self._shapes(features[chosen])
        varying = (shapes[..., None] * terms[:, None, : self.varying]).flatten(1)
        design = torch.cat([terms, varying], 1)
        step = torch.where(self.domain.periodic, 0, (after - x)[chosen])
        self.mean.add(design, step)
        self.covariance = self.mean.covariance().float()
        miss = dot(step - design @ self.mean.weights, normal)
        self.loudness.add(design, (miss.square() / self._variance(normal) - 1)[:, None])

    def _shapes(self, features: Tensor) -> Tensor:
        return torch.cat([features, (features @ self.ridges.to(features) + 0.5).tanh()], 1)

    def _coefficients(self, weights: Tensor, shapes: Tensor) -> Tensor:
        """Of the action's terms, from a row of weights for each state or one for all."""
        varying = weights[:, self.terms :].unflatten(1, (-1, self.varying))
        change = (shapes[..., None] * varying).sum(1)
        return weights[:, : self.terms] + nn.functional.pad(change, (0, self.terms - self.varying))

    def _variance(self, normal: Tensor) -> Tensor:
        least = (1e-3 * self.reach) ** 2
        return dot(normal @ self.covariance.to(normal), normal).clamp(min=least)

    def _nearest_wall(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """How far it is, by a parabola through its values, and the way in from it."""

        def lowest(x: Tensor) -> Tensor:
            return self.domain.walls(x).amin(1)

        reach = self.reach
        gradient = value_and_gradient(lowest, x + 1e-4 * reach)[1]  # a centre has no way in
        level, steepness = lowest(x), dot(gradient, gradient).sqrt() + 1e-12
        normal = gradient / steepness[:, None]
        curvature = (lowest(x - reach * normal) - level + reach * steepness) / reach**2
        root = (steepness.square() - 4 * curvature * level).clamp(min=1e-24).sqrt()
        return 2 * level / (steepness + root), normal
