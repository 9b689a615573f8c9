"""The state as the inputs of a path network."""

import math

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.preparation.affine_guess import DEVIATIONS
from mdtorch.problem import Problem

MOST_REGIMES = 8  # Each has a whole set of weights, and gets just its share of the points.
CIRCLE = 2**0.5  # This radius gives an angle's sine and cosine a deviation of 1.


class Embedding:
    """Each axis is centred and scaled, and a periodic one enters as a sine and a cosine.

    A discrete axis with few values is no input: each of its `regimes` gets weights of its own.
    """

    def __init__(self, problem: Problem) -> None:
        self.domain = problem.domain
        self.centre, radii = problem.frame()
        self.spread = radii / DEVIATIONS
        self.angles = list(self.domain.periodic_axes)
        self.axes = torch.tensor([*range(len(radii)), *self.angles])  # that each input comes from
        self.regimes = _regimes(self.domain)
        self._gains = 1 / self.spread
        self._gains[list(self.regimes)] = 0

    def __call__(self, x: Tensor) -> Tensor:
        """The inputs: one for each axis, and then a cosine for each periodic one."""
        scaled = (x - self.centre.to(x)) * self._gains.to(x)
        if not self.angles:
            return scaled
        angles = x * self._turning(x)
        sines = torch.where(self.domain.periodic.to(x.device), CIRCLE * angles.sin(), scaled)
        return torch.cat([sines, CIRCLE * angles[:, self.angles].cos()], 1)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the second derivative of each input, along its own axis."""
        first = self._gains.to(x)[None]
        if not self.angles:
            return first, 0 * first
        rate = self._turning(x)
        periodic = self.domain.periodic.to(x.device)
        sines = torch.where(periodic, CIRCLE * rate * (x * rate).cos(), first)
        cosines = (-CIRCLE * rate * (x * rate).sin())[:, self.angles]
        return torch.cat([sines, cosines], 1), -self(x) * rate[self.axes].square()

    def along_axes(self, by_input: Tensor) -> Tensor:
        """For each axis, the sum over the inputs that come from it."""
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
    """The number of regimes along each axis that has them."""
    found: dict[int, int] = {}
    for axis, values in sorted(domain.discrete.items(), key=lambda item: len(item[1])):
        if len(values) * math.prod(found.values()) <= MOST_REGIMES:
            found[axis] = len(values)
    return found
