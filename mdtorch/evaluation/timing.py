"""What a policy loses by acting too early or too late.

Its own paths show what it costs beyond V. They cannot show that waiting would have paid, so paths
that hesitate give a bound from below, as in the dual method for American options: V, plus the
complementarity residual on the way, plus the gap of stopping at the time that is best in hindsight.
They do not put off a push, which is made only where V itself says that waiting does not pay.

An adversary's bound is the same with every cost negated. Each player's bound is against the other's
own strategy.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.evaluation import misses
from mdtorch.evaluation.defect import STEPS, Defect
from mdtorch.evaluation.points import Weighted, weighted_starts
from mdtorch.evaluation.uncertainty import Estimate, standard_error
from mdtorch.problem import Problem
from mdtorch.simulation import Step, Visit, bundled, path_length
from mdtorch.simulation.acting import decide_on_a_date, enact
from mdtorch.support import seeded

CHANCE = 0.15  # That a path which hesitates acts in a step. It so sees several steps of waiting.
CHANCE_ON_DATES = 0.5  # A date that is missed does not come again.
DEVIATIONS = 3  # The standard errors by which a bound is widened.


class Timing(NamedTuple):
    """What the paths from the start show.

    Attributes:
        regret: the policy's mean cost above the bound, relative to the value.
        least, most: the bound and the policy's cost, both less V, with room for their noise.
    """

    regret: Estimate = Estimate()
    least: float = 0.0
    most: float = 0.0


def signs_of_deciders(problem: Problem) -> list[float]:
    """1 if the controller may stop or intervene, and −1 if an adversary may stop."""
    return [1.0] * problem.controller_decides + [-1.0] * problem.adversary_may_stop


def timing_regret(defect: Defect, n: int, steps: int = STEPS, sign: float = 1.0) -> Timing:
    """That of `n` paths, for the player who has this `sign`."""
    t, x, weights = weighted_starts(defect.problem, defect.value, n)
    key = int(torch.randint(2**31, ()))
    with seeded(key):
        hesitant = defect.visits(_hesitating(defect, sign), t, x, steps)
        cost, bound = _cost_and_bound(defect, hesitant, n, sign)
    # With pushes or stops on dates alone, those paths were the policy's own as far as it goes.
    if defect.equation.options.instants or defect.problem.events.impulses:
        with seeded(key):
            cost = _cost_beyond_value(defect, t, x, steps)
    return _timing(defect, Weighted(t, x, weights), cost, bound, sign)


def timing_regret_of_pushes(defect: Defect) -> Timing:
    """The same from the trial paths, which serve if there is nothing to hesitate over."""
    steps = defect.trial.steps
    t = steps[0].t
    known = ((step, step.duration * defect.solution.covers(step.x)) for step in steps)
    cost, bound = _cost_and_bound(defect, known, len(t), sign=1.0)
    return _timing(defect, Weighted(t, steps[0].origin, torch.ones_like(t)), cost, bound, sign=1.0)


def _hesitating(defect: Defect, sign: float) -> Equation:
    """The equation in which one player puts off acting.

    With dates that player never stops, as the dual asks.
    """
    strategy = defect.equation.strategy
    assert strategy is not None
    has_dates = bool(defect.problem.calendar)
    chance = CHANCE_ON_DATES if has_dates else CHANCE
    if sign > 0:
        strategy = replace(strategy, chance=chance, stops=not has_dates)
    else:
        strategy = replace(strategy, adversary_chance=chance, adversary_may_stop=not has_dates)
    return replace(defect.equation, strategy=strategy)


def _timing(defect: Defect, starts: Weighted, cost: Tensor, bound: Tensor, sign: float) -> Timing:
    t, x, weights = starts
    sizes = (defect.value(t, x).to(x) + cost).abs()
    if defect.problem.average:
        sizes = 0 * t + abs(defect.average) * path_length(defect.equation)
    regret = sign * weights * (cost - bound) / (weights * sizes).mean().clamp(min=1e-30)
    least = float((weights * bound).mean()) - DEVIATIONS * standard_error(weights * bound)
    most = float((weights * cost).mean()) + DEVIATIONS * standard_error(weights * cost)
    return Timing(Estimate.of_samples(regret), least, most)


def _cost_beyond_value(defect: Defect, t: Tensor, x: Tensor, steps: int) -> Tensor:
    """One sample from each point of the policy's cost, less V."""
    cost = 0 * t
    for step, time_spent in bundled(defect.visits(defect.equation, t, x, steps)):
        residual, _ = defect.both_residuals(step)
        miss = residual.where(time_spent > 0, 0) * time_spent + defect.sudden_miss(step)
        cost.index_add_(0, step.rows, miss.to(cost))
    return cost


def _cost_and_bound(
    defect: Defect, paths: Iterable[Visit], n: int, sign: float
) -> tuple[Tensor, Tensor]:
    """The cost of each of `n` paths, and the bound that it gives, both less V."""
    options = defect.equation.options
    is_own = options.signs == sign
    is_a_stop = options.ends_the_path & is_own
    is_a_move = ~options.ends_the_path & is_own

    cost = torch.zeros(n, dtype=torch.float64)
    has_stopped = cost > 0  # on a date, by the policy's own rule
    if_never_stopped = torch.zeros_like(cost)
    if_best_stopped = torch.full_like(cost, torch.inf)
    for step, time_spent in paths:
        rows = step.rows
        if step.is_on_a_date:
            own_miss, stops = _policy_on_a_date(defect, step)
            cost[rows] += own_miss * ~has_stopped[rows]
            has_stopped[rows] |= stops
            miss, gap = _best_on_a_date(defect, step, sign)
            if_never_stopped[rows] += miss
            if_best_stopped[rows] = if_best_stopped[rows].minimum(if_never_stopped[rows] + gap)
            continue
        residual, _ = defect.both_residuals(step)
        sudden = defect.sudden_miss(step)
        cost[rows] += (residual.where(time_spent > 0, 0) * time_spent + sudden) * ~has_stopped[rows]

        gaps = options.gaps(step.t, step.x, defect.solution).to(cost)
        for gap in gaps[:, is_a_stop].T:
            if_stopped_now = if_never_stopped[rows] + step.weight * gap
            if_best_stopped[rows] = if_best_stopped[rows].minimum(if_stopped_now)
        least = torch.cat([sign * residual[:, None], options.rate * gaps[:, is_a_move]], 1).amin(1)
        if_never_stopped[rows] += least.where(time_spent > 0, 0) * time_spent
        if_never_stopped[rows] += (sign * sudden).clamp(max=0)
    return cost, sign * if_never_stopped.minimum(if_best_stopped)


def _policy_on_a_date(defect: Defect, step: Step) -> tuple[Tensor, Tensor]:
    """The weighted miss of the policy's own decision there, and whether that is a stop."""
    decision = decide_on_a_date(defect.equation, step.t, step.origin)
    x, fee = enact(defect.problem, decision, step.weight)
    own = step._replace(x=x, fee=fee, halts=decision.ends)
    return misses.of_a_date(defect.equation, defect.solution, own), decision.stops


def _best_on_a_date(defect: Defect, step: Step, sign: float) -> tuple[Tensor, Tensor]:
    """The weighted miss of the best decision there, and what a stop would cost beyond that."""
    options = defect.equation.options
    solution = defect.solution
    best = options.dates.value_before(step.t, step.origin, solution._value_at)
    miss = sign * misses.of_arriving(defect.equation, solution, step, best)
    if options.move_the_state:  # A move just before the date may be why V is below its cost.
        miss = miss.clamp(max=0)
    stop_cost = options.dates.stop_cost if sign > 0 else defect.problem.adversary_stop_cost
    return miss, sign * step.weight * (stop_cost(step.t, step.origin) - best)
