"""How near to a wall a step lands. Exits are too rare to learn from, but every step shows this."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from mdtorch.domains import Domain
from mdtorch.support import dot, value_and_gradient

Combine = Callable[[Tensor], Tensor]  # from a constant and coefficients to values at some actions
RIDGES = 16  # Random functions of the state, with which the regressions can bend.
WORK = 3e8  # The most rows times columns squared in one batch.
FEWEST_ROWS = 256
FAR_SHARE = 0.15  # Of the steps that begin far from any wall, since those matter less.
PROBE = 0.05  # Of the domain's least radius: the step of a difference across a wall.
OFF_CENTRE = 1e-4  # Of that step, since the centre of a ball has no way in.
LEAST_DEVIATION = 1e-3  # Of that step.
LEAST_LOUDNESS = 0.02  # Of the usual variance, since a regression may predict less than none.
FURTHEST = 12.0  # In deviations. Beyond this the chance of an exit is 0 or 1 in float32.
# The ridge of a regression, as a share of each column's own size and for each row.
RELATIVE_RIDGE = 1e-7
ABSOLUTE_RIDGE = 1e-9


class Landing(nn.Module):
    """The mean and the spread of a step, as regressions on the action's terms and the state.

    The first so many `varying` terms have weights that change with the state.
    """

    ridges: Tensor
    covariance: Tensor

    def __init__(self, domain: Domain, inputs: int, terms: int, varying: int) -> None:
        super().__init__()
        self.domain = domain
        self.terms = terms
        self.varying = varying
        self.reach = PROBE * float(domain.radii.min())
        self.register_buffer("ridges", torch.randn(inputs, RIDGES) / inputs**0.5)
        self.register_buffer("covariance", torch.eye(domain.dim))
        columns = terms + varying * (inputs + RIDGES)
        self.mean = Regression(columns, domain.dim)
        self.loudness = Regression(columns, 1)

    def overshoot(self, x: Tensor, features: Tensor) -> Callable[[Combine], Tensor]:
        """How far beyond the wall a step is expected to land, in its standard deviations."""
        depth, normal = self._nearest_wall(x)
        shapes = self._shapes(features)
        inwards = self._coefficients(normal @ self.mean.weights.T.to(x), shapes)
        loudness = self._coefficients(self.loudness.weights.T.to(x), shapes)
        usual = self._variance(normal)[:, None]

        def overshoot(at: Combine) -> Tensor:
            variance = usual * (1 + at(loudness)).clamp(min=LEAST_LOUDNESS)
            return (-(depth[:, None] + at(inwards)) * variance.rsqrt()).clamp(-FURTHEST, FURTHEST)

        return overshoot

    def learn(self, x: Tensor, after: Tensor, features: Tensor, terms: Tensor) -> None:
        """Add some steps, which are chosen by where they begin alone, and mostly near a wall."""
        depth, normal = self._nearest_wall(x)
        nearness = (-depth / (4 * self._variance(normal).sqrt())).exp()
        luck = torch.rand(len(x)) / (FAR_SHARE + nearness)
        affordable = max(FEWEST_ROWS, int(WORK / len(self.mean.weights) ** 2))
        chosen = luck.argsort()[: min(affordable, 1 + int((luck < 1).sum()))]

        terms = terms[chosen]
        normal = normal[chosen]
        shapes = self._shapes(features[chosen])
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
        """The coefficients of the action's terms, from weights for each state or for all."""
        varying = weights[:, self.terms :].unflatten(1, (-1, self.varying))
        change = (shapes[..., None] * varying).sum(1)
        return weights[:, : self.terms] + nn.functional.pad(change, (0, self.terms - self.varying))

    def _variance(self, normal: Tensor) -> Tensor:
        least = (LEAST_DEVIATION * self.reach) ** 2
        return dot(normal @ self.covariance.to(normal), normal).clamp(min=least)

    def _nearest_wall(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The distance from the nearest wall, by a parabola through its values; and the way in."""

        def lowest(x: Tensor) -> Tensor:
            return self.domain.walls(x).amin(1)

        reach = self.reach
        _, gradient = value_and_gradient(lowest, x + OFF_CENTRE * reach)
        level = lowest(x)
        steepness = dot(gradient, gradient).sqrt() + 1e-12
        normal = gradient / steepness[:, None]
        curvature = (lowest(x - reach * normal) - level + reach * steepness) / reach**2
        root = (steepness.square() - 4 * curvature * level).clamp(min=1e-24).sqrt()
        return 2 * level / (steepness + root), normal


class Regression(nn.Module):
    """Least squares that drops what may be noise. Put the plain columns first.

    Each column is tested on what it adds to those before it.
    """

    gram: Tensor
    weights: Tensor
    rows: Tensor

    def __init__(self, columns: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("gram", torch.zeros(2 * [columns + outputs], dtype=torch.float64))
        self.register_buffer("weights", torch.zeros(columns, outputs))
        self.register_buffer("rows", torch.tensor(0))

    def add(self, design: Tensor, targets: Tensor) -> None:
        """Count these rows too, and fit the weights again."""
        both = torch.cat([design, targets], 1).double()
        size = len(self.weights)
        self.gram = self.gram + both.T @ both
        self.rows = self.rows + len(both)
        gram = self.gram[:size, :size]
        ridge = RELATIVE_RIDGE * gram.diagonal() + ABSOLUTE_RIDGE * self.rows
        lower = torch.linalg.cholesky(gram + ridge.diag())
        gains = torch.linalg.solve_triangular(lower, self.gram[:size, size:], upper=False)
        noise = (self.gram.diagonal()[size:] - gains.square().sum(0)) / max(self.rows - size, 1)
        # Noise alone would seldom give any of the columns as much as this.
        luck = 2 * math.log(gains.numel() + 10) * noise.clamp(min=0)
        gains = gains * (1 - (luck / (gains.square() + 1e-300)).square()).clamp(min=0)
        self.weights = torch.linalg.solve_triangular(lower.T, gains, upper=True).float()

    def covariance(self) -> Tensor:
        """The covariance of the misses."""
        both = torch.cat([-self.weights.double(), torch.eye(self.weights.shape[1])])
        return both.T @ self.gram @ both / self.rows.clamp(min=1)
