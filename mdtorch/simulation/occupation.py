"""Integrals along a policy's paths, which is to say against its occupation measure."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Equation, LinearEquation
from mdtorch.simulation.paths import Policy, walk
from mdtorch.simulation.step import Step
from mdtorch.simulation.times import time_grid, with_pulses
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
    allowed: RowFunction | None = None,
) -> Iterator[Visit]:
    """The steps of a policy's paths, each with its weight in the trapezoid rule for ∫ dt.

    `copies` and `allowed` are as in `walk`.
    """
    problem = equation.problem
    # Each path has its own times, so that the rule's errors average out between paths.
    offsets = uniform(len(x) // copies).repeat(copies) - 0.5
    grid = with_pulses(equation, time_grid(equation, t, steps, offset=offsets))
    times = grid.mean(1).tolist()
    has_a_tail = problem.stationary and not problem.endless
    masses = []
    last_dt = 0 * x[:, 0]
    for step in walk(equation, policy, x, grid, copies=copies, allowed=allowed):
        masses.append(float(step.weight.sum()))
        tail = _tail_factor(times, masses) if has_a_tail else 1.0
        has_a_policy = step.dt > 0  # The closing step has none, and so nothing to add up.
        yield step, step.weight * (step.dt + last_dt[step.rows]) * has_a_policy * (tail / 2)
        last_dt[step.rows] = step.dt


def bundled(steps: Iterable[Visit]) -> Iterator[Visit]:
    """The same visits, with neighbouring ones joined so that fewer calls serve them."""
    bundle: list[Visit] = []
    for step, time_spent in steps:
        is_full = (len(bundle) + 1) * step.x.numel() > BUNDLE
        if bundle and (step.closing or is_full):
            yield _joined(bundle)
            bundle = []
        bundle.append((step, time_spent))
    if bundle:
        yield _joined(bundle)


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
