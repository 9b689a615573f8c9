"""The search for the unknowns: many rough trials, and then a few at greater efforts."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mdtorch.equilibria.gauge import AtTheGuess, Gauge, Outcome
from mdtorch.equilibria.slopes import PROBE, Slopes, direct_jacobian, probed_jacobian
from mdtorch.equilibria.trials import FULL, HALF, ROUGH, Trial, Trials
from mdtorch.equilibria.unknowns import Path
from mdtorch.equilibria.verdict import one_sided_columns, verdict_on
from mdtorch.solution.equilibrium import Equilibrium

SAFETY = 0.1  # The share of the accuracy at which a search ends.
NEAR = 0.05  # A relative move of the unknowns over which their slopes are taken to hold.
ROUNDS = 5  # Of the rough search, each of which begins with new slopes.
LINEAR = 2  # A descent of so few trials shows that its slopes hold all the way.
FEW = 4  # So many coefficients are probed from the first.
MOST_PROBES = 120
MOST_PIECES = 128
UNRESOLVED = 0.3  # The share of the accuracy that a path's spline may use up.
WEAK = 20.0  # The law's response over the direct effect, beyond which that is a poor guide.
PROGRESS = 0.9  # What a trial has to leave of the imbalance, at most, to count as progress.
GROWTH = 4.0  # Of the trust region, after two good steps in a row.
MORE_PATHS = 4.0  # The effort of the last trials, where sampling noise hides the answer.


@dataclass(frozen=True)
class Budget:
    """The most trials of one descent, and the most in a row that may make no progress."""

    trials: int
    patience: int


ROUGH_BUDGET = Budget(trials=60, patience=8)
FINE_BUDGET = Budget(trials=8, patience=2)


def find(trials: Trials, accuracy: float) -> Equilibrium:
    """The equilibrium that is reached from the guess, or the nearest miss; with a verdict."""
    best, gauge = _rough_search(trials, accuracy)
    unknowns = gauge.unknowns
    if gauge.relative_miss(best) > max(NEAR, accuracy):
        # Better solves would not mend this, but the nearest miss should have a sound solution.
        outcome = Outcome(trials(unknowns, best.point, FULL, is_needed=True), None, trials.log)
    else:
        if one_sided_columns(trials.log):
            _look_beyond(trials, best, gauge, 2 * accuracy)
        half = _refined(trials, best, gauge, HALF, tolerance=NEAR)
        outcome = Outcome(_refined(trials, half, gauge, FULL, SAFETY * accuracy), half, trials.log)
        if gauge.is_hidden_by_noise(outcome, accuracy):
            last = _refined(trials, outcome.best, gauge, MORE_PATHS, SAFETY * accuracy)
            outcome = Outcome(last, outcome.best, trials.log)

    best = outcome.best
    # A trial that was recalled from a checkpoint has no solution.
    if best.solution is None:
        outcome = outcome._replace(best=trials.made(unknowns, best.point, best.effort))
    solution = outcome.best.solution
    assert solution is not None
    verdict = verdict_on(outcome, gauge, accuracy)
    return Equilibrium(unknowns.of(best.point), solution, verdict, trials.history)


def _rough_search(trials: Trials, accuracy: float) -> tuple[Trial, Gauge]:
    """The best rough trial, and a gauge with the slopes that hold there.

    It begins again with new slopes if it stalls, if its slopes cannot be trusted where it ends,
    or if a path needs more pieces.
    """
    unknowns = trials.first_unknowns
    best = trials(unknowns, trials.guess, ROUGH, is_needed=True)
    sizes, at_the_guess = unknowns.size_of(best.point), None
    is_probed = trials.guess.size <= FEW
    for rounds_left in reversed(range(ROUNDS)):
        jacobian = None if is_probed else direct_jacobian(unknowns, best)
        if jacobian is None:
            is_probed = True
            jacobian = probed_jacobian(
                unknowns, best, sizes, partial(trials, unknowns, effort=ROUGH)
            )
        slopes = Slopes.around(unknowns, best, jacobian, sizes)
        # Probes know more than a much shorter step, in which the law's own graininess shows.
        slopes.shortest = PROBE / 5 if is_probed else 0.0
        at_the_guess = at_the_guess or AtTheGuess.of(best, slopes)
        gauge = Gauge(slopes, at_the_guess)

        # The gauge shares these slopes, and so learns with them.
        first, first_gain, trials_before = best, slopes.gain, len(trials.log)
        best = _descended(trials, first, slopes, gauge, SAFETY * accuracy, ROUGH_BUDGET)
        sizes = gauge.sizes(best)
        if gauge.relative_miss(best) > accuracy:
            has_gained = slopes.imbalance(best) < PROGRESS * slopes.imbalance(first)
            needs_probes = has_gained or not is_probed
        elif is_probed:
            is_near = slopes.length(best.point - first.point) < NEAR
            needs_probes = not is_near and len(trials.log) - trials_before > LINEAR
        else:
            needs_probes = slopes.gain > WEAK * first_gain

        if not rounds_left:
            break
        if needs_probes and best.point.size <= MOST_PROBES:
            is_probed = True
        elif isinstance(unknowns, Path) and _needs_more_pieces(unknowns, best, gauge, accuracy):
            finer = Path(unknowns.horizon, 2 * unknowns.pieces)
            point = finer.fitted(unknowns.of(best.point)(finer.times))
            unknowns, is_probed = finer, is_probed and point.size <= MOST_PROBES
            best = trials(unknowns, point, ROUGH, is_needed=True)
        else:
            break
    return best, gauge


def _needs_more_pieces(path: Path, trial: Trial, gauge: Gauge, accuracy: float) -> bool:
    unresolved = gauge.relative(gauge.unresolved(trial), trial)
    is_found = gauge.relative_miss(trial) <= accuracy
    return is_found and path.pieces < MOST_PIECES and unresolved > UNRESOLVED * accuracy


def _look_beyond(trials: Trials, best: Trial, gauge: Gauge, distance: float) -> None:
    """Make a trial past the root that was found. A mean that only fades keeps its sign there."""
    slopes = gauge.slopes
    onward = slopes.newton(np.sign(best.mean) * slopes.scale)
    if length := gauge.relative(slopes.unknowns.size_of(onward), best):
        trials(slopes.unknowns, best.point + onward * distance / length, ROUGH)


def _refined(trials: Trials, last: Trial, gauge: Gauge, effort: float, tolerance: float) -> Trial:
    """The best trial at a greater effort, from where the `last` one points."""
    unknowns = gauge.unknowns
    first = trials(unknowns, last.point + gauge.slopes.newton(last.mean), effort)
    if first.refusal:
        first = trials(unknowns, last.point, effort, is_needed=True)
    # These steps are short, so a solver's own errors would spoil the gauge's slopes.
    return _descended(trials, first, gauge.slopes.copy(), gauge, tolerance, FINE_BUDGET)


def _descended(
    trials: Trials, best: Trial, slopes: Slopes, gauge: Gauge, tolerance: float, budget: Budget
) -> Trial:
    """The best trial after quasi-Newton steps in a trust region, at the effort of the first.

    A step that fails, or that the model refuses, is followed by one of half its length.
    """
    radius, may_grow = 1.0, True
    mark, idle = slopes.imbalance(best), 0
    for _ in range(budget.trials):
        step = slopes.step(best, radius)
        is_stuck = idle == budget.patience or np.array_equal(best.point + step, best.point)
        if is_stuck or gauge.is_settled(best, tolerance):
            break
        distance = slopes.length(slopes.newton(best.mean))
        trial = trials(slopes.unknowns, best.point + step, best.effort)
        if not trial.refusal:
            slopes.learn(best, trial)
        is_better = not trial.refusal and slopes.imbalance(trial) < slopes.imbalance(best)
        if not is_better:
            radius = slopes.length(step) / 2
        elif may_grow:
            radius = max(radius, GROWTH * slopes.length(step))
        best, may_grow = trial if is_better else best, is_better

        # A short step towards a distant root gains little, but shows that a longer one will.
        is_on_its_way = is_better and 1 < slopes.length(slopes.newton(best.mean)) < distance
        idle += not is_on_its_way
        if slopes.imbalance(best) < PROGRESS * mark:
            mark, idle = slopes.imbalance(best), 0
    return best
