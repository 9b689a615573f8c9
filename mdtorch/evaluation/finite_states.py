"""A bound on the errors that needs no paths, where every state can be looked at.

By the maximum principle, V is within ∫ exp(−ρt) max|residual| dt of the optimal value, and of
the policy's own cost.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mdtorch.equation import FIXED, Equation
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.improvement import Improvement
from mdtorch.evaluation.players import improvements_of
from mdtorch.evaluation.points import sample_points
from mdtorch.problem import Problem
from mdtorch.simulation import time_grid, with_pulses
from mdtorch.support import in_chunks, seeded

MOST_POINTS = 2**14  # The states, times the steps.
STEPS = 24
STARTS = 1024


@seeded(0)
def error_bound(defect: Defect, of_use: float = math.inf) -> float:
    """The most that V can be off, over its mean size at the start.

    It is infinite if no bound is known, or none below the largest that is `of_use`.
    """
    problem = defect.problem
    if not _has_a_bound(problem):
        return math.inf
    axes = [problem.domain.discrete[axis] for axis in range(problem.domain.dim)]
    states = torch.cartesian_prod(*axes).view(-1, len(axes))
    times, durations = _times_and_durations(defect.equation)
    t = times.repeat_interleave(len(states))
    x = states.repeat(len(times), 1)
    size = float(defect.value(*sample_points(problem, STARTS)).abs().mean()) + 1e-300

    def largest_sum(miss: Callable[[Tensor, Tensor], Tensor]) -> float:
        (found,) = in_chunks(lambda t, x: [miss(t, x)], t, x)
        return float(durations @ found.view(len(times), -1).amax(1)) / size

    bound = largest_sum(partial(_residual, defect)) + _miss_at_the_horizon(defect, states) / size
    if not bound < of_use:
        return math.inf
    for improvement in filter(None, improvements_of(defect)):
        bound += largest_sum(partial(_gain_by_search, improvement))
    return bound


def _times_and_durations(equation: Equation) -> tuple[Tensor, Tensor]:
    """The times at which to look, and for how long each counts."""
    if equation.problem.stationary:
        return torch.zeros(1).double(), torch.ones(1).double() / equation.traits.discount
    ends = with_pulses(equation, time_grid(equation, torch.zeros(1), STEPS))[:, 0]
    return (ends[1:] + ends[:-1]) / 2, ends.diff()


def _residual(defect: Defect, t: Tensor, x: Tensor) -> Tensor:
    choice = defect.solution.choice_at(t, x)
    return defect.equation.balance(defect.solution, t, x, choice, FIXED).residual.abs()


def _gain_by_search(improvement: Improvement, t: Tensor, x: Tensor) -> Tensor:
    """By how much a wide search of H beats the policy."""
    own, gradient = improvement.solution.choice_and_gradient_at(t, x)
    best, _ = improvement.search_widely(t, x, gradient)
    return improvement.excess(t, x, gradient, own, over=best).clamp(min=0)


def _miss_at_the_horizon(defect: Defect, states: Tensor) -> float:
    problem = defect.problem
    if problem.stationary:
        return 0.0
    value = defect.value(torch.full_like(states[:, 0], problem.horizon), states)
    return float((value - problem.terminal_cost(states)).abs().max())


def _has_a_bound(problem: Problem) -> bool:
    """Whether the states are few, and one plain equation with a constant discount holds in all."""
    if problem.domain.continuous.any() or problem.intervenes or problem.recursive:
        return False
    if problem.calendar or callable(problem.discount) or problem.discount < 0 or problem.endless:
        return False
    states = math.prod(map(len, problem.domain.discrete.values()))
    return states * (1 if problem.stationary else STEPS) <= MOST_POINTS
