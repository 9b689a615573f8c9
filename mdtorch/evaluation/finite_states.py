"""A bound on the errors that needs no paths, where every state can be looked at.

By the maximum principle, V is within ∫ exp(−ρt) max|residual| dt of the optimal value, and so is
the policy's own cost.
"""

import math

import torch
from torch import Tensor

from mdtorch.equation import FIXED
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.improvement import Improvement
from mdtorch.evaluation.points import sample_points
from mdtorch.problem import Problem
from mdtorch.simulation import time_grid, with_pulses
from mdtorch.support import in_chunks, seeded

MOST_POINTS = 2**17  # The states, times the steps.
STEPS = 24
STARTS = 1024


@seeded(0)
def error_bound(defect: Defect) -> float:
    """The most that V can be off, over its mean size at the start; or infinity if none is known."""
    problem = defect.problem
    if not _has_a_bound(problem):
        return math.inf
    states = torch.cartesian_prod(*(problem.domain.discrete[k] for k in range(problem.domain.dim)))
    states = states.view(-1, problem.domain.dim)
    improvement = Improvement(defect)

    def misses(t: Tensor, x: Tensor) -> list[Tensor]:
        """The residual's size, plus what a wide search of H would gain on the policy."""
        own, gradient = defect.solution.choice_and_gradient_at(t, x)
        miss = defect.equation.balance(defect.solution, t, x, own, FIXED).residual.abs()
        if not problem.controls.present:
            return [miss]
        best, _ = improvement.search_widely(t, x, gradient)
        hamiltonian = improvement.hamiltonian(t, x, gradient)
        return [miss + (hamiltonian(own) - hamiltonian(best)).clamp(min=0)]

    def largest_miss(time: float) -> float:
        (found,) = in_chunks(misses, torch.full_like(states[:, 0], time), states)
        return float(found.max())

    if problem.stationary:
        bound = largest_miss(0.0) / defect.equation.traits.discount
    else:
        times = with_pulses(defect.equation, time_grid(defect.equation, torch.zeros(1), STEPS))[
            :, 0
        ]
        middles = ((times[1:] + times[:-1]) / 2).tolist()
        bound = float(times.diff() @ times.new_tensor([largest_miss(time) for time in middles]))
        at_the_end = defect.value(torch.full_like(states[:, 0], problem.horizon), states)
        bound += float((at_the_end - problem.terminal_cost(states)).abs().max())
    return bound / (float(defect.value(*sample_points(problem, STARTS)).abs().mean()) + 1e-300)


def _has_a_bound(problem: Problem) -> bool:
    """Whether the states are few, and one plain equation with a constant discount holds in all."""
    if problem.domain.continuous.any() or problem.intervenes or problem.recursive:
        return False
    if callable(problem.discount) or problem.discount < 0 or problem.endless:
        return False
    states = math.prod(map(len, problem.domain.discrete.values()))
    return states * (1 if problem.stationary else STEPS) <= MOST_POINTS
