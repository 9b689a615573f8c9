"""The inputs of an ansatz's backbone: the state, and functions that resolve V's layers.

Each formula serves both for plain values and for jets.
"""

import math
from functools import partial

from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.networks.jet import Field, Jet, join, packed, squares
from mdtorch.networks.products import Product
from mdtorch.preparation.forcing import read_forcing
from mdtorch.preparation.scales import Scales

COORDINATE_SCALE = 1.5  # The domain then spans the curved part of a tanh.
# The similarity variable x/√(T − t) is resolved until this share of the horizon is left, and is
# scaled to be of order one for most of it.
ZOOM_ENDS = 3e-4
ZOOM_SCALE = 0.3
SHELTER_POWERS = 0, 1, 2, 4
# exp(−0.8 z − 0.36 z²) is near erfc(z/√2), and is cheaper as a jet.
TAIL_SLOPE = -0.8
TAIL_CURVATURE = -0.36


class Features:
    """Those of one equation. `forcing` is the table of future means of data that swing in time."""

    def __init__(self, equation: Equation, scales: Scales, forcing: Tensor | None) -> None:
        self.domain = equation.problem.domain
        self.has_a_horizon = not equation.problem.stationary
        self.has_rough_data = equation.traits.weak_boundary
        self.scales = scales
        self.forcing = forcing

    def __call__(
        self, coordinates: Field, left: Field, walls: Product[Field], height: Field, like: Tensor
    ) -> list[Field]:
        """Blocks of columns.

        Args:
            coordinates: the state in the chart, from −1 to 1.
            left: the time to go, as a share of the horizon.
            walls: takes products over the domain's walls.
            height: the boundary data, from 0 to 1.
        """
        scales = self.scales
        shapes = [walls(lambda wall: wall), height] + self._layers(left, walls)
        if periodic := list(self.domain.periodic_axes):
            angles = coordinates[:, periodic] * math.pi
            shapes += [(angles + shift).sin() * 0.5 + 0.5 for shift in (0.0, math.pi / 2)]
            coordinates = coordinates * (~self.domain.periodic).to(like)

        active = coordinates @ like.new_tensor(scales.subspace) if scales.subspace else coordinates
        blocks: list[Field] = [active * COORDINATE_SCALE, join(shapes) * 2 - 1]
        if scales.subspace:  # Noise in the weights of the other directions would roughen V.
            blocks.append(coordinates * scales.leak)
        if self.forcing is not None:
            blocks.append(_forcing(self.forcing, left))
        if scales.focus:
            active = self._magnified(active, like)
            blocks.append(active)
        if self.has_rough_data and self.has_a_horizon:
            # A kink or a discontinuity at T spreads as a function of (x − x₀)/√left.
            zoom = (left + ZOOM_ENDS).rsqrt() * ZOOM_SCALE
            blocks += [zoom, active * zoom]
        # A tanh layer would need a unit or two for each square, and more where no wall ends it.
        if self.domain.dim > 3 or not self.domain.bounded:
            blocks.append(squares(blocks[0]))
        return packed(blocks)

    def corner_sharpness(self, left: Field) -> Field:
        """One over the width of the layer in which the exit cost gives way to the terminal cost."""
        return (left + 1e-12).rsqrt() * (1 / self.scales.corner_width)

    def _layers(self, left: Field, walls: Product[Field]) -> list[Field]:
        """Functions that rise from 0 to 1 across the boundary layer, the terminal one and both."""
        scales = self.scales
        layers = [
            walls(partial(_saturate, width=width)) for width in _ladder(scales.boundary_layer)
        ]
        if self.has_a_horizon:
            layers.append(left)
            layers += [_saturate(left, width) for width in _ladder(scales.terminal_layer)]
        if scales.corner_width:
            sharpness = self.corner_sharpness(left)
            layers += [walls(partial(_shelter, power), sharpness) for power in SHELTER_POWERS]
        return layers

    def _magnified(self, coordinates: Field, like: Tensor) -> Field:
        """Coordinates that stretch the small region of most paths, and level off beyond it."""
        assert self.scales.focus is not None
        middle, reach = self.scales.focus
        offset = (coordinates - like.new_tensor(middle)) * (1 / like.new_tensor(reach))
        return offset * (offset * offset + 4).rsqrt() * 2


def _forcing(table: Tensor, left: Field) -> Field:
    if isinstance(left, Tensor):
        return read_forcing(table, left)[0]
    value, slope = read_forcing(table, left.value)
    return Jet(value, left.noise * slope, left.rate * slope)


def _ladder(finest: float) -> list[float]:
    """Three widths in geometric steps from the finest layer up to the whole."""
    return [finest ** (k / 3) for k in (3, 2, 1)]


def _saturate(distance: Field, width: float) -> Field:
    """A function that rises from 0 to 1 as the distance does, but mostly within `width`."""
    return distance * (distance + width).reciprocal() * (1 + width)


def _shelter(power: int, wall: Field, sharpness: Field) -> Field:
    """About the chance that noise ends on this side of a wall, in the time that is left.

    A wall's value flattens towards the middle, unlike the distance, and a `power` restores that.
    """
    deviations = wall * sharpness
    if power:
        deviations = deviations * (math.prod([wall] * (power - 1), start=wall) + 1)
    both_tails = (deviations * (deviations * TAIL_CURVATURE + TAIL_SLOPE)).exp()
    return both_tails * -0.5 + 1
