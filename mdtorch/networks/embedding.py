"""The state as the wide network's inputs."""

import math

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.preparation.affine_guess import DEVIATIONS
from mdtorch.problem import Problem

MOST_REGIMES = 8
CIRCLE = 2**0.5  # the radius that gives an angle's sine and cosine a deviation of 1


class Embedding:
    """Each axis is centred and scaled, and a periodic one enters as a sine and a cosine.

    A discrete axis with few values is no input: each of its `regimes` gets weights of its own.
    """

    def __init__(self, problem: Problem) -> None:
        self.domain, (self.centre, radii) = problem.domain, problem.frame()
        self.spread, self.angles = radii / DEVIATIONS, list(self.domain.periodic_axes)
        self.axes = torch.tensor([*range(len(radii)), *self.angles])  # that each input comes from
        self.regimes = _regimes(self.domain)
        self._gains = 1 / self.spread
        self._gains[list(self.regimes)] = 0

    def __call__(self, x: Tensor) -> Tensor:
        unit = (x - self.centre.to(x)) * self._gains.to(x)
        if not self.angles:
            return unit
        angles = x * self._turning(x)
        sines = torch.where(self.domain.periodic.to(x.device), CIRCLE * angles.sin(), unit)
        return torch.cat([sines, CIRCLE * angles[:, self.angles].cos()], 1)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second of each input, along its own axis."""
        first = self._gains.to(x)[None]
        if not self.angles:
            return first, 0 * first
        rate, periodic = self._turning(x), self.domain.periodic.to(x.device)
        sines = torch.where(periodic, CIRCLE * rate * (x * rate).cos(), first)
        cosines = (-CIRCLE * rate * (x * rate).sin())[:, self.angles]
        return torch.cat([sines, cosines], 1), -self(x) * rate[self.axes].square()

    def along_axes(self, by_input: Tensor) -> Tensor:
        """Sums over the inputs that each axis has."""
        if not self.angles:
            return by_input
        own, cosines = by_input.split([len(self.spread), len(self.angles)], 1)
        return own.index_add(1, self.axes[len(self.spread) :].to(own.device), cosines)

    def by_regime(self, basis: Tensor, x: Tensor) -> Tensor:
        """A copy of the basis for each regime, which is 0 outside that regime."""
        for axis, count in self.regimes.items():
            own = self.domain.ranks(x, axis)[:, None] == torch.arange(count).to(x.device)
            basis = (own[:, :, None] * basis[:, None]).flatten(1)
        return basis

    def _turning(self, like: Tensor) -> Tensor:
        return (math.pi / self.domain.radii * self.domain.periodic).to(like)


def _regimes(domain: Domain) -> dict[int, int]:
    """Their number along each axis."""
    found: dict[int, int] = {}
    for axis, values in sorted(domain.discrete.items(), key=lambda item: len(item[1])):
        if len(values) * math.prod(found.values()) <= MOST_REGIMES:
            found[axis] = len(values)
    return found
