"""A law of numbers as a mixture of parts, each a fine table of values and their masses."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily, TransformedDistribution, VonMises
from torch.special import ndtri

REACH = 12.0  # in normal scores: far enough for the mean of a Pareto law whose shape is 1.2
SCORES = torch.linspace(-REACH, REACH, 4801, dtype=torch.float64)
SCORE_MASSES = (-SCORES.square() / 2).softmax(0)
DRAWS = 4096  # that place a table
DENSITY_POINTS = 40_001
MOST_VALUES = 2**22  # of a discrete law
TOLERANCE = 1e-3  # of a table's mean and deviation, in deviations


class UnsupportedLawError(Exception):
    """Its message says what is wrong with the law."""


class Part(NamedTuple):
    """`values` and `masses` have shape (k, *batch). A continuous part has a row for each score."""

    values: Tensor
    masses: Tensor
    is_continuous: bool


@contextmanager
def float64_by_default() -> Iterator[None]:
    """Some laws compare their parameters with constants in the default precision, and fail."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def parts_of(law: Any) -> list[Part]:
    """The parts of a law whose parameters are float64. Their masses add up to 1."""
    if isinstance(law, MixtureSameFamily):
        return _mixed(law)
    if type(law).log_prob is TransformedDistribution.log_prob:
        parts = [_transformed(part, law.transforms) for part in parts_of(law.base_dist)]
    else:
        parts = [_enumerated(law) if law.support.is_discrete else _tabulated(law)]
    _require_own_moments(law, parts)
    return parts


def _mixed(law: MixtureSameFamily) -> list[Part]:
    shares = law.mixture_distribution.probs
    shares = shares / shares.sum(-1, keepdim=True)
    return [
        Part(part.values[..., k], (part.masses * shares)[..., k], part.is_continuous)
        for part in parts_of(law.component_distribution)
        for k in range(shares.shape[-1])
    ]


def _transformed(part: Part, transforms: list[Any]) -> Part:
    values = part.values
    for transform in transforms:
        values = transform(values)
    return part._replace(values=values)


def _enumerated(law: Any) -> Part:
    """All the whole numbers that have a mass worth counting."""
    draws = law.sample((DRAWS,))
    margin = 6 * float(draws.max() - draws.min()) + 64
    low, high = _limits(law)
    first, last = float(low.min()), float(high.max())
    if last - first > MOST_VALUES:
        first = max(first, float(draws.min()) - margin)
        last = min(last, float(draws.max()) + margin)
    if last - first > MOST_VALUES:
        raise UnsupportedLawError("it has too many values to sum. Use a continuous law")
    values = _batched(torch.arange(first, last + 1, dtype=torch.float64), law)
    masses = _density(law, values, inside=draws[0])
    return Part(values, masses / masses.sum(0), is_continuous=False)


def _tabulated(law: Any) -> Part:
    """The quantile at each score, by summing the density from both ends."""
    draws = law.sample((DRAWS,))
    points, lengths = _points_across(law, draws)
    masses = _density(law, points, inside=draws.median(0).values) * lengths
    # A density with a pole may have some of its mass within rounding of that bound.
    beside_bounds = _outermost(masses)
    lacking = 1 - masses.sum(0)
    masses += (lacking > 1e-5) * lacking * beside_bounds / (beside_bounds.sum(0) + 1e-300)
    masses /= masses.sum(0)

    below = masses.cumsum(0) - masses / 2
    above = masses.flip(0).cumsum(0).flip(0) - masses / 2
    scores = torch.where(below < above, ndtri(below), -ndtri(above)).clamp(-40, 40)
    columns = zip(*(one.reshape(len(one), -1).T for one in (scores, points)), strict=True)
    quantiles = np.stack([np.interp(SCORES, *column) for column in columns], 1)
    values = torch.from_numpy(quantiles).view(-1, *law.batch_shape)
    return Part(values, _batched(SCORE_MASSES, law), is_continuous=True)


def _points_across(law: Any, draws: Tensor) -> tuple[Tensor, Tensor]:
    """Points that run through the support and far into its tails, and their cells' lengths.

    They are evenly spread near the median, in a coordinate that sends finite bounds to infinity.
    """
    low, high = _limits(law)
    shares = draws.new_tensor([0.25, 0.5, 0.75])
    has_low, has_high = low.isfinite(), high.isfinite()
    lower, median, upper = draws.quantile(shares, dim=0)
    width = (upper - lower).clamp(min=1e-300)

    def stretched(z: Tensor) -> Tensor:
        from_low = (z - low).clamp(min=1e-300).log().where(has_low, 0)
        from_high = (high - z).clamp(min=1e-300).log().where(has_high, 0)
        return torch.where(has_low | has_high, from_low - from_high, ((z - median) / width).asinh())

    centre = stretched(median)
    scale = (stretched(upper) - stretched(lower)).clamp(1e-12, 1.0)
    longest = (700 / scale).asinh()  # beyond which an exponential overflows
    even = _batched(torch.linspace(-1, 1, DENSITY_POINTS, dtype=torch.float64), law) * longest
    u = (centre + scale * even.sinh()).clamp(-700, 700)
    steps = scale * even.cosh() * (even[1] - even[0])

    between = low + (high - low) * u.sigmoid(), (high - low) * u.sigmoid() * (-u).sigmoid()
    one_sided = torch.where(has_low, low + u.exp(), high - (-u).exp())
    beside = one_sided, torch.where(has_low, u, -u).exp()
    free = median + width * u.sinh(), width * u.cosh()
    points, slopes = (
        torch.where(has_low & has_high, two, torch.where(has_low | has_high, one, none))
        for two, one, none in zip(between, beside, free, strict=True)
    )
    return points.nan_to_num(), (slopes * steps).nan_to_num(posinf=0)


def _limits(law: Any) -> tuple[Tensor, Tensor]:
    """The least and the greatest value. torch gives an angle the whole line as its support."""
    support = law.support
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    if isinstance(law, VonMises):
        ends = -math.pi, math.pi
    if support is torch.distributions.constraints.boolean:
        ends = 0, 1
    low, high = (torch.as_tensor(end, dtype=torch.float64) for end in ends)
    return low, high


def _density(law: Any, values: Tensor, inside: Tensor) -> Tensor:
    """0 outside the support, where a value from `inside` it stands in for torch's sake."""
    allowed = law.support.check(values)
    density = law.log_prob(values.where(allowed, inside.double())).exp()
    return density.nan_to_num(0, 0, 0) * allowed


def _outermost(masses: Tensor) -> Tensor:
    """The first and the last mass of each column that is not 0, and 0 elsewhere."""
    rank = (masses > 0).cumsum(0)
    return masses * ((rank == 1) | (rank == rank[-1]))


def _batched(column: Tensor, law: Any) -> Tensor:
    return column.view(-1, *[1] * len(law.batch_shape)).expand(-1, *law.batch_shape)


def _require_own_moments(law: Any, parts: list[Part]) -> None:
    """Refuse a table whose mean is not the law's. That of an angle is circular, and so is none."""
    try:
        own_mean, own_variance = law.mean, law.variance
    except NotImplementedError:
        return
    mean = sum((part.masses * part.values).sum(0) for part in parts)
    size = sum((part.masses * (part.values - mean).abs()).sum(0) for part in parts)
    misses = (mean - own_mean).abs() > TOLERANCE * size + 1e-6 * own_mean.abs()
    if (misses & own_variance.isfinite()).any() and not isinstance(law, VonMises):
        raise UnsupportedLawError("a table of it misses its mean. Use a less extreme law")
