"""Finds the states and the actions that matter, by following the paths of rough policies."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.mirror_step import minimise
from mdtorch.errors import DivergedError, InputError
from mdtorch.preparation.affine_guess import AffineGuess, affine_guess
from mdtorch.preparation.myopic_guess import MyopicGuess, needs_myopic_guess
from mdtorch.preparation.normalisation import normalise_costs
from mdtorch.preparation.short_time import terminal_gradient
from mdtorch.problem import Problem
from mdtorch.problem.constraint import reachable
from mdtorch.problem.task import Task, Truncation
from mdtorch.simulation.episodes import ProblemSimulator, simulator_for
from mdtorch.simulation.occupation import mixing_time, refinement
from mdtorch.simulation.paths import Policy, longest_time, time_grid, typical_duration, walk
from mdtorch.support.randomness import seeded

PATHS, STEPS = 512, 32
ESCAPE_RADIUS = (
    5.0  # how many windows wide a path may stray, since a poor policy may send it anywhere
)
WIDE_ESCAPE_RADIUS = 100.0  # for a sketch, which is as good far out as near
ROUNDS = 6
TAIL = 0.002  # the share of the visits that a window leaves out on each side
LOG_ESCAPE_RADIUS = 3.0  # how far a path may stray in the logarithm of its depth below a constraint
NEAREST = 1e-6  # to a face that is out of reach, as a share of the start's depth
NO_MINIMUM = (
    "actions: the Hamiltonian has no minimum, for larger actions keep doing better. Bound them, "
    "give them a cost that grows faster than their effect, or if they draw on a stock, give that "
    "boundary='constrain'"
)

InitialGuess = AffineGuess | MyopicGuess


class Visits(NamedTuple):
    t: Tensor
    x: Tensor
    action: Tensor
    strays: Tensor  # the states at which paths left the leash


def place(problem: Problem) -> tuple[Problem, InitialGuess]:
    """The problem around the paths of a guide that was made in a window which holds them."""
    if needs_myopic_guess(problem):
        problem = _around_myopic_paths(problem)
        return problem, MyopicGuess(problem)
    problem, placed = around_start(problem), None
    for _ in range(ROUNDS):
        drawn = affine_guess(problem)
        _require_minimum(problem, drawn.gradient)
        before, problem = problem, follow(problem, drawn.policy, WIDE_ESCAPE_RADIUS)
        if growth(before, problem) < 2:
            placed = problem, drawn
            if growth(problem, before) < 4:
                break
        elif placed:
            break
    if placed is None:
        raise DivergedError(
            "the paths blow up: even when steered they leave every window, the last of which "
            f"reaches {float(problem.frame()[1].max()):.3g}. Check the sign and the growth of the "
            "drift and the costs, allow stronger actions, shorten the horizon or add walls"
        )
    return placed


def follow(problem: Problem, policy: Policy, reach: float = ESCAPE_RADIUS) -> Problem:
    """The problem around the paths of one policy."""
    problem = timed(problem, policy)
    _, x, actions, strays = visited(problem, policy, reach)
    (low, high), starts = _range(torch.cat([x, strays.repeat(STEPS, 1)])), x[:PATHS]
    problem = on_states(problem, low.minimum(starts.amin(0)), high.maximum(starts.amax(0)))
    return _on_actions(problem, *_range(actions.nan_to_num()))


@torch.no_grad()
@seeded(0)
def visited(
    problem: Problem, policy: Policy, reach: float = ESCAPE_RADIUS, paths: int = PATHS
) -> Visits:
    starts, allowed, found = problem.sample_start(paths), within_escape_radius(problem, reach), []
    grid = time_grid(problem, torch.zeros(1), STEPS * refinement(problem, policy, STEPS))
    centre, radii = problem.frame()
    for step in walk(problem, policy, starts, grid, allowed=allowed):
        kept = step.weight > torch.rand(len(step.x)) ** 3  # a few of those that hardly count
        after = problem.domain.clip(step.contact)
        strays = after[kept & ~allowed(after)].nan_to_num(torch.inf)
        strays = strays.clamp(centre - reach * radii, centre + reach * radii)
        action = problem.actions.action(step.choice.primal)
        found.append((step.t[kept], step.x[kept], action[kept], strays))
    return Visits(*map(torch.cat, zip(*found, strict=True)))


def with_tails(problem: Problem, policy: Policy, margin: float) -> Problem:
    """The problem in a window that holds the rarest of many paths too, and a margin."""
    problem = timed(problem, policy)
    _, x, actions, strays = visited(problem, policy, paths=8 * PATHS)
    if not problem.domain.constrains and not problem.average:
        low, high = x.aminmax(dim=0)
        return on_states(problem, low - margin * (high - low), high + margin * (high - low))
    # Nothing pins V at the window's edge, so go half as far again as the paths do. In logarithms
    # that costs little.
    chart = on_states(problem, *torch.cat([x, strays]).aminmax(dim=0)).domain.chart
    corners = chart.to_unit(x[: 8 * PATHS]).aminmax(dim=0)
    factors = [
        1 + 2 * margin + (1 - side * unit) / 2 for side, unit in zip((-1, 1), corners, strict=True)
    ]
    problem = on_states(problem, chart.widened(factors[0])[0], chart.widened(factors[1])[1])
    return _on_actions(problem, *_range(actions.nan_to_num()))


def fits(before: Problem, after: Problem) -> bool:
    """Whether one window holds another, but for some of its margin, and is not far too wide."""
    low, high = before.domain.chart.to_unit(torch.stack(after.domain.chart.widened(0.75)))
    return bool(((low > -1.05) & (high < 1.05) & (high - low > 0.6)).all())


def within_escape_radius(
    problem: Problem, reach: float = ESCAPE_RADIUS
) -> Callable[[Tensor], Tensor]:
    """Whether states are near enough to the window for a rough V to mean anything there."""
    (centre, radii), chart = problem.frame(), problem.domain.chart
    if chart.linear:
        return lambda x: ((x - centre.to(x)).abs() < reach * radii.to(x)).all(1)
    most = torch.where(
        chart.stretched, 1 + LOG_ESCAPE_RADIUS * reach / ESCAPE_RADIUS / chart.radii, reach
    )
    return lambda x: (chart.to_unit(x).abs() < most.to(x)).all(1)


def on_states(problem: Problem, low: Tensor, high: Tensor) -> Problem:
    """The problem with its window on this box. An axis where nothing moves keeps its width."""
    (least, most), radii = problem.domain.limits(), problem.frame()[1]
    margin = radii * (high - low <= 1e-6 * high.abs() + 1e-9 * radii)
    corners = torch.stack([(low - margin).maximum(least), (high + margin).minimum(most)])
    if problem.domain.constrains:
        corners = _beside_constraints(problem, corners)
    return _moved(problem, low=corners[0], high=corners[1])


@seeded(0)
def _beside_constraints(problem: Problem, corners: Tensor) -> Tensor:
    """A window goes right up to a face that is near and within reach, and never to another."""
    faces, corners = problem.domain.constraints, corners.clone()
    gaps, far = faces.depths(corners).aminmax(dim=0)
    least = NEAREST * faces.depths(problem.sample_start(PATHS)).mean(0)
    gaps = torch.where(reachable(problem), gaps * (3 * gaps > far), gaps.maximum(least))
    corners[(faces.inwards < 0).long(), faces.axes] = faces.places + faces.inwards * gaps
    return corners


@torch.no_grad()
@seeded(0)
def _around_myopic_paths(problem: Problem) -> Problem:
    t, x = problem.sample_times(PATHS), problem.sample_start(PATHS)
    for _ in range(2):  # the pace depends on the size of the actions
        found = problem.actions.action(MyopicGuess(problem).policy(t, x).primal)
        if not (found.abs() < 1e11).all():
            raise InputError(NO_MINIMUM)
        problem = _on_actions(problem, *found.aminmax(dim=0))
    problem = normalise_costs(problem, lambda problem: MyopicGuess(problem).value(t, x))
    if problem.average and problem.domain.constrains:  # it runs stocks down, as no good policy does
        chart = problem.domain.chart
        problem = on_states(
            problem, *chart.widened(1 + 2 / torch.where(chart.stretched, chart.radii, 1))
        )
        return _moved(problem, mixing_time=torch.tensor(typical_duration(problem)).double())
    problem = follow(problem, MyopicGuess(problem).policy)
    return with_tails(problem, MyopicGuess(problem).policy, 0.25)


def growth(before: Problem, after: Problem) -> float:
    """By how many times one window would have to be widened to hold another."""
    (centre, radii), (new_centre, new_radii) = before.frame(), after.frame()
    chart, new = before.domain.chart, after.domain.chart
    in_logarithms = chart.to_unit(torch.stack([new.low, new.high])).abs().amax(0)
    plain = ((new_centre - centre).abs() + new_radii) / radii
    return float(torch.where(chart.stretched, in_logarithms, plain).max())


@torch.no_grad()
@seeded(0)
def around_start(problem: Problem) -> Problem:
    """A first window: the start, and as far as noise or else any action would take it."""
    problem = _require_minimum(problem, lambda t, x: terminal_gradient(problem, x))
    t, x, time = problem.sample_times(PATHS), problem.sample_start(PATHS), longest_time(problem)
    low, high = x.aminmax(dim=0)
    noise = 2 * (problem.variances(t, x).mean(0) * time).sqrt()
    travel = problem.drift(t, x, problem.actions.sample(PATHS)).abs().mean(0) * time
    margin = torch.where(high - low + noise > 0, noise, travel)
    return on_states(problem, low - margin, high + margin)


@torch.no_grad()
@seeded(0)
def _require_minimum(problem: Problem, gradient: Callable[[Tensor, Tensor], Tensor]) -> Problem:
    """The problem around H's minima at the start. One step goes a million radii at most."""
    if problem.actions.bounded:
        return problem
    t, x = problem.sample_times(PATHS), problem.sample_start(PATHS)
    for _ in range(3):
        found = minimise(Hamiltonian.of(problem, t, x, gradient(t, x)), len(x)).primal
        (least, most), radii = problem.actions.typical_box(), problem.actions.radii
        beyond = ((least - found).maximum(found - most) / radii).max()
        if not beyond < 1e9:
            break
        problem = _on_actions(problem, *found.aminmax(dim=0))
        if beyond < 100:
            return problem
    raise InputError(NO_MINIMUM)


def _on_actions(problem: Problem, low: Tensor, high: Tensor) -> Problem:
    return _moved(problem, action_low=low, action_high=high)


@torch.no_grad()
def timed(problem: Problem, policy: Policy) -> Problem:
    """An average's problem, with the time in which this policy's paths forget their start."""
    return _moved(problem, mixing_time=mixing_time(problem, policy)) if problem.average else problem


def _moved(problem: Problem, **changes: Tensor) -> Problem:
    (centre, radii), (low, high) = problem.frame(), problem.actions.typical_box()
    truncation = problem.truncation or Truncation(centre - radii, centre + radii, low, high)
    return problem.around(truncation._replace(action_low=low, action_high=high)._replace(**changes))


def _range(rows: Tensor) -> tuple[Tensor, Tensor]:
    beyond = 1 + int(TAIL * len(rows))
    low, high = (rows.topk(beyond, 0, largest).values[-1].double() for largest in (False, True))
    return low, high


def around_play(task: Task, dt: float | None) -> Task:
    """A task that lacks bounds, in a window that holds good paths and random play."""
    if task.bounded or not isinstance(task, Problem):
        return task
    simulator_for(task, dt)  # what it refuses should not wait for the window
    problem = place(task)[0].as_given()
    (low, high), (centre, radii) = ProblemSimulator(problem, dt).range_of_play(), problem.frame()
    return on_states(problem, low.minimum(centre - radii), high.maximum(centre + radii))
