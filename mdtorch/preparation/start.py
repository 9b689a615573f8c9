"""The start of a solve: an initial guess, and a truncated domain that holds its paths."""

from typing import NamedTuple

import torch

from mdtorch.equation import Equation
from mdtorch.errors import DivergedError, InputError
from mdtorch.preparation import truncation
from mdtorch.preparation.affine_guess import AffineGuess, affine_guess
from mdtorch.preparation.guess import Guess, speeds
from mdtorch.preparation.howard import FASTEST
from mdtorch.preparation.markov_chain import POINTS, MarkovChain
from mdtorch.preparation.normalisation import in_own_unit, without_offsets
from mdtorch.preparation.polynomial import Polynomial
from mdtorch.preparation.traits import equation_of, rescaled
from mdtorch.problem import Problem, Task
from mdtorch.simulation import Policy, ProblemSimulator, Simulator, final_states
from mdtorch.support import caps, seeded

ROUNDS = 8
AFFINE_ESCAPE_RADIUS = 100.0  # an affine guess is as good far out as near

BLOW_UP = 2.0  # by which each of the last rounds still widens the truncated domain


class Start(NamedTuple):
    """The equation in its final domain, with the traits that it has there."""

    equation: Equation
    guess: Guess | None = None
    affine: AffineGuess | None = None

    def __str__(self) -> str:
        return "an affine ∇V" if self.affine else self.guess.source if self.guess else "the data"


@torch.no_grad()
@seeded(0)
def find_start(equation: Equation, given: Guess | None = None, grid: bool = True) -> Start:
    """Guess in a box, move the box to the guess's paths, and repeat until it stays.

    A guess that is `given` has a value in the user's own costs.
    """
    problem, guess, growths, runaways = equation.problem, given, [], []
    scheme = scheme_for(problem) if grid else Polynomial
    if problem.bounded and not problem.endless:  # a polynomial is blind to its boundary
        skipped = given or scheme is Polynomial
        return Start(equation, given if skipped else MarkovChain(equation).guess(None))
    equation = rescaled(equation, without_offsets(truncation.moved(equation).problem))
    given = given and given.without_baseline(equation.problem)
    for _ in caps.rounds("the truncated domain", ROUNDS):
        guess, before = given or scheme(equation).guess(guess and guess.policy), equation.problem
        t, x = before.sample_times(truncation.PATHS), before.sample_start(truncation.PATHS)
        fastest = speeds(equation, t, x, choice := guess.policy(t, x)).amax(1)
        runaways.append(bool(fastest.quantile(0.9) > FASTEST / 1e3))
        actions = before.actions.action(choice.primal)
        equation = truncation.on_actions(equation, *actions.aminmax(dim=0))
        equation = truncation.with_margin(truncation.around_paths(equation, guess.policy))
        if problem.domain.bounded or truncation.fits(before, equation.problem):
            break
        growths.append(truncation.growth(before, equation.problem))
    assert guess is not None
    blown_up = len(growths) == ROUNDS and min(growths[-3:]) > BLOW_UP
    if runaways[-1] or (blown_up and any(runaways[:2])):
        raise InputError(truncation.NO_MINIMUM)
    if blown_up:
        raise _blow_up(equation)
    _require_rest(equation, guess.policy)
    equation = truncation.with_tails(equation, guess.policy)
    return Start(equation_of(in_own_unit(equation.problem, guess.value(t, x))), guess)


def scheme_for(problem: Problem) -> type[MarkovChain | Polynomial]:
    """A grid, where one in space and time is cheap."""
    return (
        MarkovChain if problem.domain.dim + (not problem.stationary) <= max(POINTS) else Polynomial
    )


@torch.no_grad()
@seeded(0)
def guessed_again(start: Start, equation: Equation) -> Start:
    """The start in another truncated domain, with a guess that reaches well beyond that."""
    if not start.guess or equation.problem.domain.bounded:
        return start._replace(equation=equation)
    guess = scheme_for(equation.problem)(equation).guess(start.guess.policy)
    return Start(equation, guess._replace(source=start.guess.source))


def for_rollouts(equation: Equation, given: Guess | None = None) -> Start:
    """The wide network can begin as an affine ∇V, which costs little in any dimension."""
    if given or (equation.problem.controls_noise and not equation.problem.actions.bounded):
        return find_start(equation, given)  # the affine guess is blind to noise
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
        raise _blow_up(equation)
    _require_rest(placed[0], placed[1].policy)
    return Start(equation_of(placed[0].problem), affine=placed[1])


def for_learner(task: Task, dt: float | None) -> Task:
    """A task that lacks bounds is truncated to hold good paths and random play."""
    if task.bounded or not isinstance(task, Problem):
        return task
    ProblemSimulator(equation := equation_of(task), dt)  # what it refuses should not have to wait
    start = find_start(equation) if task.domain.constrains else for_rollouts(equation)
    equation = rescaled(equation, start.equation.problem.as_given())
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


@torch.no_grad()
@seeded(0)
def _require_rest(equation: Equation, policy: Policy) -> None:
    """With nothing else to end the sum of the costs, the paths have to come to a free rest."""
    if not equation.problem.endless or equation.problem.average:
        return
    sizes = []
    for x in (equation.problem.examples()[1], final_states(equation, policy)):
        _, _, cost, sigma = equation.coefficients(0 * x[:, 0], x, policy(0 * x[:, 0], x))
        sizes.append(torch.stack([cost.abs().mean(), sigma.square().mean()]))
    if sizes[1][0] and not (sizes[1] <= 0.01 * sizes[0]).all():
        raise InputError(
            "discount: with no horizon and no absorbing boundary, the sum of the costs is finite "
            "only if the paths come to rest where nothing is paid, and these do not. Give a "
            "discount above 0, a finite horizon, or average=True"
        )


def _blow_up(equation: Equation) -> DivergedError:
    return DivergedError(
        "the paths blow up: even when steered they leave every truncated domain, the last of "
        f"which reaches {float(equation.problem.frame()[1].max()):.3g}. Check the sign and the "
        "growth of the drift and the costs, allow stronger actions, shorten the horizon or "
        "bound the domain"
    )
