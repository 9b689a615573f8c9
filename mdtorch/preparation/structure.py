"""How H depends on the action for every V, as found by trying the problem's functions."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from mdtorch.actions import ActionSet
from mdtorch.equation import Derivatives
from mdtorch.equation.exact import Power, Structure, slopes_of
from mdtorch.equation.exact.parabolas import Parabolas
from mdtorch.equation.exact.powers import Powers
from mdtorch.equation.exact.structure import simplex_axes
from mdtorch.equation.terms import Term, terms_of
from mdtorch.problem import Problem
from mdtorch.problem.side import Side
from mdtorch.support import seeded, uniform

TESTS = 4  # The actions at each of the problem's examples.
MOST_NUMBERS = 2**18  # In all the examples' actions or Hessians, but for the fewest examples.
FEWEST_EXAMPLES = 32
DECADES = -3, 2  # Of the tests' distances from a bound or from 0, in radii.
SPREAD = 3.0  # Of the logarithm of V's slope along an axis, so that no axis hides another.
TOLERANCE = 1e-4  # Of a term's slope. Float32 stays within that, and H's minimum hardly moves.
MOST_COUPLED = 32  # A quadratic programme in more coordinates costs more than a search.
EXPONENT_DIGITS = 6

# From actions (n or 1, k, p) to each term's slopes (terms, n, k, p).
Slopes = Callable[[Tensor], Tensor]


@torch.no_grad()
@seeded(0)
def find_structure(problem: Problem, terms: Sequence[Term] = ()) -> Structure | None:
    """The structure that predicts every term's slopes at random actions, or None if none does.

    One side of a game has its own `terms`.
    """
    actions = problem.actions
    summed = simplex_axes(actions)
    if summed is None or problem.tau or any(jump.steered for jump in problem.jumps):
        return None
    size = max(actions.size, problem.domain.dim**2 * problem.controls_noise)
    t, x, _ = (part[: max(FEWEST_EXAMPLES, MOST_NUMBERS // size)] for part in problem.examples())
    slopes = partial(slopes_of, terms or terms_of(problem), t, x, any_value(problem, x))
    tests = _test_actions(actions, len(x))
    found = slopes(tests)

    parabolas = Parabolas(actions)
    at_probes = slopes(parabolas.probes[None])[:, :, None]
    is_parabola = _agree(parabolas.slopes_at(at_probes, tests), found, at_probes.abs().amax(3))
    others = {axis for axis in range(actions.size) if not is_parabola[axis]} - set(summed)

    powers: list[Power] = []
    for origins in (0 * actions.radii, *actions.bounding_box()):
        axes = [axis for axis in sorted(others) if origins[axis].isfinite()]
        if axes:
            guesses = [Power(axis, float(origins[axis]), exponent=1.0) for axis in axes]
            powers += _powers_that_fit(actions, guesses, slopes, tests, found)
            others -= {power.axis for power in powers}

    coupled = sorted(others | set(summed))
    if len(coupled) > MOST_COUPLED or not _is_quadratic(coupled, slopes, tests, found):
        return None
    return Structure(tuple(sorted(powers)), tuple(coupled))


def any_value(problem: Problem, x: Tensor) -> Derivatives:
    """Random derivatives of V, and all else of it that H may need."""
    n, dim = x.shape
    scales = (SPREAD * torch.randn_like(x)).exp() / problem.domain.chart.units(x)
    hessian = None
    if (problem.whole if isinstance(problem, Side) else problem).controls_noise:
        hessian = torch.randn(n, dim, dim).to(x)
        hessian = (hessian + hessian.mT) * scales[:, None] * scales[..., None]
    value = torch.randn_like(x[:, 0])
    gains = torch.randn(n, len(problem.jumps), 2).to(x)
    v = Derivatives(scales * torch.randn_like(x), hessian, value, gains)
    if isinstance(problem, Side):
        return v._replace(other=problem.pair.players[1 - problem.player].sample(n))
    return v


def _test_actions(actions: ActionSet, n: int) -> Tensor:
    """Points (n, tests, p) of the set's box. Half are at any distance from a bound or from 0."""
    shape = n, TESTS, actions.size
    low, high = actions.bounding_box()
    even = torch.lerp(*actions.typical_box(), uniform(*shape))
    landmarks = torch.stack([low, high, 0 * actions.radii]).nan_to_num(0, 0, 0)
    landmark = landmarks.gather(0, torch.randint(3, (n * TESTS, actions.size))).view(shape)
    first, last = DECADES
    distance = actions.radii * 10 ** (first + (last - first) * uniform(*shape))
    uneven = landmark + distance * torch.randn(shape).sign()
    return torch.where((low < uneven) & (uneven < high) & (uniform(*shape) < 0.5), uneven, even)


def _agree(predicted: Tensor, found: Tensor, sizes: Tensor) -> Tensor:
    """For each coordinate, whether all its slopes (terms, n, tests, p) are as predicted."""
    is_close = (predicted - found).abs() <= TOLERANCE * (found.abs() + sizes)
    return (is_close & found.isfinite()).flatten(0, 2).all(0)


def _powers_that_fit(
    actions: ActionSet, guesses: list[Power], slopes: Slopes, tests: Tensor, found: Tensor
) -> list[Power]:
    """Those of some coordinates with their origins that are powers, with their exponents."""
    base = Parabolas(actions).probes[0]
    axes = [guess.axis for guess in guesses]

    def slopes_at(coordinates: Tensor) -> Tensor:
        a = base.repeat(len(coordinates), 1)
        a[:, axes] = coordinates
        return slopes(a[None])[..., axes]

    exponents = _exponents(Powers(actions, guesses), slopes_at)
    candidates = [Power(*guess[:2], k) for guess, k in zip(guesses, exponents, strict=True)]
    powers = Powers(actions, candidates)
    at_probes = slopes_at(powers.probes)
    level, factor = (part.permute(0, 3, 1, 2)[:, :, :, None] for part in powers.fit(at_probes))
    offsets = (tests[..., axes] - powers.origins) / powers.radii
    outward_slopes = level + factor * offsets.abs()[:, None] ** powers.exponents
    by_side = outward_slopes * offsets.sign()[:, None]
    is_on_first_side = offsets * powers.directions[0] > 0
    predicted = torch.where(is_on_first_side, by_side[:, :, 0], by_side[:, :, -1])

    fits = _agree(predicted, found[..., axes], at_probes.abs().amin(2, keepdim=True))
    # H has no finite height at a pole, by which to compare its two sides.
    has_inner_pole = (powers.exponents <= -1) & (powers.directions[0] != powers.directions[-1])
    return [power for power, fit in zip(candidates, fits & ~has_inner_pole, strict=True) if fit]


def _exponents(powers: Powers, slopes_at: Callable[[Tensor], Tensor]) -> list[float]:
    """Each coordinate's k. Over distances that grow by a factor r, the slope's rises grow by rᵏ."""
    near, far = powers.distances.unbind(1)
    ratio = (far / near).sqrt()
    distances = torch.stack([near, near * ratio, far], 1)
    found = slopes_at(powers.action(distances).flatten(0, 1)).unflatten(2, (-1, 3))
    first, second = found.diff(dim=3).unbind(3)
    is_clear = second.abs().minimum(first.abs()) > TOLERANCE * found.abs().amin(3)
    estimates = ((second / first).log() / ratio.log()).where(is_clear, torch.nan)
    medians = estimates.flatten(0, 2).nanmedian(0).values.nan_to_num(1.0)
    return [round(float(median), EXPONENT_DIGITS) or 1.0 for median in medians]


def _is_quadratic(axes: list[int], slopes: Slopes, tests: Tensor, found: Tensor) -> bool:
    """Whether the slopes along some axes are affine, between one test action and the next."""
    if not axes:
        return True
    share = uniform(*tests.shape[:2], 1)
    between = slopes(tests.lerp(tests.roll(1, 1), share))[..., axes]
    ends = found[..., axes]
    predicted = ends.lerp(ends.roll(1, 2), share)
    return bool(_agree(predicted, between, ends.abs().amax(2, keepdim=True)).all())
