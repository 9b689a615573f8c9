"""The sizes of a problem's layers and values, measured from its own functions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.mirror_step import minimise
from mdtorch.preparation.degeneracy import is_degenerate, normals
from mdtorch.preparation.myopic_guess import MyopicGuess, needs_myopic_guess
from mdtorch.preparation.output_scaling import fit_output_scaling
from mdtorch.problem import Problem
from mdtorch.simulation.paths import typical_duration
from mdtorch.support.calculus import ValueFunction, dot, value_and_gradient, with_curvature
from mdtorch.support.randomness import seeded

PROBES = 1024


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
    # Format 1 lacks the rest, and these defaults rebuild its solutions.
    rough: bool = False  # whether the data or a wall has a kink or a jump, and must stay out of V
    rough_walls: tuple[int, ...] = ()
    sharp: bool = False  # whether that is so, or the equation itself has a jump or a switch
    corner_width: float = 0.0  # how far the jump of `data_jumps` spreads in `time`, as a wall value
    silent: bool = False  # whether a wall has no noise across it; it then counts as rough
    envelope: list[list[float]] | None = None  # how `value` changes over the decades of a state


@torch.no_grad()
def measure(problem: Problem, guess: ValueFunction | None = None) -> Scales:
    """A `guess` at V gives its size more surely than the problem's functions do."""
    with seeded(0):
        domain = problem.domain
        t, x = problem.sample_times(PROBES), domain.sample_all_depths(PROBES)
        edge = domain.boundary_from(x)

    sigma = problem.diffusion(t, x)
    data, gradient, trace = with_curvature(problem.terminal_cost, x, sigma)
    drift, cost = _greedy(problem, t, x, gradient)
    defect = _rms(trace + dot(drift, gradient) + cost - problem.discount * data)

    spread, radii = problem.variances(t, x), domain.chart.lengths(x)
    crossing = float(((spread / radii.square()).sum(1) + (drift / radii).norm(dim=1)).mean())
    time = 1 / max(crossing + problem.discount, 1e-30) if problem.stationary else problem.horizon

    time = typical_duration(problem) if problem.average else time

    gap = problem.exit_cost(t, edge) - problem.terminal_cost(edge)
    data_range = float(data.max() - data.min())
    # Following the data costs defect · time, but V need not exceed the data and a cheap policy.
    cheap = time * (_rms(cost.clamp(max=cost.median())) + _rms(problem.discount * data))
    value = max(min(defect * time, data_range + cheap or math.inf), _rms(gap)) or data_range or 1.0

    # The data is used up after value/defect. Drift overtakes noise after σ²/b², which can be
    # sooner, but under weak noise that is no longer the time over which V changes.
    if not data_range:  # flat data provoke no drift, but the running cost will
        drift = _greedy(problem, t, x, time * _running_gradient(problem, t, x))[0]
    speed = (drift.square() / spread.clamp(min=1e-6 * float(spread.max()) + 1e-30)).mean(1)
    rate = defect / value
    terminal_layer = 1 / (1 + time * min(max(float(speed.median()), rate), 16 * rate))

    boundary_layer, wall_noise, silent = _boundary_layers(problem, t, edge, value, time)
    last = torch.full_like(t, 0 if problem.stationary else problem.horizon)
    jump = _rms(problem.exit_cost(last, edge) - problem.terminal_cost(edge))
    data_jumps, roughness = jump > 1e-4 * value, problem.roughness
    loose_walls = tuple(k for k, kinked in enumerate(roughness.walls) if kinked or silent[k])
    rough = roughness.data or bool(loose_walls)
    if roughness.data:
        terminal_layer = 0.0
    envelope = None
    if guess is not None and not rough:
        size, shape = fit_output_scaling(problem, guess)
        value, envelope = size or value, list(shape) if domain.constrains else None
    return Scales(
        envelope=envelope,
        time=time,
        terminal_layer=max(terminal_layer, 1e-3),
        boundary_layer=max(boundary_layer, 1e-4),
        value=value,
        data_low=float(data.min()),
        data_range=max(data_range, _rms(gap)) or value,
        wall_noise=wall_noise,
        data_jumps=data_jumps,
        rough=rough,
        rough_walls=loose_walls,
        silent=any(silent),
        sharp=rough or roughness.rates or problem.landmarks is not None,
        corner_width=min(wall_noise) * time**0.5 if data_jumps and not rough else 0.0,
    )


def smooth_walls(problem: Problem, scales: Scales, x: Tensor) -> Tensor:
    """The walls, with 1 in place of each that has a kink."""
    walls = problem.domain.walls(x).clamp(min=0)
    return walls.index_fill(1, torch.tensor(scales.rough_walls), 1) if scales.rough_walls else walls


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
    problem: Problem, t: Tensor, edge: Tensor, value: float, time: float
) -> tuple[float, list[float], list[bool]]:
    """The width σ²/2b at which noise balances the inward drift that such a layer provokes.

    With it come each wall's noise, and whether much of the wall has none.
    """
    if not problem.domain.absorbs:
        return 1.0, [0.0], [False]
    (wall, normal, variance), width = normals(problem, t, edge), torch.ones_like(t)

    def inward(width: Tensor) -> Tensor:
        drift = _greedy(problem, t, edge, -value / width[:, None] * normal)[0]
        return dot(drift, normal).abs()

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
    silent = [bool(quiet[wall == k].double().mean() > 0.2) for k in range(count)]
    return float(torch.where(quiet, 1, width).quantile(0.25)), noise, silent


def _greedy(problem: Problem, t: Tensor, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    if needs_myopic_guess(problem):
        return problem.coefficients(t, x, MyopicGuess(problem).policy(t, x))
    return problem.coefficients(t, x, minimise(Hamiltonian.of(problem, t, x, gradient), len(x)))


def _running_gradient(problem: Problem, t: Tensor, x: Tensor) -> Tensor:
    usual = problem.usual_action(t, x)
    return value_and_gradient(lambda x: problem.running_cost(t, x, usual), x)[1].nan_to_num()


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt().nan_to_num())
