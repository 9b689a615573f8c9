"""A value network that takes smooth boundary and terminal data exactly."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from mdtorch.domains.chart import Chart
from mdtorch.equation import Equation, Expansion
from mdtorch.networks.backbone import Backbone
from mdtorch.networks.features import Features
from mdtorch.networks.jet import Field, Jet, join
from mdtorch.networks.mlp import MLP
from mdtorch.networks.own import MakeNetwork, OwnBackbone
from mdtorch.networks.products import Product
from mdtorch.networks.value import ValueNetwork
from mdtorch.preparation.normalisation import OutputScaling
from mdtorch.preparation.scales import Scales, extended_data, smooth_walls
from mdtorch.support import ValueFunction, slices, value_and_gradient, with_curvature

LOG_RANGE = 5.0  # The backbone may make a layer, or V's size, e⁵ times larger or smaller.
SIZE_GAIN = 2.0  # In the logarithm of V's size, for a unit of the output that adjusts it.
CACHE = 2**20  # The numbers in one layer's jets that stay in cache.
LEAST_CHUNK = 64
# The backbone's outputs. The last is there if the data are not smooth, or V has an output scaling.
LEVEL, SHARE, WALL_SHARPNESS, TERMINAL_SHARPNESS, DATA_OR_SIZE = range(5)


class Inputs(NamedTuple, Generic[Field]):
    """All that V needs of a batch of points, apart from the weights."""

    features: list[Field]  # the blocks of the backbone's input
    left: Field  # the time to go, as a share of the horizon
    walls: Product[Field]
    data: Field  # G
    size: Field | float  # of V, in `Scales.value`


class Ansatz(ValueNetwork):
    """V = G + m (N − G), where G extends the data and the mask m vanishes where they are given.

    The backbone supplies N, as a level plus a share of G, and the local widths of m's two layers.
    Non-smooth data would leave their kinks in V at all times, so then it supplies G too, and is
    fitted to the data. Where V runs over decades, the level has an output scaling.

    The backbone is an `MLP` of some `width` and `depth`, or the module that `make` builds.
    The `deferred` methods do all that does not depend on the weights, and return a function that
    does the rest. An optimiser calls that several times in a step.
    """

    escape_radius = 1.1  # Its layers level off beyond the truncated domain, as no V does.

    def __init__(
        self,
        equation: Equation,
        scales: Scales,
        width: int = 0,
        depth: int = 0,
        forcing: Tensor | None = None,
        make: MakeNetwork | None = None,
    ) -> None:
        super().__init__(equation)
        self.scales = scales
        self.fits_the_data = equation.fits_the_data
        # V can take its kink from the cost of such a stop, which is one of its inputs.
        self.kinked_stops = equation.options.kinked_stops
        self._features = Features(equation, scales, forcing)

        inputs = self.features(*self.problem.examples()[:2]).shape[1]
        outputs = DATA_OR_SIZE + bool(self.fits_the_data or scales.output_scaling)
        spare = int(self.problem.average)  # for the ergodic cost
        self.backbone: Backbone
        if make is None:
            self.backbone = MLP(inputs, width, depth, outputs, spare)
        else:
            moving = {LEVEL, DATA_OR_SIZE} if self.fits_the_data else {LEVEL}
            gains = [float(column in moving) for column in range(outputs)]
            self.backbone = OwnBackbone(make, inputs, gains, spare)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.head(self.inputs(t, x))[:, 0]

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return join(self.inputs(t, x).features)

    def expansion_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Expansion:
        """V and LV, from one forward pass of jets."""
        parts = []
        for rows in self.chunks(len(x), sigma):
            own_sigma = sigma if len(sigma) == 1 else sigma[rows]
            parts.append(self.deferred_expansion(t[rows], x[rows], drift[rows], own_sigma)())
        value = torch.cat([part.value for part in parts])
        return Expansion(value, torch.cat([part.generator for part in parts]), self.ergodic_cost())

    @torch.no_grad()
    def ergodic_cost(self) -> float:
        return float(self._ergodic_cost(like=self.backbone.weights[:1]))

    def artificial_boundary(self) -> Chart:
        return self.problem.domain.chart

    def size(self, x: Tensor) -> Tensor:
        """The expected size of V at each state, in `Scales.value`."""
        size = self._size(self.problem.domain.chart.to_unit(x), like=x)
        return size[:, 0] if isinstance(size, Tensor) else torch.ones_like(x[:, 0])

    def chunks(self, n: int, sigma: Tensor) -> list[slice]:
        """Slices of n points, each so short that a layer's jets stay in cache."""
        channels = self.problem.noises_of(sigma) + 2
        return slices(n, max(LEAST_CHUNK, CACHE // (channels * self.backbone.width)))

    def deferred_value(self, t: Tensor, x: Tensor) -> Callable[[], Tensor]:
        """V at these points, as a function of the weights."""
        inputs = self.inputs(t, x)
        return lambda: self.head(inputs)[:, 0]

    def deferred_expansion(
        self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor
    ) -> Callable[[], Expansion]:
        """V, LV and the ergodic cost, as a function of the weights."""
        jets = self.jets(t, x, drift, sigma)

        def expansion() -> Expansion:
            jet = self.head(jets)
            return Expansion(jet.value[:, 0], jet.rate[:, 0], self._ergodic_cost(like=jet.value))

        return expansion

    def deferred_slope(self, t: Tensor, x: Tensor, direction: Tensor) -> Callable[[], Expansion]:
        """V, with direction·∇V as its generator, as a function of the weights."""
        jets = self.jets(t, x, direction, sigma=None)

        def slope() -> Expansion:
            jet = self.head(jets)
            return Expansion(jet.value[:, 0], jet.rate[:, 0])

        return slope

    def head(self, inputs: Inputs[Field]) -> Field:
        """V (n, 1), as values or as a jet."""
        scales = self.scales
        output = self.backbone(*inputs.features)
        level = output[:, LEVEL : LEVEL + 1]
        share = output[:, SHARE : SHARE + 1]
        sharpness = _bounded_factor(output[:, WALL_SHARPNESS : TERMINAL_SHARPNESS + 1], gain=1)
        data = inputs.data
        if self.fits_the_data:
            data = output[:, DATA_OR_SIZE:] * scales.data_range + scales.data_low
        mask = self._mask(inputs, sharpness)
        if scales.output_scaling and not self.fits_the_data:
            size = inputs.size * _bounded_factor(output[:, DATA_OR_SIZE:], SIZE_GAIN)
            return data + mask * (level * size * scales.value + share * data)
        value = data + mask * (level * scales.value + (share - 1) * (data - scales.data_low))
        return value * inputs.size if scales.output_scaling else value

    def inputs(self, t: Tensor, x: Tensor) -> Inputs[Tensor]:
        """What `head` takes to give V."""
        walls = smooth_walls(self.equation, x)
        data = self._data(t, x)[:, None]
        coordinates = self.problem.domain.chart.to_unit(x)
        stop_costs = [stop.cost(t, x)[:, None] for stop in self.kinked_stops]
        return self._assemble(coordinates, self._left(t), walls, data, stop_costs, x)

    def jets(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor | None) -> Inputs[Jet]:
        """The same inputs as jets, so that `head` gives LV too.

        Without a `sigma` time stands still as well, which leaves V's derivative along `drift`.
        """
        time_rate = int(sigma is not None)
        sigma = x.new_zeros(1, x.shape[1], 1) if sigma is None else self.problem.matrix(sigma)
        left = self._left(t)
        no_noise = left.new_zeros(sigma.shape[2], len(x), 1)
        clock = Jet(left, no_noise, torch.full_like(left, -time_rate / self.problem.horizon))
        coordinates = self._coordinates_jet(x, drift, sigma)
        walls = self._walls_jet(x, drift, sigma)
        data_vary = self.problem.has_exit_cost and not self.problem.stationary
        data = _jet_of(self._data, t, x, drift, sigma, time_rate * data_vary)
        stop_costs = [
            _jet_of(stop.cost, t, x, drift, sigma, time_rate) for stop in self.kinked_stops
        ]
        return self._assemble(coordinates, clock, walls, data, stop_costs, x)

    def _mask(self, inputs: Inputs[Field], sharpness: Field) -> Field:
        """m, which rises from 0 across the boundary layer and the terminal layer."""
        scales = self.scales
        decay = sharpness[:, 0:1] * (-1 / scales.boundary_layer)
        if scales.corner_width:
            decay = decay - sharpness[:, 0:1] * self._features.corner_sharpness(inputs.left)
        in_space = inputs.walls(_rise, decay)
        if self.problem.stationary:
            return in_space
        rate = sharpness[:, 1:2] * (1 / scales.terminal_layer)
        in_time = inputs.left * (rate + 1) * (inputs.left * rate + 1).reciprocal()
        if scales.corner_width:  # Beside a wall whose data disagree with g, V leaves G at once.
            in_time = in_time + (in_time - 1) * (in_space - 1)
        return in_space * in_time

    def _coordinates_jet(self, x: Tensor, drift: Tensor, sigma: Tensor) -> Jet:
        chart = self.problem.domain.chart
        first, second = chart.derivatives(x)
        rate = first * drift + second * sigma.square().sum(2) / 2
        return Jet(chart.to_unit(x), (sigma * first[..., None]).permute(2, 0, 1), rate)

    def _walls_jet(self, x: Tensor, drift: Tensor, sigma: Tensor) -> Jet:
        gradients, traces = self.problem.domain.wall_derivatives(x, sigma)
        if constant := self.equation.traits.nonsmooth_walls:  # `smooth_walls` holds those still.
            gradients = gradients.clone()
            traces = traces.clone()
            gradients[:, constant] = 0
            traces[:, constant] = 0
        return Jet.of(smooth_walls(self.equation, x), gradients, traces, drift, sigma)

    def _assemble(
        self,
        coordinates: Field,
        left: Field,
        walls: Field,
        data: Field,
        stop_costs: list[Field],
        like: Tensor,
    ) -> Inputs[Field]:
        scales = self.scales
        size = self._size(coordinates, like)
        if scales.output_scaling:
            height = (data * self._size(coordinates, like, power=-1) * (1 / scales.value)).tanh()
        else:
            height = (data - scales.data_low) * (1 / scales.data_range)
        over_walls = Product(walls)
        features = self._features(coordinates, left, over_walls, height, like)
        for cost in stop_costs:
            features.append((cost - scales.data_low) * (1 / max(scales.data_range, scales.value)))
        return Inputs(features, left, over_walls, data, size)

    def _ergodic_cost(self, like: Tensor) -> Tensor | float:
        if not self.problem.average:
            return 0.0
        return self.backbone.spares(like)[:, 0] * (self.scales.value / self.scales.time)

    def _size(self, coordinates: Field, like: Tensor, power: float = 1.0) -> Field | float:
        if not self.scales.output_scaling:
            return 1.0
        logarithm = OutputScaling(*self.scales.output_scaling).logarithm(coordinates, like)
        return (logarithm * power).exp()

    def _left(self, t: Tensor) -> Tensor:
        return 1 - t[:, None] / self.problem.horizon

    def _data(self, t: Tensor, x: Tensor) -> Tensor:
        if self.fits_the_data:
            return torch.zeros_like(t)
        return extended_data(self.problem, self.scales, t, x)


def _jet_of(
    function: ValueFunction, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor, time_rate: int
) -> Jet:
    """That of a function of (t, x), along paths whose clock runs at this rate."""
    value, gradient, rest = with_curvature(lambda x: function(t, x), x, sigma)
    if time_rate:
        _, in_time = value_and_gradient(lambda t: function(t, x), t)
        rest = rest + time_rate * in_time
    return Jet.of(value[:, None], gradient[:, None], rest[:, None], drift, sigma)


def _bounded_factor(output: Field, gain: float) -> Field:
    """About exp(gain · output), but within a factor of exp(LOG_RANGE) of 1."""
    return ((output * (gain / LOG_RANGE)).tanh() * LOG_RANGE).exp()


def _rise(wall: Field, decay: Field) -> Field:
    """The exponential profile of a boundary layer: 0 on the wall, and 1 where its value is 1."""
    return (wall * decay).expm1() * decay.expm1().reciprocal()
