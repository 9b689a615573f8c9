"""Every probe of the user's functions by which a solver chooses how to go on."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.domains.base import STATIC
from mdtorch.equation import ClosedForm, Equation, Options, Traits
from mdtorch.equation.exact import Structure
from mdtorch.equation.terms import Jumps, Play
from mdtorch.preparation import regularity
from mdtorch.preparation.forcing import pulse_times
from mdtorch.preparation.structure import find_structure
from mdtorch.problem import Problem
from mdtorch.problem.ambiguity import require_no_free_claims
from mdtorch.problem.constraint import Constraint
from mdtorch.simulation import jump_rates
from mdtorch.support import dot, hessian_diagonal, seeded

UNEVEN = 30  # the ratio of a large curvature to a small one
HEADROOM = 1e3  # of a state constraint's rate over the problem's own


def equation_of(problem: Problem, saved: dict[str, Any] | None = None) -> Equation:
    """The traits that are not among the `saved` ones are measured."""
    saved = dict(saved or {})
    if structure := saved.get("structure"):
        saved["structure"] = Structure.from_record(structure)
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
    found = regularity.find_singularities(problem)
    problem.controls.action(t, x, a)  # bounds may cross beyond where the problem first tried them
    for jump in problem.jumps:
        jump.require_sound(t, x, a)
    require_no_free_claims(problem)
    least, typical, most = _action_curvatures(problem, problem.running_cost)
    slow, _, fast = _action_curvatures(
        problem, lambda *at: sum((one.rate(*at) for one in problem.jumps), 0 * at[0])
    )
    uneven = bool(((most > UNEVEN * least) & (least > 0)).any())
    if problem.actions.bounded:
        ill_conditioned = problem.domain.constrains and uneven
    else:
        ill_conditioned = problem.domain.constrains or problem.controls_noise or uneven

    # A rate that is no quadratic dies away, and leaves H so flat that a secant would stop there.
    ill_conditioned |= bool(((fast > 1.1 * slow) & (slow > 0)).any())
    # Each look at H through a steered jump is dear, and Newton's method takes the fewest.
    ill_conditioned |= any(one.steered for one in problem.jumps) and not problem.domain.absorbs
    action, rate = sizes["typical_action"], sizes["crossing_rate"] + sizes["discount"] + 1e-30
    time = 1 / rate if problem.stationary else problem.horizon
    degenerate = regularity.degenerate_walls(problem, action, time)
    silent = problem.variances(problem.sigma(t, x, action.expand_as(a))) == 0
    changes = problem.running_cost(t, x, a) - problem.running_cost(t, x, a.roll(1, 0))
    special_actions = regularity.jumps_in_the_action(problem).tolist()
    return Traits(
        structure=None if special_actions else find_structure(problem),
        ill_conditioned=ill_conditioned,
        nonconvex=not regularity.is_smooth_and_convex_in_the_action(problem, ill_conditioned),
        special_actions=special_actions,
        may_violate=problem.domain.constrains and _may_violate(problem),
        action_curvature=typical,
        action_cost=float(changes.std()),
        nonsmooth_data=found.data or may_beat_the_data(problem) or problem.decides_on_dates,
        nonsmooth_walls=[k for k, corner in enumerate(found.walls) if corner or degenerate[k]],
        degenerate_boundary=any(degenerate),
        degenerate_axis=bool((silent.double().mean(0) > 0.5)[~problem.domain.static].any()),
        discontinuous_coefficients=found.coefficients,
        pulse_times=pulse_times(problem),
        discontinuous=found.jumps,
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


def _action_curvatures(
    problem: Problem, term: Callable[..., Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """A low, the median and a high |∂²/∂aᵢ²| of a term, for each coordinate of the action."""
    size = problem.actions.size
    if isinstance(problem.actions, Finite):
        return torch.zeros(size), torch.zeros(size), torch.zeros(size)
    t, x, a = (part[: max(16, 2**23 // size**2)] for part in problem.examples())
    found = hessian_diagonal(lambda a: term(t, x, a), a).abs()
    least, most = found.nanquantile(found.new_tensor([0.05, 0.95]), dim=0)
    return least, found.nanmedian(0).values.nan_to_num(posinf=0), most


@seeded(0)
def _may_violate(problem: Problem) -> bool:
    """No action can if none has any effect across a face, as where a stock's moves scale with it.

    Those that do break the rule may be too few for samples to meet.
    """
    faces, (t, x, a) = problem.domain.constraints, problem.examples()
    x, normal = faces.beside(x)
    drift, other = (dot(problem.drift(t, x, one), normal) for one in (a, a.roll(1, 0)))
    broken = (drift != other) | (Constraint(problem, t, x, 0.0).violation(a) > 0)
    return not problem.actions.bounded or bool(broken.any())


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
