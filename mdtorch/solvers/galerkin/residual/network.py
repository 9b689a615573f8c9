"""A value network that takes smooth boundary and terminal data exactly."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import repeat
from typing import Generic, NamedTuple

import torch
from torch import Tensor, nn

from mdtorch.equation.hamiltonian import derivatives
from mdtorch.preparation.output_scaling import OutputScaling
from mdtorch.preparation.scales import Scales, extended_data, smooth_walls
from mdtorch.problem import Problem
from mdtorch.solvers.neural.jet import Field, Jet, join, packed, squares
from mdtorch.solvers.neural.mlp import MLP
from mdtorch.solvers.neural.products import Product
from mdtorch.support.calculus import value_and_gradient, with_curvature

COORDINATE_SCALE = 1.5
LOG_RANGE = 5.0  # a layer may be e⁵ times wider or thinner than its measured width
GAIN = 2.0  # in the logarithm of V, for a unit of the output that adjusts its envelope
ZOOM_ENDS = 3e-4  # a jump at T is resolved until this share of the horizon is left


class Inputs(NamedTuple, Generic[Field]):
    """All that V needs of a batch of points, apart from the weights."""

    features: list[Field]  # blocks of the network's input
    left: Field  # the time to go, as a fraction of the horizon
    over_walls: Product[Field]
    data: Field
    size: Field | float  # of V, in `Scales.value`


class ValueNetwork(nn.Module):
    """V = G + m (N − G), where G extends the data and the mask m vanishes where they are given.

    The network supplies N, as a level plus a share of G, and the local widths of m's two layers.
    Rough data would leave their kinks in V at all times, so then the network supplies G too.
    Where V runs over decades, the level is a multiple of an envelope, which the network adjusts.
    """

    def __init__(self, problem: Problem, scales: Scales, width: int, depth: int) -> None:
        super().__init__()
        self.problem, self.scales = problem, scales
        inputs = self.features(*problem.examples()[:2]).shape[1]
        outputs = 5 if scales.rough or scales.envelope else 4
        self.mlp = MLP(inputs, width, depth, outputs, spare=int(problem.average))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.head(self.inputs(t, x))[:, 0]

    def gradient(self, t: Tensor, x: Tensor) -> Tensor:
        return value_and_gradient(lambda x: self(t, x), x)[1]

    def derivatives(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
        return derivatives(self.problem, lambda x: self(t, x), x)

    def average(self, like: Tensor) -> Tensor:
        """The long-run average, once for each row."""
        return self.mlp.spares(like)[:, 0] * (self.scales.value / self.scales.time)

    def size(self, x: Tensor) -> Tensor:
        size = self._size(self.problem.domain.chart.to_unit(x), x)
        return size[:, 0] if isinstance(size, Tensor) else torch.ones_like(x[:, 0])

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return join(self.inputs(t, x).features)

    def generator(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
        """LV = ∂ₜV + b·∇V + ½Tr(σσᵀ∇²V)."""
        chunks = self.in_chunks(sigma, t, x, drift)
        return torch.cat([self.head(self.jets(*chunk)).rate[:, 0] for chunk in chunks])

    def embed(self, narrow: "ValueNetwork") -> None:
        self.mlp.embed(narrow.mlp)

    def head(self, inputs: Inputs[Field]) -> Field:
        scales, output = self.scales, self.mlp(*inputs.features)
        level, share = output[:, 0:1], output[:, 1:2]
        sharpening = ((output[:, 2:4] * (1 / LOG_RANGE)).tanh() * LOG_RANGE).exp()
        data = output[:, 4:5] * scales.data_range + scales.data_low if scales.rough else inputs.data
        decay = sharpening[:, 0:1] * (-1 / scales.boundary_layer)
        if scales.corner_width:
            decay = decay - sharpening[:, 0:1] * self._corner_sharpness(inputs.left)
        mask = inputs.over_walls(_rise, decay)
        if not self.problem.stationary:
            rate = sharpening[:, 1:2] * (1 / scales.terminal_layer)
            late = inputs.left * (rate + 1) * (inputs.left * rate + 1).reciprocal()
            mask = mask * (late + (late - 1) * (mask - 1) if scales.corner_width else late)
        if scales.envelope:
            size = inputs.size * ((output[:, 4:5] * (GAIN / LOG_RANGE)).tanh() * LOG_RANGE).exp()
            return data + mask * (level * size * scales.value + share * data)
        return data + mask * (level * scales.value + (share - 1) * (data - scales.data_low))

    def inputs(self, t: Tensor, x: Tensor) -> Inputs[Tensor]:
        domain = self.problem.domain
        walls, data = smooth_walls(self.problem, self.scales, x), self._data(t, x)[:, None]
        return self._assemble(domain.chart.to_unit(x), self._left(t), walls, data, x)

    def jets(
        self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor, *, ageing: float = 1.0
    ) -> Inputs[Jet]:
        """The same inputs as jets, so that `head` yields LV in one forward pass.

        Without `ageing` and noise, that is V's slope along `drift`.
        """
        problem, domain, left = self.problem, self.problem.domain, self._left(t)
        stretch, hessian = domain.chart.derivatives(x)
        rate = stretch * drift + hessian * sigma.square().sum(2) / 2
        unit = Jet(domain.chart.to_unit(x), (sigma * stretch[..., None]).permute(2, 0, 1), rate)
        silence = left.new_zeros(sigma.shape[2], len(x), 1)
        clock = Jet(left, silence, torch.full_like(left, -ageing / problem.horizon))
        gradients, traces = domain.wall_derivatives(x, sigma)
        for rough in self.scales.rough_walls:
            gradients[:, rough], traces[:, rough] = 0, 0
        walls = Jet.of(smooth_walls(problem, self.scales, x), gradients, traces, drift, sigma)
        value, gradient, rest = with_curvature(lambda x: self._data(t, x), x, sigma)
        if problem.has_exit_cost and not problem.stationary:
            rest = rest + ageing * value_and_gradient(lambda t: self._data(t, x), t)[1]
        data = Jet.of(value[:, None], gradient[:, None], rest[:, None], drift, sigma)
        return self._assemble(unit, clock, walls, data, x)

    def in_chunks(self, sigma: Tensor, *columns: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The columns and then σ, for so few points that a layer's jets stay within the cache."""
        rows = max(64, 2**20 // ((sigma.shape[2] + 2) * self.mlp.shapes[0][0]))
        noises = repeat(sigma) if len(sigma) == 1 else sigma.split(rows)
        return zip(*(column.split(rows) for column in columns), noises, strict=False)

    def _assemble(
        self, unit: Field, left: Field, walls: Field, data: Field, x: Tensor
    ) -> Inputs[Field]:
        scales, size = self.scales, self._size(unit, x)
        height = (data - scales.data_low) * (1 / scales.data_range)
        if scales.envelope:
            height = (data * self._size(unit, x, power=-1) * (1 / scales.value)).tanh()
        over_walls = Product(walls)
        features = [over_walls(lambda wall: wall), height]
        for width in _ladder(scales.boundary_layer):
            features.append(over_walls(partial(_saturate, width=width)))
        if not self.problem.stationary:
            features.append(left)
            features += [_saturate(left, width) for width in _ladder(scales.terminal_layer)]
        if scales.corner_width:
            sharpness = self._corner_sharpness(left)
            features += [over_walls(partial(_sheltered, k), sharpness) for k in (0, 1, 2, 4)]
        if periodic := list(self.problem.domain.periodic_axes):
            angles = unit[:, periodic] * math.pi
            features += [(angles + shift).sin() * 0.5 + 0.5 for shift in (0.0, math.pi / 2)]
            unit = unit * (~self.problem.domain.periodic).to(x)
        blocks = [unit * COORDINATE_SCALE, join(features) * 2 - 1]
        if scales.rough and not self.problem.stationary:
            # A kink or a jump at T is a function of (x − x₀)/√left, and that is linear in these.
            zoom = (left + ZOOM_ENDS).rsqrt() * 0.3
            blocks += [zoom, unit * zoom]
        # A tanh layer would need a unit or two for each square, and more where no wall ends it.
        if self.problem.domain.dim > 3 or not self.problem.domain.bounded:
            blocks.append(squares(blocks[0]))
        return Inputs(packed(blocks), left, over_walls, data, size)

    def _size(self, unit: Field, like: Tensor, power: float = 1.0) -> Field | float:
        if not self.scales.envelope:
            return 1.0
        return (OutputScaling(*self.scales.envelope).logarithm(unit, like) * power).exp()

    def _corner_sharpness(self, left: Field) -> Field:
        """One over the width of the layer in which the exit cost gives way to the terminal cost."""
        return (left + 1e-12).rsqrt() * (1 / self.scales.corner_width)

    def _left(self, t: Tensor) -> Tensor:
        return 1 - t[:, None] / self.problem.horizon

    def _data(self, t: Tensor, x: Tensor) -> Tensor:
        if self.scales.rough:
            return torch.zeros_like(t)
        return extended_data(self.problem, self.scales, t, x)


def _ladder(finest: float) -> list[float]:
    """Three widths in geometric steps from the finest layer up to the whole."""
    return [finest ** (k / 3) for k in (3, 2, 1)]


def _rise(wall: Field, decay: Field) -> Field:
    return (wall * decay).expm1() * decay.expm1().reciprocal()


def _sheltered(power: int, wall: Field, sharpness: Field) -> Field:
    """A wall's value flattens towards the middle, unlike the distance, which a power restores."""
    depth = wall * sharpness
    if power:
        depth = depth * (math.prod([wall] * (power - 1), start=wall) + 1)
    return _chance_of_crossing(depth) * -0.5 + 1


def _chance_of_crossing(depth: Field) -> Field:
    """About erfc(depth/√2): that noise gets so many standard deviations away in the time left."""
    return (depth * (depth * -0.36 - 0.8)).exp()


def _saturate(distance: Field, width: float) -> Field:
    """Rises from 0 to 1 as the distance does, but mostly within `width`."""
    return distance * (distance + width).reciprocal() * (1 + width)
