"""The times at which paths are looked at."""

import torch
from torch import Tensor

from mdtorch.equation import Equation

DURATIONS = 6  # Without a horizon a path runs for so many typical times, which leaves e⁻⁶ of it.
GRADING = 2.5  # Its times then grow by this power, since late steps count for little.


def time_grid(
    equation: Equation,
    start: Tensor,
    steps: int,
    *,
    graded: bool = True,
    offset: Tensor | float = 0,
) -> Tensor:
    """Times (steps + 1, n) from each `start` to the end of its path.

    `graded` ones crowd near T, and near a start that may lie in a layer. An `offset` (n,) moves
    each path's inner times by that fraction of a step.
    """
    problem = equation.problem
    share = torch.linspace(0, 1, steps + 1, dtype=torch.float64)[:, None]
    share = share + offset / steps * ((share > 0) & (share < 1))
    if problem.stationary:
        fades = graded and not problem.average  # Under an average, late steps count in full.
        return 0 * start + path_length(equation) * (share**GRADING if fades else share)
    if graded:
        share = _smootherstep(share)
    return start + (problem.horizon - start).clamp(min=0) * share


def with_pulses(equation: Equation, times: Tensor) -> Tensor:
    """The times, and those of each short pulse in the data, which their steps would miss."""
    pulses = times.new_tensor(equation.traits.pulse_times)[:, None]
    if not len(pulses):
        return times
    return torch.cat([times, pulses.maximum(times[0])]).sort(0).values


def path_length(equation: Equation) -> float:
    """The time for which a path runs from t = 0."""
    problem = equation.problem
    return DURATIONS * equation.typical_time if problem.stationary else problem.horizon


def _smootherstep(share: Tensor) -> Tensor:
    """The quintic that rises from 0 to 1 with no slope or curvature at either end."""
    return share**3 * (10 - 15 * share + 6 * share**2)
