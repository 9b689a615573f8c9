"""Integrals along a policy's paths, which is to say against its occupation measure."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Equation, LinearEquation, Policy
from mdtorch.simulation.paths import walk
from mdtorch.simulation.step import Step
from mdtorch.simulation.times import time_grid, time_spent_between_dates, with_pulses
from mdtorch.support import RowFunction, uniform

Visit = tuple[Step, Tensor]  # a step, and the weighted time that it stands for
BUNDLE = 2**13  # The numbers in the states of a bundle: enough to hide the cost of a call.
LEAST_DECAY = 1e-3  # Paths that hardly die out are taken to lose this share in the last quarter.


def visits(
    equation: Equation,
    policy: Policy,
    t: Tensor,
    x: Tensor,
    steps: int,
    *,
    copies: int = 1,
    antithetic: bool = False,
    allowed: RowFunction | None = None,
    length: float | None = None,
) -> Iterator[Visit]:
    """The steps of a policy's paths, each with its weight in a rule for ∫ dt.

    `copies`, `antithetic` and `allowed` are as in `walk`. Without a horizon, the last steps also
    stand for the time after them, unless the paths are given a `length`.
    """
    problem = equation.problem
    # Each path has its own times, so that the rule's errors average out between paths.
    offsets = uniform(len(x) // copies).repeat(copies) - 0.5
    grid = with_pulses(equation, time_grid(equation, t, steps, offset=offsets, length=length))
    taken = walk(equation, policy, x, grid, copies=copies, antithetic=antithetic, allowed=allowed)
    if not problem.calendar:
        has_a_tail = problem.stationary and not (problem.endless or length)
        return _by_the_trapezoid_rule(taken, grid, has_a_tail)

    def time_spent(step: Step) -> Tensor:
        stands_for = time_spent_between_dates(problem.calendar, t[step.rows], steps, step.t)
        return step.weight * stands_for * (step.dt > 0)

    every = ((step, time_spent(step)) for step in taken)
    return ((step, time) for step, time in every if time.any() or step.is_eventful)


def _by_the_trapezoid_rule(
    steps: Iterable[Step], grid: Tensor, has_a_tail: bool
) -> Iterator[Visit]:
    times = grid.mean(1).tolist()
    masses = []
    last_dt = grid.new_zeros(grid.shape[1])
    for step in steps:
        last_dt = last_dt.to(step.dt)
        masses.append(float(step.weight.sum()))
        tail = _tail_factor(times, masses) if has_a_tail else 1.0
        has_a_policy = step.dt > 0  # The closing step has none, and so nothing to add up.
        yield step, step.weight * (step.dt + last_dt[step.rows]) * has_a_policy * (tail / 2)
        last_dt[step.rows] = step.dt


def bundled(steps: Iterable[Visit]) -> Iterator[Visit]:
    """The same visits, with neighbouring ones of a kind joined so that fewer calls serve them."""
    between_dates: list[Visit] = []
    on_dates: list[Visit] = []
    for step, time_spent in steps:
        bundle = on_dates if step.is_on_a_date else between_dates
        is_full = (len(bundle) + 1) * step.x.numel() > BUNDLE
        if bundle and (step.closing or is_full):
            yield _joined(bundle)
            bundle.clear()
        bundle.append((step, time_spent))
    yield from map(_joined, filter(None, [between_dates, on_dates]))


def _joined(bundle: list[Visit]) -> Visit:
    if len(bundle) == 1:
        return bundle[0]
    steps, times_spent = zip(*bundle, strict=True)
    columns: dict[str, Any] = {
        name: torch.cat([getattr(step, name) for step in steps])
        for name, column in steps[0]._asdict().items()
        if isinstance(column, Tensor)
    }
    choice = Choice(*map(torch.cat, zip(*(step.choice for step in steps), strict=True)))
    linear = LinearEquation.stack([step.linear for step in steps])
    return steps[0]._replace(choice=choice, linear=linear, **columns), torch.cat(times_spent)


def _tail_factor(times: list[float], masses: list[float]) -> float:
    """How many times over the latest step counts, for the paths that will outlast the walk.

    Those would repeat its last quarter again and again, while dying out at the steady rate that
    the `masses` have shown since halfway. That is a geometric series.
    """
    now = len(masses) - 1
    halfway = len(times) // 2
    last_quarter = 3 * len(times) // 4
    if now < last_quarter:
        return 1.0
    period = (times[-1] + times[-2] - times[last_quarter] - times[last_quarter - 1]) / 2
    survival = (masses[now] / masses[halfway]) ** (period / (times[now] - times[halfway]))
    return 1 / max(1 - survival, LEAST_DECAY)
