"""The weight of each point's residual, so that the layers do not drown the interior."""

import torch
from torch import Tensor

from mdtorch.equation import LinearEquation
from mdtorch.networks import Ansatz
from mdtorch.preparation.guess import Guess
from mdtorch.support import dot, parallel

# The least size of the terms, in V's own size over a typical time. Where one may act, the terms of
# waiting say nothing of a gap's size, and beside rough data they say nothing of a shock's.
LEAST_TERMS = 1e-3
LEAST_TERMS_WITH_OPTIONS = 0.3
LEAST_TERMS_WITH_ROUGH_DATA = 1.0
# Beside rough data the terms are taken to be this share of V over the time to reach T or a wall.
# A wall's part has a power below 1, or nothing near it would count.
SHOCK_SHARE = 0.1
WALL_POWER = 0.75
NEAREST_WALL = 1e-6
NEAREST_TIME = 1e-4
AT_REST = 10  # Where paths come to rest their terms vanish, but count as a tenth of the mean.


def residual_weights(
    network: Ansatz,
    guess: Guess | None,
    t: Tensor,
    x: Tensor,
    linear: LinearEquation,
    gradient: Tensor,
    on_paths: slice,
) -> Tensor:
    """One over the size of the equation's terms at each point, plus four times their usual size.

    That is their median over the rows that are `on_paths`.
    """
    problem = network.problem
    scales = network.scales
    size = _size_of_value(network, guess, t, x)
    if network.fits_the_data:
        terms = _terms_of_a_shock(network, t, x)
        least = LEAST_TERMS_WITH_ROUGH_DATA
    else:
        terms = _terms(network, t, x, linear, gradient) / size
        least = LEAST_TERMS_WITH_OPTIONS if network.equation.options else LEAST_TERMS

    all_terms = parallel.gather(terms)
    usual = all_terms[on_paths].median()
    if problem.endless and not problem.average:
        usual = usual.maximum(all_terms.mean() / AT_REST)
    return torch.reciprocal(terms + 4 * usual + least * scales.value / scales.time) / size


def _terms(
    network: Ansatz, t: Tensor, x: Tensor, linear: LinearEquation, gradient: Tensor
) -> Tensor:
    """The larger of the transport, by drift and by jumps, and half of the running cost."""
    transport = dot(linear.drift, gradient).abs()
    if linear.transitions:
        transport = transport + linear.transitions.applied_to(network, t, x, network(t, x)).abs()
    return transport.maximum(linear.source.abs() / 2)


def _terms_of_a_shock(network: Ansatz, t: Tensor, x: Tensor) -> Tensor:
    """The size that the noise allows the terms to have, this far from T and from the walls.

    V could hide a discontinuity of the data in a shock, which its own steepness would excuse.
    """
    problem = network.problem
    scales = network.scales
    depths = problem.domain.walls(x).clamp(min=NEAREST_WALL) / x.new_tensor(scales.wall_noise)
    left = (problem.horizon - t) / scales.time + NEAREST_TIME
    rate = 1 / left + (scales.time * depths.pow(-2).sum(1)) ** WALL_POWER
    return SHOCK_SHARE * rate * scales.value / scales.time


def _size_of_value(network: Ansatz, guess: Guess | None, t: Tensor, x: Tensor) -> Tensor:
    """V's size at each point, in `Scales.value`. The network's own scaling ignores time."""
    size = network.size(x)
    scales = network.scales
    if not (guess and scales.output_scaling) or network.problem.stationary:
        return size
    return size.minimum(1 + guess.value(t, x).abs() / (scales.value * network.problem.unit))
