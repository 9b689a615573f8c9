"""The loop of every solve: train, judge, and try again."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from mdtorch.evaluation import verdict as verdicts
from mdtorch.evaluation.diagnosis import Cause
from mdtorch.solution import Solution, Verdict
from mdtorch.solvers.interface import Attempt, Solver
from mdtorch.training import Context

Judge = Callable[[Solution], Verdict]
USUAL_ACCURACY = 6e-4  # That for which to stop early, if none was given.
SAFETY = 0.5  # Of the accuracy, for stopping early, since the verdict is only an estimate.
HELPED = 0.8  # What may be left of an error, if more work is to be worth repeating.


def solve_until_ok(solver: Solver[Any], context: Context, judge: Judge | None = None) -> Solution:
    """The solver's best solution, with a verdict. Attempts end once one is good enough."""
    context = replace(context, checked=True)
    judge = judge or partial(verdicts.check, accuracy=context.accuracy or verdicts.ACCURACY)
    best: Solution | None = None
    previous: Verdict | None = None  # That of the last attempt which did all the usual work.

    attempt: Attempt | None = solver.first_attempt(context)
    while attempt:
        solution = attempt.solution
        with context.monitor.aside():
            verdict = judge(solution)
        solution.verdict = verdict

        if verdict.cause == Cause.INFINITE:
            return solution
        if best is None or not _rank(solution) > _rank(best):
            best = solution

        # Without an accuracy, one whole attempt that is ok but poor for its solver earns another.
        is_ambitious = not context.accuracy and previous is None
        if _is_enough(attempt, verdict, context, solver.usual_error if is_ambitious else math.inf):
            break
        if previous and not _has_improved(previous, verdict):
            best.verdict = verdicts.after_futile_work(best)
            break
        previous = None if attempt.is_provisional else verdict
        attempt = solver.next_attempt(context, attempt, verdict)
    assert best is not None
    return best


def _is_enough(attempt: Attempt, verdict: Verdict, context: Context, usual_error: float) -> bool:
    """Whether it is ok, within the `usual_error`, and safely so if it stopped early."""
    safe_error = SAFETY * (context.accuracy or USUAL_ACCURACY)
    is_safe = not attempt.is_provisional or verdict.value < safe_error
    return verdict.ok and is_safe and verdict.value < usual_error


def _rank(solution: Solution) -> tuple[bool, float]:
    """A key that is least for the best of some solutions."""
    assert solution.verdict is not None
    return not solution.verdict.ok, solution.verdict.value


def _has_improved(before: Verdict, after: Verdict) -> bool:
    """Whether the value's error fell, or the regret fell while that error grew by little."""
    if after.regret < HELPED * before.regret:
        return HELPED * after.value <= before.value
    return after.value < HELPED * before.value
