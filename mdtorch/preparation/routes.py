"""How each solver gets its truncated domain and its initial guess."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import torch

from mdtorch.equation import Equation
from mdtorch.errors import DivergedError, InputError
from mdtorch.preparation import truncation
from mdtorch.preparation.affine_guess import AffineGuess, affine_guess
from mdtorch.preparation.myopic_guess import MyopicGuess, needs_myopic_guess
from mdtorch.preparation.normalisation import normalise_costs
from mdtorch.preparation.short_time import short_time_expansion
from mdtorch.preparation.traits import equation_of, rescaled
from mdtorch.problem import Problem, Task
from mdtorch.simulation import Policy, ProblemSimulator, Simulator
from mdtorch.support import ValueFunction, caps, seeded

ROUNDS = 6
AFFINE_ESCAPE_RADIUS = 100.0  # an affine guess is as good far out as near
LONG = 16  # a horizon, in the system's own times
NETWORK_MARGIN = 0.1  # on each side of the paths, since a network cannot extrapolate
GRID_MARGINS = (1.5, 2.0, 3.0, 4.0)  # of the artificial boundary, in radii of the paths
GRID_TOLERANCE = 1e-3

InitialGuess = AffineGuess | MyopicGuess
Pilot = tuple[Policy, ValueFunction]


class Start(NamedTuple):
    """The equation in its final domain, with the traits that it has there."""

    equation: Equation
    route: str  # in words
    guess: InitialGuess | None = None
    policy: Policy | None = None
    value: ValueFunction | None = None
    margin: float = 1.0  # of a grid's artificial boundary


def for_rollouts(equation: Equation) -> Start:
    equation, guess = _around_guess(equation)
    return Start(equation_of(equation.problem), f"{_name(guess)}, in a box around its paths", guess)


def for_collocation(
    equation: Equation, pilot: Callable[[Equation, InitialGuess, ValueFunction | None], Pilot]
) -> Start:
    """`pilot` is a short solve from an initial policy, given a guess at the size of V."""
    problem = equation.problem
    value: ValueFunction | None = None
    if problem.bounded:
        long = problem.start is not None and not problem.average
        if long and equation.effective_horizon > LONG * short_time_expansion(equation).validity:
            route = "an affine guess, since the horizon is long"
            return Start(equation, route, policy=affine_guess(equation).policy)
        return Start(equation, "the data, since the domain and the actions are bounded")
    if needs_myopic_guess(equation):
        equation, guess = _around_guess(equation)
        value = MyopicGuess(equation).value
    elif problem.stationary and may_lose_paths(problem):  # an affine guess's may never settle
        equation = truncation.around_start(equation)
        guess = affine_guess(equation)
    else:
        equation, guess = _around_guess(equation)
        problem = truncation.with_tails(equation, guess.policy, NETWORK_MARGIN).problem
        route = f"{_name(guess)}, in a box around its paths"
        return Start(equation_of(problem), route, policy=guess.policy)

    for _ in caps.rounds("the truncated domain", ROUNDS):
        before, (policy, value) = equation.problem, pilot(equation, guess, value)
        equation = equation_of(truncation.with_tails(equation, policy, NETWORK_MARGIN).problem)
        if truncation.fits(before, equation.problem):
            break
        guess = guess.around(equation)
    return Start(equation, f"pilot solves from {_name(guess)}", policy=policy, value=value)


def for_grid(
    equation: Equation, pilot: Callable[[Equation, InitialGuess, float, float], Pilot]
) -> Start:
    """With an artificial boundary so far out that it no longer moves V on the paths.

    `pilot` is a coarse solve with that boundary at one margin, on a grid that spans another.
    """
    if equation.problem.bounded:
        return Start(equation, "the data, since the domain and the actions are bounded")
    equation, guess = _around_guess(equation)
    if (equation := equation_of(equation.problem)).problem.domain.bounded:
        return Start(equation, "the data, since the domain is bounded")
    for _ in caps.rounds("the truncated domain", ROUNDS):
        policy = pilot(equation, guess, GRID_MARGINS[0], GRID_MARGINS[0])[0]
        moved = truncation.around_paths(equation, policy).problem
        if truncation.growth(equation.problem, moved) < 1.25:
            break
        equation = equation_of(moved)
    equation = truncation.with_mixing_time(equation, policy)
    problem, route = equation.problem, f"pilot grids from {_name(guess)}"
    t, x, *_ = truncation.visited(equation, policy)
    t, x = (part[problem.domain.chart.to_unit(x).abs().amax(1) <= 1] for part in (t, x))
    for margin, wider in pairwise(GRID_MARGINS):
        before, after = (pilot(equation, guess, one, wider)[1](t, x) for one in (margin, wider))
        change = after - before - (after - before).mean() * problem.average
        if change.norm() <= GRID_TOLERANCE * (after - after.mean()).norm():
            return Start(equation, route, guess, margin=margin)
    caps.note("the artificial boundary", True)
    return Start(equation, route, guess, margin=wider)


def for_learner(task: Task, dt: float | None) -> Task:
    """A task that lacks bounds is truncated to hold good paths and random play."""
    if task.bounded or not isinstance(task, Problem):
        return task
    ProblemSimulator(equation := equation_of(task), dt)  # what it refuses should not have to wait
    equation = rescaled(equation, _around_guess(equation)[0].problem.as_given())
    low, high = ProblemSimulator(equation, dt).range_of_play()
    centre, radii = equation.problem.frame()
    corners = low.minimum(centre - radii), high.maximum(centre + radii)
    return truncation.on_states(equation, *corners).problem


def simulator_for(task: Task, dt: float | None) -> Simulator:
    if isinstance(task, Problem):
        return ProblemSimulator(equation_of(task), dt)
    assert isinstance(task, Simulator)
    if dt not in (None, task.dt):
        raise InputError(f"dt: this simulator has its own, {task.dt:g}. Drop the setting")
    return task


def may_lose_paths(problem: Problem) -> bool:
    """Whether V may settle on a policy that sends them out, and so pays for none."""
    return problem.average or problem.domain.reflects


def _around_guess(equation: Equation) -> tuple[Equation, InitialGuess]:
    """Truncated around the paths of a guess that was made in a box which holds them."""
    if needs_myopic_guess(equation):
        equation = equation_of(_around_myopic_paths(equation).problem)
        return equation, MyopicGuess(equation)
    equation, placed = truncation.around_start(equation), None
    for _ in caps.rounds("the truncated domain", ROUNDS):
        guess, before = affine_guess(equation), equation.problem
        truncation.around_minima(equation, guess.gradient)  # refuses an H that has none
        equation = truncation.around_paths(equation, guess.policy, AFFINE_ESCAPE_RADIUS)
        if truncation.growth(before, equation.problem) < 2:
            placed = equation, guess
            if truncation.growth(equation.problem, before) < 4:
                break
        elif placed:
            break
    if placed is None:
        raise DivergedError(
            "the paths blow up: even when steered they leave every truncated domain, the last of "
            f"which reaches {float(equation.problem.frame()[1].max()):.3g}. Check the sign and the "
            "growth of the drift and the costs, allow stronger actions, shorten the horizon or "
            "bound the domain"
        )
    return placed


@torch.no_grad()
@seeded(0)
def _around_myopic_paths(equation: Equation) -> Equation:
    given = equation.problem
    t, x = given.sample_times(truncation.PATHS), given.sample_start(truncation.PATHS)
    for _ in range(2):  # the approach rate depends on the size of the actions
        found = given.actions.action(MyopicGuess(equation).policy(t, x).primal)
        if not (found.abs() < 1e11).all():
            raise InputError(truncation.NO_MINIMUM)
        equation = truncation.on_actions(equation, *found.aminmax(dim=0))

    def value(problem: Problem) -> torch.Tensor:
        return MyopicGuess(rescaled(equation, problem)).value(t, x)

    equation = equation_of(normalise_costs(equation.problem, value))
    if given.average and given.domain.constrains:  # it runs stocks down, as no good policy does
        chart = equation.problem.domain.chart
        corners = chart.widened(1 + 2 / torch.where(chart.stretched, chart.radii, 1))
        equation = truncation.on_states(equation, *corners)
        return truncation.moved(equation, mixing_time=torch.tensor(equation.typical_time).double())
    equation = truncation.around_paths(equation, MyopicGuess(equation).policy)
    return truncation.with_tails(equation, MyopicGuess(equation).policy, 0.25)


def _name(guess: InitialGuess) -> str:
    return "an affine guess" if isinstance(guess, AffineGuess) else "a myopic policy"
