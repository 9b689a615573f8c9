"""Every probe of the user's functions by which a solver chooses how to go on."""

import math
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from mdtorch.domains.base import STATIC
from mdtorch.equation import ClosedForm, Equation, Options, Traits
from mdtorch.equation.options.kinks import kink_along
from mdtorch.equation.terms import Jumps, Play
from mdtorch.equation.traits import from_record
from mdtorch.preparation import regularity
from mdtorch.preparation.action_traits import action_traits, game_traits, of_both_players
from mdtorch.preparation.forcing import pulse_times
from mdtorch.problem import Problem
from mdtorch.problem.ambiguity import require_no_free_claims
from mdtorch.simulation import jump_rates
from mdtorch.support import seeded

KINK_REACH = 0.2  # in radii
HEADROOM = 1e3  # of a state constraint's rate over the problem's own


def equation_of(problem: Problem, saved: dict[str, Any] | None = None) -> Equation:
    """The traits that are not among the `saved` ones are measured."""
    saved = from_record(saved or {})
    if len(saved) == len(fields(Traits)):
        return Equation(problem, Traits(**saved))
    return Equation(problem, replace(measure_traits(problem), **saved))


def rescaled(equation: Equation, problem: Problem) -> Equation:
    """The equation in another truncated domain, where only the sizes are measured again."""
    traits = replace(equation.traits, **_sizes(problem))
    return Equation(problem, traits, strategy=equation.strategy)


@torch.no_grad()
def measure_traits(problem: Problem) -> Traits:
    (t, x, a), sizes = problem.examples(), _sizes(problem)
    problem.controls.action(t, x, a)  # bounds may cross beyond where the problem first tried them
    for jump in problem.jumps:
        jump.require_sound(t, x, a)
    require_no_free_claims(problem)
    problem.require_ordered_stops()
    action, rate = sizes["typical_action"], sizes["crossing_rate"] + sizes["discount"] + 1e-30
    time = 1 / rate if problem.stationary else problem.horizon
    degenerate = regularity.degenerate_walls(problem, action, time)
    silent = problem.variances(problem.sigma(t, x, action.expand_as(a))) == 0
    degenerate_axis = bool((silent.double().mean(0) > 0.5)[~problem.domain.static].any())
    found = regularity.find_singularities(problem, has_a_silent_axis=degenerate_axis)
    game = game_traits(problem) if problem.adversary_acts else None
    return Traits(
        **vars(of_both_players(problem, game) if game else action_traits(problem)),
        game=game,
        nonsmooth_data=found.data or may_beat_the_data(problem) or problem.decides_on_dates,
        nonsmooth_walls=[k for k, corner in enumerate(found.walls) if corner or degenerate[k]],
        degenerate_boundary=any(degenerate),
        degenerate_axis=degenerate_axis,
        discontinuous_coefficients=found.coefficients,
        pulse_times=pulse_times(problem),
        discontinuous=found.jumps,
        kinked_stops=_kinked_stops(problem),
        **sizes,
    )


def may_beat_the_data(problem: Problem) -> bool:
    """Whether a move just before an exit or the horizon may leave V below what is due there."""
    if not problem.moves_at_will or problem.domain.absorbs or problem.stationary:
        return problem.moves_at_will and problem.domain.absorbs
    x, data = problem.examples()[1], ClosedForm(lambda t, x: problem.terminal_cost(x))
    t = 0 * x[:, 0] + problem.horizon
    options = Options(problem, problem.domain.chart, own_rate=1.0)
    return bool(options.gaps(t, x, data).min() < -1e-9 * data._value_at(t, x).abs().max())


@seeded(0)
def _kinked_stops(problem: Problem) -> list[float]:
    """The sign of each stop whose cost has a kink that noise crosses, and that V may touch."""
    stops = Options(problem, problem.domain.chart, own_rate=1.0).stops
    if not stops:
        return []
    t, x, a = problem.examples()
    sigma = problem.sigma(t, x, a)
    shock = problem.scatter(sigma, torch.randn(len(x), problem.noises_of(sigma)).to(x))
    in_radii = (shock / problem.domain.chart.lengths(x)).norm(dim=1, keepdim=True)
    reach = KINK_REACH * shock / (in_radii + 1e-300)
    bends = (stop.sign * kink_along(stop, t, x, reach).bend for stop in stops)
    return [stop.sign for stop, bend in zip(stops, bends, strict=True) if (bend > 0).any()]


@torch.no_grad()
def _sizes(problem: Problem) -> dict[str, Any]:
    t, x, a = problem.examples()
    action, discount = a[0].clone(), problem.discount
    if callable(discount):
        discount = max(float(discount(t, x, a).mean()), 0.0)
    discount += problem.aggregator.rate if problem.recursive else 0.0
    if problem.jumps:
        action = a[jump_rates(problem, (t, x, a)).median(0).indices].clone()
    if problem.controls_noise:
        sigma = problem.sigma(t[:1].repeat(len(a)), x[:1].repeat(len(a), 1), a)
        action = a[sigma.square().sum((1, 2)).median(0).indices].clone()
    drift = problem.drift(t, x, a)
    variances = problem.variances(problem.sigma(t, x, action.expand_as(a)))
    approach_rate = math.inf
    if problem.domain.constrains:
        faces = problem.domain.constraints
        spreads = problem.variances(problem.sigma(t, x, a))[:, faces.axes]
        rates = faces.along(drift).abs() / faces.depths(x) + spreads / faces.depths(x).square()
        own = float(rates.nanmedian(0).values.max())
        approach_rate = HEADROOM * (max(own, 1 / problem.horizon, discount) or 1.0)
    if problem.jumps:
        with seeded(0):
            jumps = Jumps(problem).contribute(Play(t, x, action.expand_as(a))).transitions
        variances = variances + jumps.variances(x)
    radii = problem.domain.chart.lengths(x)
    return {
        "typical_action": action,
        "discount": discount,
        "crossing_rate": _crossing_rate(problem, variances / radii.square(), drift / radii),
        "approach_rate": approach_rate,
    }


def _crossing_rate(problem: Problem, spread: Tensor, speed: Tensor) -> float:
    moving = [axis for axis in range(speed.shape[1]) if axis not in problem.domain.parameter_axes]
    spread, speed = (part[:, moving or slice(None)] for part in (spread, speed))
    if problem.domain.absorbs:  # one axis is enough to leave by
        return float(spread.sum(1).mean() + speed.norm(dim=1).mean())
    if problem.domain.kinds - {STATIC} or problem.domain.discrete or problem.average:
        # The slowest axis, under a leisurely policy.
        rates = spread.median(0).values + speed.abs().quantile(0.1, dim=0)
        return float(rates.clamp(min=float(rates.max()) / 10).min())
    # Open space is crossed along all of them.
    return float(spread.mean() + speed.norm(dim=1).mean() / speed.shape[1] ** 0.5)
