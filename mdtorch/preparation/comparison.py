"""What a rival saves over a policy, by simulating both on the same noise."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from operator import itemgetter

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Equation
from mdtorch.preparation.guess import Guess
from mdtorch.simulation import Policy, Step, Trial, time_grid, trial, walk, with_pulses
from mdtorch.simulation.step_size import TRIAL_STEPS, trial_steps
from mdtorch.support import seeded

PATHS, STEPS, MOST_STEPS, MOST_REFINEMENT = 256, 32, 400, 8
APART, DIVERTED = 0.25, 0.03  # another route: radii from its twin, for this share of the paths
NEGLIGIBLE, PROMISING = 5e-3, 2e-2  # savings
DISCOUNTED = 5.0  # times one over the discount, for which a path runs
UNDEFINED = RuntimeError, IndexError, ValueError  # a user's function may fail far from its start
Claim = Callable[[Tensor], Tensor] | None  # what a policy is known to cost from these starts


@torch.no_grad()
def best_rival(
    equation: Equation,
    own: Guess,
    rivals: list[Guess],
    paths: Trial | None = None,
    claim: Claim = None,
) -> tuple[float, Guess]:
    """The greatest sure saving, relative to the cost, and who makes it; or 0 and the policy itself.

    A rival on the same route as its `paths` is left out: local improvement finds what that saves.
    So is one that does not beat a `claim`, which spares simulating the policy.
    """
    savings = [(0.0, own)]
    for rival in rivals:
        if equation.problem.has_decisions and not _promises(equation, own, rival):
            continue  # paths that act are dear, and part company by chance
        paths = paths or trial(own.leading(equation), own.policy)
        factor = min(paths.refinement, MOST_REFINEMENT)
        saving = partial(_saving, equation, own, rival, claim, factor)
        with suppress(*UNDEFINED):
            if _diverts(equation, rival, paths) and (coarse := saving(1)) > NEGLIGIBLE:
                fine = saving(3)
                savings.append((fine - 2 * max(coarse - fine, 0), rival))
    return max(savings, key=itemgetter(0))


@seeded(1)
def _promises(equation: Equation, own: Guess, rival: Guess) -> bool:
    """Whether its own V is lower at the start by more than a coarse grid's error."""
    x = equation.problem.sample_start(PATHS)
    before, after = (guess.value(0 * x[:, 0], x) for guess in (own, rival))
    return _surely(before, after, deviations=0) > PROMISING


def _diverts(equation: Equation, rival: Guess, paths: Trial) -> bool:
    """Whether its paths go where those with the same start and noise never do."""
    factor, steps = paths
    others = trial_steps(
        rival.leading(equation), rival.policy, factor * TRIAL_STEPS, len(steps[0].x)
    )
    theirs, ours = (_route(equation, one, math.ceil(factor / 4)) for one in (others, steps))
    gaps = torch.cdist(theirs, ours, p=math.inf).amin(2).amax(1)
    return bool((gaps > APART).double().mean() > DIVERTED)


def _route(equation: Equation, steps: list[Step], stride: int) -> Tensor:
    """States (paths, times, d) in the chart. A path that has ended keeps its last."""
    found = [steps[0].x]
    for step in steps:
        found.append(found[-1].index_copy(0, step.rows, step.x))
    unit = equation.problem.domain.chart.to_unit(torch.cat(found[::-stride])).nan_to_num()
    return unit.unflatten(0, (-1, len(found[0]))).transpose(0, 1).contiguous()


def _saving(
    equation: Equation, own: Guess, rival: Guess, claim: Claim, factor: int, division: int
) -> float:
    """Less three standard errors, and with each step cut into a `division` of parts."""
    times = with_pulses(equation, time_grid(equation, torch.zeros(1), STEPS * factor * division))
    if equation.problem.stationary:
        dt, discount = equation.typical_time / (8 * factor), equation.traits.discount
        steps = round(min(MOST_STEPS, DISCOUNTED / (discount * dt + 1e-30)))
        times = dt / division * torch.arange(steps * division + 1).double()[:, None]
    rate = 1 / float(times.diff(dim=0).max())

    def admitted(t: Tensor, x: Tensor) -> Choice:
        """Euler's steps would let it spend more of a stock than there is."""
        return equation.admit(t, x, _against(equation, rival, own)(t, x), rate)

    x = seeded(1)(equation.problem.sample_start)(PATHS)
    after = _costs(rival.leading(equation), own, admitted, x, times)
    if claim and not equation.game and _surely(claim(x), after, deviations=0) < NEGLIGIBLE:
        return 0.0
    before = _costs(own.leading(equation), own, _against(equation, own, rival), x, times)
    return _surely(before, after, deviations=3)


def _against(equation: Equation, controller: Guess, adversary: Guess) -> Policy:
    """The policy of one guess, which in a game meets the adversary of another.

    A low cost may only show a weak adversary. So the two guesses swap adversaries, and the one
    that pays less is the better pair of players.
    """
    if not (game := equation.game):
        return controller.policy
    return lambda t, x: game.pair.swapped(controller.policy(t, x), adversary.policy(t, x))


def _surely(before: Tensor, after: Tensor, deviations: float) -> float:
    saved = (before - after).mean() - deviations * (before - after).std() / PATHS**0.5
    return float((saved / before.abs().mean()).nan_to_num(0, 0, 0))


@seeded(2)
def _costs(equation: Equation, own: Guess, policy: Policy, x: Tensor, times: Tensor) -> Tensor:
    """A path that outlasts the times has long settled, and goes on paying at its late rate."""
    problem, discount, unit = equation.problem, equation.traits.discount, equation.problem.unit
    (total, late), settled = torch.zeros(2, PATHS).double(), 2 * len(times) // 3
    for index, step in enumerate(walk(equation, policy, x, times)):
        total[step.rows] += step.cost
        rate = step.linear.source + (step.lumps / step.duration).nan_to_num(0, 0, 0)
        late[step.rows] += rate * (index >= settled) / (len(times) - 1 - settled)
        if step.unfinished.any() and not problem.average:
            steady = discount and not problem.intervenes
            rest = late[step.rows] / discount if steady else own.value(step.t, step.x) / unit
            total[step.rows] += step.unfinished * rest
    return late if problem.average else total
