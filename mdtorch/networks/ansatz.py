"""A value network that takes smooth boundary and terminal data exactly."""

import math
from functools import partial
from typing import Generic, NamedTuple

import torch
from torch import Tensor, nn

from mdtorch.equation import Equation, Expansion, ValueModel
from mdtorch.networks.jet import Field, Jet, join, packed, squares
from mdtorch.networks.mlp import MLP
from mdtorch.networks.products import Product
from mdtorch.preparation.forcing import read_forcing
from mdtorch.preparation.normalisation import OutputScaling
from mdtorch.preparation.scales import Scales, extended_data, smooth_walls
from mdtorch.support import slices, value_and_gradient, with_curvature

COORDINATE_SCALE = 1.5
LOG_RANGE = 5.0  # a layer may be e⁵ times wider or thinner than its measured width
GAIN = 2.0  # in the logarithm of V, for a unit of the output that adjusts its scaling
ZOOM_ENDS = 3e-4  # a jump at T is resolved until this share of the horizon is left


class Inputs(NamedTuple, Generic[Field]):
    """All that V needs of a batch of points, apart from the weights."""

    features: list[Field]  # blocks of the network's input
    left: Field  # the time to go, as a fraction of the horizon
    over_walls: Product[Field]
    data: Field
    size: Field | float  # of V, in `Scales.value`


class Ansatz(nn.Module, ValueModel):
    """V = G + m (N − G), where G extends the data and the mask m vanishes where they are given.

    The network supplies N, as a level plus a share of G, and the local widths of m's two layers.
    Non-smooth data would leave their kinks in V at all times, so then the network supplies G too.
    Where V runs over decades, the level has an output scaling, which the network adjusts.
    """

    def __init__(
        self,
        equation: Equation,
        scales: Scales,
        width: int,
        depth: int,
        forcing: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.forcing = forcing
        self.equation, self.problem, self.scales = equation.about(self), equation.problem, scales
        problem, self.weak = equation.problem, equation.traits.weak_boundary
        inputs = self.features(*problem.examples()[:2]).shape[1]
        outputs = 5 if self.weak or scales.output_scaling else 4
        self.mlp = MLP(inputs, width, depth, outputs, spare=int(problem.average))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.head(self.inputs(t, x))[:, 0]

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self(t, x)

    def expansion_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Expansion:
        chunks, shared = self.chunks(len(x), self.problem.noises_of(sigma)), len(sigma) == 1
        jets = (self.jets(t[k], x[k], drift[k], sigma if shared else sigma[k]) for k in chunks)
        value, generator, _ = zip(*map(self.expand, jets), strict=True)
        return Expansion(torch.cat(value), torch.cat(generator), self.ergodic_cost())

    def expand(self, inputs: Inputs[Jet]) -> Expansion:
        """As a function of the weights, among which is the ergodic cost."""
        jet = self.head(inputs)
        return Expansion(jet.value[:, 0], jet.rate[:, 0], self._ergodic_cost(jet.value))

    @torch.no_grad()
    def ergodic_cost(self) -> float:
        return float(self._ergodic_cost(self.mlp.weights[:1]))

    def size(self, x: Tensor) -> Tensor:
        size = self._size(self.problem.domain.chart.to_unit(x), x)
        return size[:, 0] if isinstance(size, Tensor) else torch.ones_like(x[:, 0])

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return join(self.inputs(t, x).features)

    def head(self, inputs: Inputs[Field]) -> Field:
        scales, output = self.scales, self.mlp(*inputs.features)
        level, share = output[:, 0:1], output[:, 1:2]
        sharpening = ((output[:, 2:4] * (1 / LOG_RANGE)).tanh() * LOG_RANGE).exp()
        data = output[:, 4:5] * scales.data_range + scales.data_low if self.weak else inputs.data
        decay = sharpening[:, 0:1] * (-1 / scales.boundary_layer)
        if scales.corner_width:
            decay = decay - sharpening[:, 0:1] * self._corner_sharpness(inputs.left)
        mask = inputs.over_walls(_rise, decay)
        if not self.problem.stationary:
            rate = sharpening[:, 1:2] * (1 / scales.terminal_layer)
            late = inputs.left * (rate + 1) * (inputs.left * rate + 1).reciprocal()
            mask = mask * (late + (late - 1) * (mask - 1) if scales.corner_width else late)
        if scales.output_scaling:
            size = inputs.size * ((output[:, 4:5] * (GAIN / LOG_RANGE)).tanh() * LOG_RANGE).exp()
            return data + mask * (level * size * scales.value + share * data)
        return data + mask * (level * scales.value + (share - 1) * (data - scales.data_low))

    def inputs(self, t: Tensor, x: Tensor) -> Inputs[Tensor]:
        domain = self.problem.domain
        walls, data = smooth_walls(self.equation, x), self._data(t, x)[:, None]
        return self._assemble(domain.chart.to_unit(x), self._left(t), walls, data, x)

    def jets(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor | None) -> Inputs[Jet]:
        """The same inputs as jets, so that `head` yields LV in one forward pass.

        Without a `sigma` time stands still too, which leaves V's derivative along `drift`.
        """
        ageing = int(sigma is not None)
        sigma = x.new_zeros(1, x.shape[1], 1) if sigma is None else self.problem.matrix(sigma)
        problem, domain, left = self.problem, self.problem.domain, self._left(t)
        stretch, second = domain.chart.derivatives(x)
        rate = stretch * drift + second * sigma.square().sum(2) / 2
        unit = Jet(domain.chart.to_unit(x), (sigma * stretch[..., None]).permute(2, 0, 1), rate)
        silence = left.new_zeros(sigma.shape[2], len(x), 1)
        clock = Jet(left, silence, torch.full_like(left, -ageing / problem.horizon))
        gradients, traces = domain.wall_derivatives(x, sigma)
        for wall in self.equation.traits.nonsmooth_walls:
            gradients[:, wall], traces[:, wall] = 0, 0
        walls = Jet.of(smooth_walls(self.equation, x), gradients, traces, drift, sigma)
        value, gradient, rest = with_curvature(lambda x: self._data(t, x), x, sigma)
        if problem.has_exit_cost and not problem.stationary:
            rest = rest + ageing * value_and_gradient(lambda t: self._data(t, x), t)[1]
        data = Jet.of(value[:, None], gradient[:, None], rest[:, None], drift, sigma)
        return self._assemble(unit, clock, walls, data, x)

    def chunks(self, n: int, noises: int) -> list[slice]:
        """So few points at a time that a layer's jets stay within the cache."""
        return slices(n, max(64, 2**20 // ((noises + 2) * self.mlp.shapes[0][0])))

    def _assemble(self, unit: Field, left: Field, walls: Field, data: Field, x: Tensor) -> Inputs:
        scales, size = self.scales, self._size(unit, x)
        height = (data - scales.data_low) * (1 / scales.data_range)
        if scales.output_scaling:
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
        whole, unit = unit, unit @ x.new_tensor(scales.subspace) if scales.subspace else unit
        blocks = [unit * COORDINATE_SCALE, join(features) * 2 - 1]
        if scales.subspace:  # noise in the weights of the other directions would roughen V
            blocks.append(whole * scales.leak)
        if self.forcing is not None:
            blocks.append(self._forcing(self.forcing, left))
        if scales.focus:
            offset = (unit - x.new_tensor(scales.focus[0])) * (1 / x.new_tensor(scales.focus[1]))
            unit = offset * (offset * offset + 4).rsqrt() * 2
            blocks.append(unit)
        if self.weak and not self.problem.stationary:
            # A kink or a jump at T is a function of (x − x₀)/√left, and that is linear in these.
            zoom = (left + ZOOM_ENDS).rsqrt() * 0.3
            blocks += [zoom, unit * zoom]
        # A tanh layer would need a unit or two for each square, and more where no wall ends it.
        if self.problem.domain.dim > 3 or not self.problem.domain.bounded:
            blocks.append(squares(blocks[0]))
        return Inputs(packed(blocks), left, over_walls, data, size)

    @staticmethod
    def _forcing(table: Tensor, left: Field) -> Field:
        if isinstance(left, Tensor):
            return read_forcing(table, left)[0]
        value, slope = read_forcing(table, left.value)
        return Jet(value, left.noise * slope, left.rate * slope)

    def _ergodic_cost(self, like: Tensor) -> Tensor | float:
        if not self.problem.average:
            return 0.0
        return self.mlp.spares(like)[:, 0] * (self.scales.value / self.scales.time)

    def _size(self, unit: Field, like: Tensor, power: float = 1.0) -> Field | float:
        if not self.scales.output_scaling:
            return 1.0
        return (OutputScaling(*self.scales.output_scaling).logarithm(unit, like) * power).exp()

    def _corner_sharpness(self, left: Field) -> Field:
        """One over the width of the layer in which the exit cost gives way to the terminal cost."""
        return (left + 1e-12).rsqrt() * (1 / self.scales.corner_width)

    def _left(self, t: Tensor) -> Tensor:
        return 1 - t[:, None] / self.problem.horizon

    def _data(self, t: Tensor, x: Tensor) -> Tensor:
        if self.weak:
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
