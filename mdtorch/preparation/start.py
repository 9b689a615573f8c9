"""The start of a solve: an initial guess, and a truncated domain that holds its paths."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from mdtorch.actions.pair import CONTROLLER
from mdtorch.equation import Equation
from mdtorch.errors import DivergedError, InputError
from mdtorch.preparation import truncation
from mdtorch.preparation.affine_guess import AffineGuess, affine_guess
from mdtorch.preparation.comparison import UNDEFINED, best_rival
from mdtorch.preparation.guess import Guess, speeds
from mdtorch.preparation.infinite_gain import controller_gains_without_end, require_finite_gain
from mdtorch.preparation.markov_chain import POINTS, MarkovChain, fits_a_chain
from mdtorch.preparation.normalisation import in_own_unit, without_offsets
from mdtorch.preparation.optimal_paths import OptimalPaths, can_optimise, optimal_paths
from mdtorch.preparation.polynomial import Polynomial
from mdtorch.preparation.rivals import find_rivals
from mdtorch.preparation.scheme import FASTEST
from mdtorch.preparation.traits import equation_of, rescaled
from mdtorch.problem import Problem, Task
from mdtorch.problem.side import Side
from mdtorch.simulation import Policy, ProblemSimulator, Simulator, final_states
from mdtorch.support import caps, seeded

ROUNDS = 8
AFFINE_ESCAPE_RADIUS = 100.0  # an affine guess is as good far out as near
BLOW_UP = 8.0  # by which the last three rounds still widen the truncated domain
RUNAWAY = FASTEST / 1e3  # a policy's speed over that of the reference, where H has no minimum
WORTHWHILE = 0.01  # the share of the cost that another route has to save
NO_MINIMUM = (
    "actions: the Hamiltonian has no minimum, for larger actions keep doing better. Bound them, "
    "give them a cost that grows faster than their effect, or if they draw on a stock, give that "
    "boundary='constrain'"
)
Scheme = type[MarkovChain | Polynomial]
Found = TypeVar("Found", Guess, AffineGuess)


class Start(NamedTuple):
    """The equation in its final domain, with the traits that it has there."""

    equation: Equation
    guess: Guess | None = None
    affine: AffineGuess | None = None
    scheme: Scheme | None = None  # by which to guess again
    rivals: list[Guess] | None = None  # for the verdict, if they have been looked for
    paths: OptimalPaths | None = None
    visits: truncation.Visits | None = None  # points on the guess's paths, if some are at hand

    def __str__(self) -> str:
        if self.paths:
            return "optimised paths"
        return guess.source if (guess := self.any_guess) else "the data"

    @property
    def any_guess(self) -> Guess | None:
        return self.affine.guess() if self.affine else self.guess

    @torch.no_grad()
    @seeded(0)
    def within(self, equation: Equation) -> "Start":
        """In another truncated domain, with a guess that reaches well beyond that."""
        problem, before = equation.problem, self.equation.problem
        alike = problem.domain.bounded and problem.offsets == before.offsets
        if alike or not (self.scheme and self.guess):
            return self._replace(equation=equation)
        guess = self.scheme(equation).guess(self.guess.policy)
        return self._replace(equation=equation, guess=guess._replace(source=self.guess.source))


def schemes_for(problem: Problem, grid: bool = True) -> list[Scheme]:
    """Those that can serve, the best first. A coarse grid misjudges noise that is free to grow."""
    size = int((~problem.domain.static).sum()) + (not problem.stationary)
    free_noise = problem.controls_noise and not (problem.actions.bounded or problem.domain.absorbs)
    small = size <= max(POINTS) and fits_a_chain(problem.domain)
    chain: list[Scheme] = [MarkovChain] * (grid and small)
    # A polynomial sees no exit. Where exits enclose the domain, their data are the better start.
    is_enclosed = problem.domain.bounded and problem.domain.kinds == {"exit"}
    needs_none = problem.bounded or (is_enclosed and not chain)
    others: list[Scheme] = [Polynomial] * bool(
        problem.endless or problem.calendar or not needs_none
    )
    return others + chain if size + free_noise > max(POINTS) else chain + others


@torch.no_grad()
def find_start(
    equation: Equation, given: Guess | None = None, schemes: Any = None, grid: bool = True
) -> Start:
    """From a guess that is `given`, in the user's own costs, or the first scheme that works."""
    require_finite_gain(equation)
    equation, first = _without_offsets(equation), None
    given = given and given.without_baseline(equation.problem)
    schemes = schemes_for(equation.problem, grid) if schemes is None else schemes
    for scheme in schemes[: 1 if given else 2] or [None]:
        try:
            start = _start_by(equation, given, scheme)
        except (DivergedError, InputError) as error:
            first = first or error
        else:
            return explored(start, grid)
    raise first or AssertionError


def explored(start: Start, grid: bool) -> Start:
    """The same, unless a rival that takes another route does better."""
    if (guess := start.any_guess) is None:
        return start
    in_hand = None if start.equation.is_linear else guess.value
    equation = replace(start.equation, value_in_hand=in_hand)
    rivals = find_rivals(start.equation, guess.policy, grid)
    saving, best = best_rival(equation, guess, rivals)
    if saving > WORTHWHILE:
        with suppress(DivergedError, InputError):
            start = _start_by(start.equation, best, start.scheme)
    return start._replace(rivals=[guess, *rivals])


@seeded(0)
def _start_by(equation: Equation, given: Guess | None, scheme: Scheme | None) -> Start:
    def guess_in(equation: Equation, first: Policy | None) -> Any:
        return given or (scheme and scheme(equation).guess(first))

    is_bounded = equation.problem.bounded or not (given or scheme)
    if is_bounded and not equation.problem.endless:
        return Start(equation, guess_in(equation, None), None, scheme)
    equation, guess = _settled(truncation.moved(equation), guess_in, truncation.with_margin)
    equation, (t, x) = truncation.with_tails(equation, guess.policy), _starts(equation.problem)
    return Start(equation_of(in_own_unit(equation.problem, guess.value(t, x))), guess, None, scheme)


@torch.no_grad()
@seeded(0)
def for_rollouts(equation: Equation, given: Guess | None = None, grid: bool = True) -> Start:
    """A path network can begin as an affine ∇V, which costs little in any dimension."""
    problem = equation.problem
    blind = equation.may_run_away and (problem.controls_noise or problem.domain.constrains)
    blind |= problem.moves_at_will or bool(problem.events.impulses)
    if given or blind or (problem.controls_jumps and MarkovChain in schemes_for(problem, grid)):
        return find_start(equation, given, grid=grid)  # an affine guess sees the drift alone
    require_finite_gain(equation)
    equation = truncation.around_start(_without_offsets(equation))
    equation, guess = _settled(equation, lambda equation, _: affine_guess(equation))
    return explored(Start(equation_of(equation.problem), affine=guess), grid)


@torch.no_grad()
@seeded(0)
def from_paths(equation: Equation, given: Guess | None = None, grid: bool = True) -> Start:
    """A start from optimised paths, or where there are none, the one `for_rollouts`."""
    if can_optimise(equation):
        first = truncation.around_start(_without_offsets(equation), with_travel=True)
        if controller_gains_without_end(first):
            raise InputError(NO_MINIMUM)
        with suppress(DivergedError, *UNDEFINED):  # A trial path may go anywhere.
            if found := optimal_paths(first, given):
                truncated, paths = found
                return Start(equation_of(truncated.problem), paths=paths)
    if equation.game and not given and (start := _from_nominal_paths(equation)):
        return start
    return for_rollouts(equation, given, grid)


def _from_nominal_paths(equation: Equation) -> Start | None:
    """A game's start from the paths that are best against an idle adversary, as a rough guide."""
    require_finite_gain(equation)
    problem = _without_offsets(equation).problem
    t, x, _ = problem.examples()
    nominal = equation_of(Side(problem, CONTROLLER, problem.reference_action(t, x)[:1]))
    if not can_optimise(nominal):
        return None
    with suppress(DivergedError, *UNDEFINED):
        if found := optimal_paths(truncation.around_start(nominal, with_travel=True)):
            truncated, paths = found
            assert isinstance(truncated.problem, Side)
            return Start(
                equation_of(truncated.problem.whole), paths=paths._replace(are_right=False)
            )
    return None


def _without_offsets(equation: Equation) -> Equation:
    problem = without_offsets(truncation.moved(equation).problem, equation)
    return equation_of(problem) if any(problem.offsets) else equation


def _settled(
    equation: Equation,
    guess_in: Callable[[Equation, Policy | None], Found],
    margin: Callable[[Equation], Equation] | None = None,
) -> tuple[Equation, Found]:
    """Guess in a box, move the box to the guess's paths, and repeat until it stays."""
    if controller_gains_without_end(equation):
        raise InputError(NO_MINIMUM)
    policy, boxes, runaways = None, [], []
    for _ in caps.rounds("the truncated domain", ROUNDS):
        guess, sound, before = guess_in(equation, policy), equation, equation.problem
        policy, (t, x) = guess.policy, _starts(before)
        equation = guess.leading(equation) if isinstance(guess, Guess) else equation
        choices = policy(t, x), before.reference(t, x).expand(len(x))
        own, idle = (speeds(equation, t, x, choice).amax(1) for choice in choices)
        runaways.append(bool((own / (1 + idle)).quantile(0.9) > RUNAWAY))
        actions = before.actions.action(choices[0].primal)
        equation = truncation.on_actions(equation, *actions.aminmax(dim=0))
        reach = truncation.ESCAPE_RADIUS if margin else AFFINE_ESCAPE_RADIUS
        equation = truncation.around_paths(equation, policy, reach)
        equation = margin(equation) if margin else equation
        if runaways[-1]:  # its paths show where the box is too small, and nothing else of use
            equation = truncation.on_states(sound, *equation.problem.domain.chart.widened(1.0))
            policy = None
        if before.domain.bounded or truncation.fits(before, equation.problem):
            break
        boxes.append(before)
    blown_up = len(boxes) == ROUNDS and truncation.growth(boxes[-3], equation.problem) > BLOW_UP
    if runaways[-1] and _is_coercive(equation):
        raise DivergedError("the initial guess ran away. Give an `initial`, or bound the actions")
    if (runaways[-1] or (blown_up and any(runaways))) and not _is_coercive(equation):
        raise InputError(NO_MINIMUM)
    if blown_up:
        raise DivergedError(
            "the paths blow up: even when steered they leave every truncated domain, the last of "
            f"which reaches {float(equation.problem.frame()[1].max()):.3g}. Check the sign and the "
            "growth of the drift and the costs, allow stronger actions, shorten the horizon or "
            "bound the domain"
        )
    _require_rest(equation, guess.policy)
    return equation, guess


def _is_coercive(equation: Equation) -> bool:
    """Whether H has a minimum for any V: the cost is evenly convex, and all else is affine."""
    traits, curved = equation.traits, bool((equation.traits.action_curvature > 0).all())
    return curved and not (traits.ill_conditioned or traits.nonconvex)


def _starts(problem: Problem) -> tuple[Tensor, Tensor]:
    return problem.sample_times(truncation.PATHS), problem.sample_start(truncation.PATHS)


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


def _require_rest(equation: Equation, policy: Policy) -> None:
    """With nothing else to end the sum of the costs, the paths have to come to a free rest."""
    if not equation.problem.endless or equation.problem.average:
        return
    sizes = []
    for x in (equation.problem.examples()[1], final_states(equation, policy)):
        linear = equation.local_part(0 * x[:, 0], x, policy(0 * x[:, 0], x))
        sizes.append(torch.stack([linear.source.abs().mean(), linear.sigma.square().mean()]))
    if sizes[1][0] and not (sizes[1] <= 0.01 * sizes[0]).all():
        raise InputError(
            "discount: with no horizon and no absorbing boundary, the sum of the costs is finite "
            "only if the paths come to rest where nothing is paid, and these do not. Give a "
            "discount above 0, a finite horizon, or average=True"
        )
