"""The times at which paths are looked at."""

import torch
from torch import Tensor

from mdtorch.equation import Equation

DURATIONS = 6  # typical times, for which a path runs if there is no horizon


def time_grid(
    equation: Equation, start: Tensor, steps: int, graded: bool = True, offset: Tensor | float = 0
) -> Tensor:
    """Times (steps + 1, n). Graded ones crowd near T, and near a start that may lie in a layer.

    An `offset` (n,) moves each path's inner times by that fraction of a step.
    """
    share = torch.linspace(0, 1, steps + 1, dtype=torch.float64)[:, None]
    share = share + offset / steps * ((share > 0) & (share < 1))
    if equation.problem.stationary:
        fades = graded and not equation.problem.average  # or late steps matter as much as early
        return 0 * start + path_length(equation) * (share**2.5 if fades else share)
    if graded:
        share = share**3 * (10 - 15 * share + 6 * share**2)
    return start + (equation.problem.horizon - start).clamp(min=0) * share


def with_pulses(equation: Equation, times: Tensor) -> Tensor:
    """With steps that begin and end at each short pulse in the data, which they would miss."""
    nodes = times.new_tensor(equation.traits.pulse_times)[:, None]
    return torch.cat([times, nodes.maximum(times[0])]).sort(0).values if len(nodes) else times


def path_length(equation: Equation) -> float:
    """The time for which a path runs from t = 0."""
    problem = equation.problem
    return DURATIONS * equation.typical_time if problem.stationary else problem.horizon
