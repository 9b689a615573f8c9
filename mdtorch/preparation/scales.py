"""The sizes of a problem's layers and values, measured from its own functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mdtorch.equation import FIXED, Derivatives, Equation, Expansion, LinearEquation
from mdtorch.preparation.guess import Guess, TrustRegion
from mdtorch.preparation.normalisation import fit_output_scaling
from mdtorch.preparation.regularity import is_degenerate, normals, probe_points
from mdtorch.preparation.subspace import active_subspace, may_have_subspace
from mdtorch.preparation.truncation import visited
from mdtorch.problem import Problem
from mdtorch.support import dot, seeded, value_and_gradient, with_curvature

GROWTH = 4.0  # of rough data, over V at the start
NARROW = 0.2  # of the truncated domain


@dataclass(frozen=True)
class Scales:
    """Each scale follows a change of units, so the networks see the same problem in any."""

    time: float  # the horizon, or a typical time to exit without one
    terminal_layer: float  # as a fraction of `time`
    boundary_layer: float  # as a value of the walls
    value: float  # how far V lies from the boundary data
    data_low: float  # the least of the boundary data
    data_range: float
    wall_noise: list[float]  # |σᵀ∇φ| on each wall
    data_jumps: bool  # whether the exit and terminal costs disagree where they meet
    corner_width: float  # how far that jump spreads in `time`, as a wall value
    output_scaling: list[list[float]] | None  # how `value` changes over the decades of a state
    focus: list[list[float]] | None = None  # the middle and reach of most paths, if that is small
    subspace: list[list[float]] | None = None  # the directions (d, k) along which V varies most
    leak: float = 1.0  # how much it varies along the others


@torch.no_grad()
def measure(equation: Equation, guess: Guess | None = None) -> Scales:
    """A `guess` at V gives its size more surely than the problem's functions do."""
    problem, traits, domain = equation.problem, equation.traits, equation.problem.domain
    t, x, edge = probe_points(problem)
    sigma = equation.typical_sigma(t, x)
    data, gradient, trace = with_curvature(problem.terminal_cost, x, sigma)
    trust = None if problem.bounded else guess and TrustRegion.around(equation, guess, radius=10.0)

    def greedy(x: Tensor, gradient: Tensor) -> LinearEquation:
        choice = equation.greedy(t, x, Derivatives(gradient))
        if guess and trust:  # H need have no minimum for such a gradient
            choice = trust(t, x, choice, guess.policy(t, x))
        return equation.local_part(t, x, choice)

    linear = greedy(x, gradient)
    drift, discount, cost = linear.drift, linear.discount, linear.source
    spread, radii = problem.variances(sigma), domain.chart.lengths(x)
    if problem.jumps:
        choice = guess.policy(t, x) if guess else equation.greedy(t, x, Derivatives(gradient))
        jumps = equation.transitions(t, x, choice, FIXED)
        trace = trace + jumps.applied_to(lambda t, x: problem.terminal_cost(x), t, x, data)
        spread = spread + jumps.variances(x)
    defect = _rms(linear.residual(Expansion(data, trace + dot(drift, gradient))))

    leaving = equation.drift(t, x, guess.policy(t, x)) if guess and domain.absorbs else drift
    crossing = float(((spread / radii.square()).sum(1) + (leaving / radii).norm(dim=1)).mean())
    crossing = max(crossing, traits.crossing_rate / 30)  # flat data may provoke no motion at all
    time = 1 / max(crossing + traits.discount, 1e-30) if problem.stationary else problem.horizon
    time = equation.typical_time if problem.endless else time

    gap = problem.exit_cost(t, edge) - problem.terminal_cost(edge)
    data_range = float(data.max() - data.min())
    # Following the data costs defect · time, but V need not exceed the data and a cheap policy.
    cheap = time * (_rms(cost.clamp(max=cost.median())) + _rms(discount * data))
    value = max(min(defect * time, data_range + cheap or math.inf), _rms(gap)) or data_range or 1.0

    # The data is used up after value/defect. Drift overtakes noise after σ²/b², which can be
    # sooner, but under weak noise that is no longer the time over which V changes.
    if not data_range:  # flat data provoke no drift, but the running cost will
        usual = problem.reference_action(t, x)
        slope = value_and_gradient(lambda x: problem.running_cost(t, x, usual), x)[1].nan_to_num()
        drift = greedy(x, time * slope).drift
    speed = (drift.square() / spread.clamp(min=1e-6 * float(spread.max()) + 1e-30)).mean(1)
    rate = defect / value
    terminal_layer = 1 / (1 + time * min(max(float(speed.median()), rate), 16 * rate))

    boundary_layer, wall_noise = _boundary_layers(equation, greedy, t, edge, value, time)
    last = torch.full_like(t, 0 if problem.stationary else problem.horizon)
    jump = _rms(problem.exit_cost(last, edge) - problem.terminal_cost(edge))
    data_jumps, weak, output_scaling = jump > 1e-4 * value, equation.fits_the_data, None
    if traits.nonsmooth_data:
        terminal_layer = 0.0
    if guess and domain.constrains and not weak:
        size, shape = fit_output_scaling(equation, guess.value)
        value, output_scaling = size / problem.unit or value, list(shape)
    elif guess and not problem.bounded:
        beyond = guess.value(t, x) / problem.unit - data
        value = _rms(beyond - beyond.mean() * problem.endless) or value
        if traits.nonsmooth_data:
            value = max(value, _smoothing(problem, x, sigma * time**0.5) / 3)
    if guess and problem.calendar:  # Each stage ends in a V, and so those are the data.
        data = guess.value(t, x) / problem.unit
        data_range = float(data.max() - data.min())
        value = float(data.std()) or value

    scales = Scales(
        time=time,
        terminal_layer=max(terminal_layer, 1e-3),
        boundary_layer=max(boundary_layer, 1e-4),
        value=value,
        data_low=float(data.min()),
        data_range=max(data_range, _rms(gap)) or value,
        wall_noise=wall_noise,
        data_jumps=data_jumps,
        corner_width=min(wall_noise) * time**0.5 if data_jumps and not weak else 0.0,
        output_scaling=output_scaling,
    )
    if guess and weak and not domain.chart.linear:
        scales = _with_growth(scales, equation, guess)
    return _along_paths(scales, equation, guess) if guess else scales


def _with_growth(scales: Scales, equation: Equation, guess: Guess) -> Scales:
    """With an output scaling, if rough data grow far beyond V's size at the start.

    They would otherwise take up the network's whole range. Where V dies away, as that of an
    option out of the money does, it keeps the start's scale.
    """
    # Even a smooth V is fitted to its data on dates, and a utility needs its relative accuracy.
    may_shrink = bool(equation.problem.calendar) and equation.traits.ill_conditioned
    size, shape = fit_output_scaling(equation, guess.value, may_shrink=may_shrink)
    size = size / equation.problem.unit
    _, x, _ = equation.problem.examples()
    growth = float(shape.logarithm(equation.problem.domain.chart.to_unit(x), like=x).max().exp())
    if not max(scales.data_range, growth * size) > GROWTH * size > 0:
        return scales
    value = min(scales.value, size)
    return replace(scales, value=value, data_low=0.0, data_range=size, output_scaling=list(shape))


@seeded(0)
def _smoothing(problem: Problem, x: Tensor, spread: Tensor) -> float:
    """How far noise lifts V from a kink in g, to which a polynomial guess is blind."""
    chart, shock = problem.domain.chart, (spread @ torch.randn(len(x), spread.shape[2], 1).to(x))
    ends = ((x + side * shock[..., 0]).clamp(chart.low, chart.high) for side in (-1, 1))
    return _rms(torch.add(*map(problem.terminal_cost, ends)) / 2 - problem.terminal_cost(x))


def _along_paths(scales: Scales, equation: Equation, guess: Guess) -> Scales:
    """With what only the guess's paths can show."""
    domain = equation.problem.domain
    kinked = equation.traits.weak_boundary and not domain.bounded
    if not (kinked or may_have_subspace(equation)):
        return scales
    visits = visited(guess.leading(equation), guess.policy)
    unit = domain.chart.to_unit(visits.x)
    if may_have_subspace(equation) and (found := active_subspace(equation, visits)):
        unit, scales = unit @ found[0], replace(scales, subspace=found[0].tolist(), leak=found[1])
    return replace(scales, focus=_focus(unit) if kinked else None)


def _focus(unit: Tensor) -> list[list[float]] | None:
    """Rare paths can widen the truncated domain until a kink where most go is too thin to fit."""
    low, middle, high = unit.quantile(unit.new_tensor([0.05, 0.5, 0.95]), dim=0)
    reach = (high - low).clamp(1e-3, 2) / 2
    return [middle.tolist(), reach.tolist()] if reach.min() < NARROW else None


def smooth_walls(equation: Equation, x: Tensor) -> Tensor:
    """The walls, with 1 in place of each that has a kink."""
    walls, left_out = equation.problem.domain.walls(x).clamp(min=0), equation.traits.nonsmooth_walls
    return walls.index_fill(1, torch.tensor(left_out, device=x.device), 1) if left_out else walls


def extended_data(problem: Problem, scales: Scales, t: Tensor, x: Tensor) -> Tensor:
    """G(t, x): the exit cost on the boundary, the terminal cost at T, and smooth in between."""
    if not problem.has_exit_cost or problem.stationary:
        return problem.terminal_cost(x)
    gap = problem.terminal_cost(x) - problem.exit_cost(torch.full_like(t, problem.horizon), x)
    if scales.data_jumps:
        # The jump spreads inwards as it would under the heat equation.
        left = (problem.horizon - t).clamp(min=1e-12 * problem.horizon)
        reach = (2 * left[:, None]).sqrt() * x.new_tensor(scales.wall_noise) + 1e-12
        for spread in (problem.domain.walls(x).clamp(min=0) / reach).erf().unbind(1):
            gap = gap * spread
    return problem.exit_cost(t, x) + gap


def _boundary_layers(
    equation: Equation, greedy: Callable, t: Tensor, edge: Tensor, value: float, time: float
) -> tuple[float, list[float]]:
    """The width σ²/2b at which noise balances a layer's drift, and each wall's noise."""
    problem, width = equation.problem, torch.ones_like(t)
    if not problem.domain.absorbs:
        return 1.0, [0.0]
    wall, normal, variance = normals(problem.domain, edge, equation.typical_sigma(t, edge))

    def inward(width: Tensor) -> Tensor:
        return dot(greedy(edge, -value / width[:, None] * normal).drift, normal).abs()

    if problem.actions.bounded:
        for _ in range(8):
            width = (variance / (2 * inward(width) + 1e-30)).clamp(1e-6, 1)
    else:  # the drift never saturates, so add up V's share in each halving of the width
        climbed = torch.zeros_like(t)
        for _ in range(14):
            climbed += math.log(2) * variance / (width * inward(width) + 1e-30)
            width = torch.where(climbed < 1, width / 2, width)
    quiet, count = is_degenerate(variance, time), problem.domain.walls(edge[:1]).shape[1]
    noise = [_rms(variance[wall == k].sqrt()) or _rms(variance.sqrt()) for k in range(count)]
    return float(torch.where(quiet, 1, width).quantile(0.25)), noise


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt().nan_to_num())
