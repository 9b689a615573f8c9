"""Truncates an unbounded domain to where a policy's paths go, and the actions to those it takes."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.preparation.traits import rescaled
from mdtorch.problem import Problem
from mdtorch.problem.constraint import on_faces
from mdtorch.problem.dynamics import DEAR_NOISE
from mdtorch.problem.task import Truncation
from mdtorch.simulation import Policy, mixing_time, refinement, time_grid, walk
from mdtorch.support import RowFunction, seeded, value_and_gradient

PATHS, STEPS = 512, 32
ESCAPE_RADIUS = 5.0  # in radii of the truncated domain: a poor policy may send a path anywhere
LOG_ESCAPE_RADIUS = 3.0  # the same in the logarithm of the depth below a constraint
TAIL = 0.002  # the share of the visits that is left out on each side
TAILS = 1.4  # a truncated domain, in ranges of the paths
NEAREST = 1e-6  # to a face that is out of reach, as a share of the start's depth
SILENT = 1e-6  # a variance on a side, as a share of the usual one
TRIES = 8  # actions at each point of a face, of which one has to be affordable there


class Visits(NamedTuple):
    t: Tensor
    x: Tensor
    action: Tensor
    escapes: Tensor  # the states at which paths passed the escape radius


@torch.no_grad()
@seeded(0)
def around_start(equation: Equation, *, with_travel: bool = False) -> Equation:
    """A first truncation: the start, and as far as noise or else any action would take it.

    `with_travel`, the actions count along each axis on which the start has no spread.
    """
    problem, time = equation.problem, equation.effective_horizon
    t, x = problem.sample_times(PATHS), problem.sample_start(PATHS)
    low, high = x.aminmax(dim=0)
    travel = problem.drift(t, x, problem.actions.sample(PATHS)).abs().mean(0) * time
    noise = reach_of_noise(equation, t, x)
    is_spread = high - low + noise * (not with_travel) > 0
    margin = torch.where(is_spread, noise, travel.maximum(noise))
    return on_states(equation, low - margin, high + margin)


def reach_of_noise(equation: Equation, t: Tensor, x: Tensor) -> Tensor:
    """Two deviations along each axis, of the diffusion and the jumps from these points."""
    time = equation.effective_horizon
    noise = 2 * (equation.typical_variances(t, x).mean(0) * time).sqrt()
    action = equation.traits.typical_action.expand(len(x), -1)
    if jumps := equation.transitions_at_action(t, x, action):
        noise = noise.hypot(2 * (jumps.variances(x).mean(0) * time).sqrt())
    return noise


def around_paths(equation: Equation, policy: Policy, reach: float = ESCAPE_RADIUS) -> Equation:
    if equation.problem.endless:  # its time scale is that in which these paths forget their start
        equation = moved(equation, mixing_time=mixing_time(equation, policy))
    _, x, actions, escapes = visited(equation, policy, reach)
    (low, high), starts = range_of(torch.cat([x, escapes.repeat(STEPS, 1)])), x[:PATHS]
    equation = on_states(equation, low.minimum(starts.amin(0)), high.maximum(starts.amax(0)))
    return on_actions(equation, *range_of(actions.nan_to_num()))


@seeded(0)
def with_margin(equation: Equation) -> Equation:
    """Wider, since a network cannot extrapolate. Towards a constraint V may grow without bound,
    so there it also goes as far again as the paths have come, which in logarithms costs little.
    """
    chart = equation.problem.domain.chart
    lowest, highest = chart.to_unit(equation.problem.sample_start(PATHS)).aminmax(dim=0)
    below, above = chart.faces.sides(len(lowest)) * torch.stack([1 + lowest, 1 - highest]).clamp(0)
    return on_states(equation, chart.widened(TAILS + below)[0], chart.widened(TAILS + above)[1])


def with_tails(equation: Equation, policy: Policy) -> Equation:
    """Wide enough for the rarest of many paths too, since heavy tails may carry much of V."""
    if equation.problem.domain.bounded or equation.problem.noise_size > DEAR_NOISE:
        return equation
    chart, x = equation.problem.domain.chart, visited(equation, policy, paths=8 * PATHS).x
    return on_states(equation, x.amin(0).minimum(chart.low), x.amax(0).maximum(chart.high))


@torch.no_grad()
@seeded(0)
def visited(
    equation: Equation, policy: Policy, reach: float = ESCAPE_RADIUS, paths: int = PATHS
) -> Visits:
    problem, (centre, radii) = equation.problem, equation.problem.frame()
    if problem.calendar:  # V is wanted between dates too, in states from which one will stop.
        moving = problem.with_events(problem.events.moving)
        equation = replace(equation.without_stops(), problem=moving)
    starts, allowed = problem.sample_start(paths), within_escape_radius(problem, reach)
    found: list[tuple[Tensor, ...]] = []
    steps = 3 * STEPS if problem.endless else STEPS  # late steps count too, and may not overshoot
    grid = time_grid(equation, torch.zeros(1), steps * refinement(equation, policy, steps))
    for step in walk(equation, policy, starts, grid, allowed=allowed):
        kept = step.weight > torch.rand(len(step.x)) ** 3  # a few of those that hardly count
        after = problem.domain.clip(step.contact)
        escapes = after[kept & ~allowed(after)].nan_to_num(torch.inf)
        escapes = escapes.clamp(centre - reach * radii, centre + reach * radii)
        action = problem.actions.action(step.choice.primal)
        # The start counts, even if one leaves it at once, and so does the state before a date.
        x = step.x if found and not step.is_on_a_date else step.origin
        found.append((step.t[kept], x[kept], action[kept], escapes))
    return Visits(*map(torch.cat, zip(*found, strict=True)))


def within_escape_radius(problem: Problem, reach: float = ESCAPE_RADIUS) -> RowFunction:
    """Whether states are near enough to the truncated domain for an early V to mean anything."""
    (centre, radii), chart = problem.frame(), problem.domain.chart
    if chart.linear:
        return lambda x: ((x - centre.to(x)).abs() < reach * radii.to(x)).all(1)
    in_logarithms = 1 + LOG_ESCAPE_RADIUS * reach / ESCAPE_RADIUS / chart.radii
    most = torch.where(chart.stretched, in_logarithms, reach)
    return lambda x: chart.within(x, most.to(x))


def fits(before: Problem, after: Problem) -> bool:
    """Whether one truncation holds another, but for some of its margin, and is not far too wide."""
    low, high = before.domain.chart.to_unit(torch.stack(after.domain.chart.widened(0.75)))
    return bool(((low > -1.05) & (high < 1.05) & (high - low > 0.6)).all())


def growth(before: Problem, after: Problem) -> float:
    """By how many times one truncated domain would have to be widened to hold another."""
    (centre, radii), (new_centre, new_radii) = before.frame(), after.frame()
    chart, new = before.domain.chart, after.domain.chart
    in_logarithms = chart.to_unit(torch.stack([new.low, new.high])).abs().amax(0)
    plain = ((new_centre - centre).abs() + new_radii) / radii
    return float(torch.where(chart.stretched, in_logarithms, plain).max())


def on_states(equation: Equation, low: Tensor, high: Tensor) -> Equation:
    """Truncated to this box. An axis where nothing moves keeps its width."""
    problem = equation.problem
    (least, most), radii = problem.domain.limits(), problem.frame()[1]
    margin = radii * (high - low <= 1e-6 * high.abs() + 1e-9 * radii)
    corners = torch.stack([(low - margin).maximum(least), (high + margin).minimum(most)])
    if problem.domain.constrains:
        corners = _beside_constraints(problem, corners)
    if problem.truncation and (sides := problem.truncation.stretched) is not None:
        corners = torch.where(sides, torch.stack([least, most]), corners)
    return moved(equation, low=corners[0], high=corners[1])


def on_actions(equation: Equation, low: Tensor, high: Tensor) -> Equation:
    return moved(equation, action_low=low, action_high=high)


def moved(equation: Equation, **changes: Tensor) -> Equation:
    problem = equation.problem
    (centre, radii), (low, high) = problem.frame(), problem.actions.typical_box()
    truncation = problem.truncation or Truncation(
        centre - radii, centre + radii, low, high, stretched=_geometric_sides(problem)
    )
    truncation = truncation._replace(action_low=low, action_high=high)._replace(**changes)
    return rescaled(equation, problem.around(truncation))


def _geometric_sides(problem: Problem) -> Tensor | None:
    """The reflecting ends (2, d) of half-lines at which the noise dies out, or None if none does.

    Such a state is like a price: its paths spread over decades, while V bends near the side.
    """
    limits = torch.stack(problem.domain.limits())
    sides = problem.domain.sides_of("reflect") & limits.isinf().flip(0)
    t, x, a = problem.examples()
    usual = problem.variances(problem.sigma(t, x, a)).amax(0)
    for end, axis in sides.nonzero().tolist():
        on_the_side = x.index_fill(1, torch.tensor(axis), limits[end, axis])
        variance = problem.variances(problem.sigma(t, on_the_side, a))[:, axis].max()
        sides[end, axis] = variance < SILENT * usual[axis]
    return sides if sides.any() else None


@seeded(0)
def _beside_constraints(problem: Problem, corners: Tensor) -> Tensor:
    """A truncation goes right up to a face that is near and within reach, and never to another."""
    faces, corners = problem.domain.constraints, corners.clone()
    gaps, far = faces.depths(corners).aminmax(dim=0)
    least = NEAREST * faces.depths(problem.sample_start(PATHS)).mean(0)
    gaps = torch.where(_reachable(problem), gaps * (3 * gaps > far), gaps.maximum(least))
    corners[(faces.inwards < 0).long(), faces.axes] = faces.places + faces.inwards * gaps
    return corners


def _reachable(problem: Problem) -> Tensor:
    """For each face, whether a path can get there or away, and afford to stay.

    Otherwise V or ∇V may be infinite on it, and no good policy goes there.
    """
    faces, (which, t, x, a) = problem.domain.constraints, on_faces(problem, TRIES)
    cost, gradient = value_and_gradient(lambda a: problem.running_cost(t, x, a), a)
    costs = torch.cat([cost[:, None], problem.terminal_cost(x)[:, None], gradient], 1)
    finite = (costs.abs() < 1e30).all(1).view(TRIES, -1, 1).any(0)
    first = slice(len(finite))
    own = which[first, None] == torch.arange(len(faces.axes))
    moves = faces.along(problem.drift(t[first], x[first], problem.examples()[2])).abs() > 0
    return ((own & moves).any(0) | _is_landed_on(problem)) & (finite | ~own).all(0)


def _is_landed_on(problem: Problem) -> Tensor:
    """For each face, whether a date may put the state on it, as a payment that empties a stock."""
    faces = problem.domain.constraints
    t, x, a = problem.examples()
    targets = [x[:0]]
    for jump in problem.events.jumps:
        targets.append(jump.to(problem.events.times_of(jump.name, t), x, a, jump.draw(len(x))))
    for impulse in problem.events.impulses:
        corners = torch.stack(impulse.sizes.typical_box())
        extreme = impulse.sizes.confine(corners[torch.arange(len(x)) % 2])
        targets.append(impulse.to(problem.events.times_of(impulse.name, t), x, extreme))
    return (faces.depths(torch.cat(targets)) == 0).any(0)


def range_of(rows: Tensor) -> tuple[Tensor, Tensor]:
    beyond = 1 + int(TAIL * len(rows))
    low, high = (rows.topk(beyond, 0, largest).values[-1].double() for largest in (False, True))
    return low, high
