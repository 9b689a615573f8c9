"""The search for the best of many locally optimal paths, as round either side of an obstacle."""

from collections.abc import Sequence
from itertools import cycle, islice

import torch
from torch import Tensor, nn

from mdtorch.equation import Equation, Policy
from mdtorch.preparation import iterative_lqr
from mdtorch.preparation.iterative_lqr import Controller, Paths, follow, optimise

ROUNDS = 20  # Of iterative LQR, from afar.
NEAR_ROUNDS = 12  # From a borrowed route.
FINE_ROUNDS = 3  # From the same path in longer steps.
GROUPS = 4  # Each try is for one part in so many of the starts.
MOST_TRIES = 8  # From random controls.
WORTHWHILE = 0.005  # The share of the cost that a try has to save, to earn another.
KNOTS = 5  # Of a random control, which is linear between them.
LENDERS = 4  # Of each kind, for each start.
SETTLING = 0.75  # The share of a path after which it feels the horizon, and is no longer joined.


def best_of_tries(
    equation: Equation, times: Tensor, x: Tensor, policies: Sequence[Policy]
) -> Paths:
    """The best paths from the states `x`, of all that it tries.

    Each try is for one group of the starts, and the rest may then borrow what it found. The first
    ones begin under the `policies`. Random controls follow, for as long as they find better routes.
    """
    everyone = torch.arange(len(x))
    groups = everyone.chunk(GROUPS)
    tries = [follow(equation, controller_of(equation, policy), times, x) for policy in policies]
    best = Paths.together(tries).best_among(len(tries))
    first = Paths.together([paths.among(groups[0]) for paths in tries])
    best = best.improved_by(optimise(equation, first, ROUNDS).best_among(len(tries)), groups[0])
    best = optimise(equation, _with_borrowed_routes(equation, best, groups[0], rounds=0), ROUNDS)
    best = _with_borrowed_routes(equation, best, everyone)

    for group in islice(cycle(groups), MOST_TRIES):
        before = best.cost[0, group]
        first = under_random_controls(equation, times[:, group], x[group])
        best = best.improved_by(optimise(equation, first, ROUNDS), group)
        after = best.cost[0, group]
        saving = (before - after).nan_to_num(0).clamp(max=after.abs())
        if not saving.mean() > WORTHWHILE * after.abs().median():
            break
        best = _with_borrowed_routes(equation, best, group)
    return best


def controller_of(equation: Equation, policy: Policy) -> Controller:
    """A policy as a controller, whose paths may have wound round an angle or blown up."""
    problem = equation.problem

    def controller(k: int, t: Tensor, x: Tensor) -> Tensor:
        choice = policy(t, problem.domain.fold(x.nan_to_num(0, 0, 0)))
        return choice.primal.to(x).expand(len(x), -1)

    return controller


def under_random_controls(equation: Equation, times: Tensor, x: Tensor) -> Paths:
    """The paths of actions that wander through their set."""
    knots = equation.problem.actions.sample(len(x) * KNOTS).view(len(x), KNOTS, -1).mT
    controls = nn.functional.interpolate(knots.to(x), len(times) - 1, mode="linear")
    return follow(equation, lambda k, t, x: controls[..., k], times, x)


def refined(equation: Equation, paths: Paths) -> Paths:
    """The same routes in steps of half the length, which have a quarter of the error."""
    first = follow(equation, tracking(equation, paths), halved(paths.t), paths.x[0])
    return optimise(equation, first, FINE_ROUNDS, iterative_lqr.LAST_DAMPING)


def tracking(equation: Equation, paths: Paths) -> Controller:
    """The feedback that keeps to these paths, in `halved` steps."""
    gain = iterative_lqr.feedback_along(equation, paths).gain

    def controller(k: int, t: Tensor, x: Tensor) -> Tensor:
        step, half = divmod(k, 2)
        planned = paths.x[step].lerp(paths.x[step + 1], half / 2)
        return _corrected(equation, paths.a[step], gain[step], x - planned)

    return controller


def halved(times: Tensor) -> Tensor:
    """The times, with one more in the middle of each step."""
    middles = times[:-1].lerp(times[1:], 0.5)
    return torch.cat([torch.stack([times[:-1], middles], 1).flatten(0, 1), times[-1:]])


def _with_borrowed_routes(
    equation: Equation, paths: Paths, lenders: Tensor, rounds: int = NEAR_ROUNDS
) -> Paths:
    """The paths, with those optimised anew that do better under the feedback of a lender.

    Feedback keeps an unstable system in hand, which a fixed sequence of actions does not. A path
    that joins its lender late waits under that one's feedback at the `SETTLING` step.
    """
    lent = paths.among(lenders)
    gain = iterative_lqr.feedback_along(equation, lent).gain
    settling = round(SETTLING * len(lent.a))
    joined, lender = _places_to_join(equation, paths.x[0], lent.x[:settling])
    n = paths.x.shape[1]
    count = len(lender) // n
    place = lent.x[joined, lender]
    turns = equation.problem.domain.fold(place) - place  # Whole periods of an angle.

    def controller(k: int, t: Tensor, x: Tensor) -> Tensor:
        at = (joined + k).clamp(max=max(settling, k)), lender
        return _corrected(equation, lent.a[at], gain[at], x - turns - lent.x[at])

    tried = follow(equation, controller, paths.t.repeat(1, count), paths.x[0].repeat(count, 1))
    borrowed = tried.best_among(count)
    gains = borrowed.cost[0] + WORTHWHILE * borrowed.cost[0].abs() < paths.cost[0]
    gainers = gains.nonzero()[:, 0]
    return paths.improved_by(optimise(equation, borrowed.among(gainers), rounds), gainers)


def _places_to_join(equation: Equation, starts: Tensor, lent: Tensor) -> tuple[Tensor, Tensor]:
    """Steps and lenders, as copies of the starts: those that begin nearest, or pass nearest."""
    problem = equation.problem
    radii = problem.frame()[1]
    places = problem.domain.fold(lent.flatten(0, 1)).nan_to_num(1e30, 1e30, 1e30)
    distances = torch.cdist(places / radii, starts / radii).unflatten(0, lent.shape[:2])
    least, step = distances.min(0)
    count = min(LENDERS, lent.shape[1])
    beginning = distances[0].topk(count, 0, largest=False).indices
    passing = least.topk(count, 0, largest=False).indices
    steps = torch.cat([0 * beginning, step.gather(0, passing)])
    return steps.flatten(), torch.cat([beginning, passing]).flatten()


def _corrected(equation: Equation, a: Tensor, gain: Tensor, stray: Tensor) -> Tensor:
    """A planned action, with the feedback on how far the state has strayed from its plan."""
    wanted = a + (gain @ stray[..., None])[..., 0]
    return equation.problem.actions.confine(wanted.nan_to_num(0, 0, 0))
