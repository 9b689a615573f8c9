"""Errors that are estimated from noisy samples."""

import math
from typing import NamedTuple

from scipy.special import erfcx
from torch import Tensor


class Estimate(NamedTuple):
    """The `best` guess at an error, and the `most` that it may be: two standard errors more."""

    best: float = 0.0
    most: float = 0.0

    @classmethod
    def exact(cls, error: float) -> "Estimate":
        return cls(error, error)

    @classmethod
    def positive(cls, mean: float, noise: float) -> "Estimate":
        """The estimate of a quantity that cannot be negative, from a sample's mean and its noise.

        That is the mean of the normal law cut off at 0, so one that is lost in its noise is about
        that noise.
        """
        ratio = -mean / (noise + 1e-300) / math.sqrt(2)
        lift = noise * math.sqrt(2 / math.pi) / float(erfcx(ratio)) if noise > 0 else 0.0
        return cls(max(mean + lift, 0.0), max(mean, 0.0) + 2 * noise)

    @classmethod
    def of_samples(cls, samples: Tensor) -> "Estimate":
        """The `positive` estimate of their mean."""
        return cls.positive(float(samples.mean()), standard_error(samples))

    @property
    def least(self) -> float:
        return 2 * self.best - self.most

    @property
    def doubt(self) -> float:
        return self.most - self.best

    def plus(self, other: "Estimate | float") -> "Estimate":
        other = other if isinstance(other, Estimate) else Estimate.exact(other)
        return Estimate(self.best + other.best, self.most + other.most)

    def times(self, factor: float) -> "Estimate":
        return Estimate(factor * self.best, factor * self.most)

    def at_least(self, other: "Estimate") -> "Estimate":
        return Estimate(max(self.best, other.best), max(self.most, other.most))

    def root(self) -> "Estimate":
        return Estimate(self.best**0.5, self.most**0.5)

    def straddles(self, limit: float, slack: float = 1.0) -> bool:
        """Whether noise leaves open if it is beyond the limit. Its `most` may be `slack` limits."""
        return self.least < limit < max(self.best, self.most / slack)


def standard_error(samples: Tensor) -> float:
    return float(samples.std()) / len(samples) ** 0.5


def squared_mean(samples: Tensor) -> Estimate:
    """The mean over columns of E[column]². Products of different rows leave out the variance."""
    samples = samples.double()
    repeats = len(samples)
    products = samples.sum(0).square() - samples.square().sum(0)
    return Estimate.of_samples(products / (repeats * (repeats - 1)))
