"""Integrals along a policy's paths, which is to say against its occupation measure."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Coefficients, Equation
from mdtorch.simulation.paths import Policy, walk
from mdtorch.simulation.step import Step
from mdtorch.simulation.times import time_grid, with_pulses
from mdtorch.support import RowFunction, uniform

Visit = tuple[Step, Tensor]  # with the weighted time spent in it
BUNDLE = 2**13  # numbers in the states of a bundle


def visits(
    equation: Equation,
    policy: Policy,
    t: Tensor,
    x: Tensor,
    steps: int,
    copies: int = 1,
    allowed: RowFunction | None = None,
) -> Iterator[Visit]:
    """The steps of a policy's paths, each with its weight in the trapezoid rule for ∫ dt."""
    # Each path has its own times, so that the rule's errors average out between paths.
    offsets = uniform(len(x) // copies).repeat(copies) - 0.5
    grid = with_pulses(equation, time_grid(equation, t, steps, offset=offsets))
    problem, times, alive, last_dt = equation.problem, grid.mean(1).tolist(), [], 0 * x[:, 0]
    for step in walk(equation, policy, x, grid, copies, allowed):
        alive.append(float(step.weight.sum()))
        stretch = _stretch(times, alive) if problem.stationary and not problem.endless else 1.0
        # The closing step has no policy, and so nothing to add up.
        yield step, step.weight * (step.dt + last_dt[step.rows]) * (step.dt > 0) * (stretch / 2)
        last_dt[step.rows] = step.dt


def bundled(steps: Iterable[Visit]) -> Iterator[Visit]:
    """Neighbouring steps as one, to save calls."""
    held: list[Visit] = []
    for step, stay in steps:
        if held and (step.closing or (len(held) + 1) * step.x.numel() > BUNDLE):
            yield _joined(held)
            held = []
        held.append((step, stay))
    if held:
        yield _joined(held)


def _joined(held: list[Visit]) -> Visit:
    if len(held) == 1:
        return held[0]
    steps, stays = zip(*held, strict=True)
    fields: dict[str, Any] = dict(zip(Step._fields, zip(*steps, strict=True), strict=True))
    choice = Choice(*map(torch.cat, zip(*fields.pop("choice"), strict=True)))
    under = Coefficients.join(fields.pop("under"))
    del fields["closing"]
    joined: dict[str, Any] = {name: torch.cat(parts) for name, parts in fields.items()}
    return steps[0]._replace(choice=choice, under=under, **joined), torch.cat(stays)


def _stretch(times: list[float], alive: list[float]) -> float:
    """Paths that outlast the walk would repeat its last steps, as they die out at a steady rate."""
    now, settled, late = len(alive) - 1, len(times) // 2, 3 * len(times) // 4
    if now < late:
        return 1.0
    span = (times[-1] + times[-2] - times[late] - times[late - 1]) / 2
    survival = (alive[now] / alive[settled]) ** (span / (times[now] - times[settled]))
    return 1 / max(1 - survival, 1e-3)
