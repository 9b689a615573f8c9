"""A value network that takes the boundary and terminal data exactly."""

import math
from typing import Generic, NamedTuple

import torch
from torch import Tensor, nn

from mdtorch.calculus import value_and_gradient, with_curvature
from mdtorch.neural.jet import Field, Jet, join, product
from mdtorch.neural.knobs import K
from mdtorch.neural.mlp import MLP
from mdtorch.scales import Scales, extended_data
from mdtorch.problem import Problem


class Inputs(NamedTuple, Generic[Field]):
    """All that V needs of a batch of points, apart from the weights."""

    features: Field
    left: Field  # the time to go, as a fraction of the horizon
    walls: Field
    data: Field


class ValueNetwork(nn.Module):
    """V = G + m (N − G), where G extends the data and the mask m vanishes where they are given.

    The network supplies N, and also the local widths of the mask's two layers.
    """

    def __init__(self, problem: Problem, scales: Scales, width: int, depth: int) -> None:
        super().__init__()
        self.problem, self.scales = problem, scales
        self.feature_count = self.inputs(*problem.examples()[:2]).features.shape[1]
        self.mlp = MLP(self.feature_count, width, depth, outputs=4)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.head(self.inputs(t, x))[:, 0]

    def slope(self, t: Tensor, x: Tensor) -> Tensor:
        return value_and_gradient(lambda x: self(t, x), x)[1]

    def head(self, inputs: Inputs[Field]) -> Field:
        scales, output = self.scales, self.mlp(inputs.features)
        level, share = output[:, 0:1], output[:, 1:2]
        steepness = ((output[:, 2:3] * (1 / K("RB", 5.0))).tanh() * K("RB", 5.0)).exp() * (
            -K("RX", 1.0) / scales.boundary_layer
        )
        mask = product((inputs.walls * steepness).expm1() * steepness.expm1().reciprocal())
        if not self.problem.stationary:
            pace = ((output[:, 3:4] * (1 / K("RB", 5.0))).tanh() * K("RB", 5.0)).exp() * (
                K("RT", 1.0) / scales.terminal_layer
            )
            mask = mask * inputs.left * (pace + 1) * (inputs.left * pace + 1).reciprocal()
        excess = inputs.data - scales.data_low
        return inputs.data + mask * (
            level * (scales.value * K("VS", 1.0)) + (share * K("SH", 1.0) - 1) * excess
        )

    def inputs(self, t: Tensor, x: Tensor) -> Inputs[Tensor]:
        domain = self.problem.domain
        return self._assemble(
            domain.to_unit(x),
            self._left(t),
            domain.walls(x).clamp(min=0),
            self._data(t, x)[:, None],
        )

    def jets(self, t: Tensor, x: Tensor, drift: Tensor) -> Inputs[Jet]:
        """The same inputs as jets, so that `head` yields LV in one forward pass."""
        problem, domain = self.problem, self.problem.domain
        sigma, radii = problem.diffusion(t, x), domain.radii.to(x)
        unit_noise = (sigma / radii[:, None]).permute(2, 0, 1).expand(-1, len(x), -1)
        unit = Jet(domain.to_unit(x), unit_noise, drift / radii)
        left = self._left(t)
        clock = Jet(left, 0 * unit_noise[..., :1], torch.full_like(left, -1 / problem.horizon))
        walls = Jet.of(
            domain.walls(x).clamp(min=0), *domain.wall_derivatives(x, sigma), drift, sigma
        )
        value, slope, rest = with_curvature(lambda x: self._data(t, x), x, sigma)
        if problem.has_exit_cost and not problem.stationary:
            rest = rest + value_and_gradient(lambda t: self._data(t, x), t)[1]
        data = Jet.of(value[:, None], slope[:, None], rest[:, None], drift, sigma)
        return self._assemble(unit, clock, walls, data)

    def _assemble(self, unit: Field, left: Field, walls: Field, data: Field) -> Inputs[Field]:
        scales = self.scales
        features = [unit * K("XS", 1.5), product(walls) * 2 - 1]
        if K("GF", 1):
            features.append(((data - scales.data_low) * (2 / scales.data_range) - 1) * K("GS", 1.0))
        for width in _ladder(scales.boundary_layer * K("LX", 1.0)):
            features.append(product(_saturate(walls, width)) * 2 - 1)
        if not self.problem.stationary:
            features.append(left * 2 - 1)
            features += [
                _saturate(left, width) * 2 - 1
                for width in _ladder(scales.terminal_layer * K("LT", 1.0))
            ]
        return Inputs(join(features), left, walls, data)

    def _left(self, t: Tensor) -> Tensor:
        return 1 - t[:, None] / self.problem.horizon

    def _data(self, t: Tensor, x: Tensor) -> Tensor:
        return extended_data(self.problem, self.scales, t, x)


def _ladder(finest: float) -> list[float]:
    """Three widths in geometric steps from the finest layer up to the whole."""
    n = K("NL", 3)
    return [finest ** (1 - k / n) for k in range(n)]


def _saturate(distance: Field, width: float) -> Field:
    """Rises from 0 to 1 as the distance does, but mostly within `width`."""
    return distance * (distance + width).reciprocal() * (1 + width)
