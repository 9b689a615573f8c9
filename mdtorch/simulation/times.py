"""The times at which paths are looked at."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.problem.calendar import Calendar

DURATIONS = 6  # Without a horizon a path runs for so many typical times, which leaves e⁻⁶ of it.
GRADING = 2.5  # Its times then grow by this power, since late steps count for little.
GOLDEN = (5**0.5 - 1) / 2  # By which an offset turns from stage to stage, so that errors cancel.


def time_grid(
    equation: Equation,
    start: Tensor,
    steps: int,
    *,
    graded: bool = True,
    offset: Tensor | float = 0,
    length: float | None = None,
) -> Tensor:
    """Times (steps + 1, n) from each `start` to the end of its path.

    `graded` ones crowd near T, and near a start that may lie in a layer. An `offset` (n,) moves
    each path's inner times by that fraction of a step. Any dates are among the times, and each of
    them adds some more. Without a horizon, paths run for their usual `length` unless one is given.
    """
    problem = equation.problem
    if problem.calendar:
        return _through_dates(problem.calendar, start, steps, offset)
    share = torch.linspace(0, 1, steps + 1, dtype=torch.float64)[:, None]
    share = share + offset / steps * ((share > 0) & (share < 1))
    if problem.stationary:
        fades = graded and not problem.average  # Under an average, late steps count in full.
        return 0 * start + (length or path_length(equation)) * (share**GRADING if fades else share)
    if graded:
        share = _smootherstep(share)
    return start + (problem.horizon - start).clamp(min=0) * share


def with_pulses(equation: Equation, times: Tensor) -> Tensor:
    """The times, and those of each short pulse in the data, which their steps would miss.

    The times between dates are drawn without bias, and need no such help.
    """
    pulses = times.new_tensor(equation.traits.pulse_times)[:, None]
    if not len(pulses) or equation.problem.calendar:
        return times
    return torch.cat([times, pulses.maximum(times[0])]).sort(0).values


def path_length(equation: Equation) -> float:
    """The time for which a path runs from t = 0."""
    problem = equation.problem
    return DURATIONS * equation.typical_time if problem.stationary else problem.horizon


def time_spent_between_dates(calendar: Calendar, start: Tensor, steps: int, t: Tensor) -> Tensor:
    """For how long each time `t` of a `time_grid` stands, in an integral from its path's `start`.

    With random offsets that integral has no bias, however few steps a stage has.
    """
    stage = calendar.stage_of(t)
    first = calendar.ends.to(t)[stage].maximum(start.to(t))
    end = calendar.ends.to(t)[stage + 1]
    count = torch.tensor(_inner_times(calendar, steps, at_least=1)).to(t)[stage]
    return 2 * ((end - t) * (end - first)).clamp(min=0).sqrt() / count * (t > first)


def _through_dates(calendar: Calendar, start: Tensor, steps: int, offset: Tensor | float) -> Tensor:
    """The times of each stage in turn. A path stays at its start until its own stage comes.

    The root of the time to the next date is sampled evenly, since V has a layer there.
    """
    start = start.double()
    rows = [start[None]]
    is_drawn = torch.is_tensor(offset)
    counts = _inner_times(calendar, steps, at_least=int(is_drawn))
    stages = zip(pairwise(calendar.ends.tolist()), counts, strict=True)
    for number, ((begin, end), count) in enumerate(stages):
        if end <= start.min() + calendar.rounding:
            continue
        first = start.clamp(min=begin)
        shift = (offset + 0.5 + number * GOLDEN) % 1 if is_drawn else 0.5
        root = 1 - (torch.arange(count, dtype=torch.float64)[:, None] + shift) / count
        left = ((end - first) * root.square()).clamp(min=calendar.margin)
        rows += [(end - left).maximum(first), start.clamp(min=end)[None]]
    return torch.cat(rows)


def _inner_times(calendar: Calendar, steps: int, at_least: int) -> list[int]:
    """Their number in each stage."""
    usual = math.ceil(calendar.steps_in_a_stage(steps))
    return [max(usual * share - 1, at_least) for share in calendar.shares]


def _smootherstep(share: Tensor) -> Tensor:
    """The quintic that rises from 0 to 1 with no slope or curvature at either end."""
    return share**3 * (10 - 15 * share + 6 * share**2)
