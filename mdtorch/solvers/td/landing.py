"""How near to a wall a step lands. Exits are too rare to learn from, but every step shows this."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from mdtorch.domains import Domain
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
