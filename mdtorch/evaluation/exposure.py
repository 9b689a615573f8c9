"""How much of V comes from the edge of the truncated domain, where it was only extrapolated.

A utility may be so large there that paths which are too rare to be drawn carry much of V. So the
paths are split and thinned in proportion to the V that they carry, as in a particle filter.
"""

import torch
from torch import Tensor

from mdtorch.evaluation.points import resample, weighted_starts
from mdtorch.simulation import walk
from mdtorch.solution import Solution
from mdtorch.support import seeded

BOUNDARY_ERROR = 0.05  # of V on an artificial side, where power utilities are 2% to 10% off
PATHS = 256
STAGES, STAGE_STEPS = 8, 3  # of a horizon or of four typical times; and of each stage
MOST_STAGES = 24
SPENT = 0.01  # the share of V that may be left when the paths end


@seeded(0)
def exposure(solution: Solution, refinement: int) -> float:
    """E[discounted |V| where paths leave the truncated domain], over the mean |V| at the start.

    Under a long-run average it is the share of the paths that leave in a typical time.
    """
    equation, problem = solution.equation, solution.equation.problem
    if problem.domain.bounded or not (box := solution.artificial_boundary()):
        return 0.0

    def is_within(x: Tensor) -> Tensor:
        return ~problem.domain.beside_artificial(box, problem.domain.clip(x), 1.0)

    def size(t: Tensor, x: Tensor) -> Tensor:
        if problem.average:
            return torch.ones_like(t)
        return solution.height_at(t, x).abs().nan_to_num(0, 0, 0).to(t)

    duration = equation.typical_time / 2 if problem.stationary else problem.horizon / STAGES
    stages = 2 if problem.average else MOST_STAGES if problem.stationary else STAGES
    t, x, weights = weighted_starts(problem, size, PATHS)
    weights = weights / PATHS
    whole, left = weights @ size(t, x) + 1e-300, 0.0
    for stage in range(stages):
        shares = torch.linspace(stage, stage + 1, STAGE_STEPS * refinement + 1).double()
        times = (duration * shares[:, None]).clamp(max=problem.horizon)
        for step in walk(equation, solution.choice_at, x, times, allowed=is_within):
            carried = weights[step.rows] * step.weight * ~step.halts
            leaves = ~is_within(step.contact) & ~step.escapes
            if leaves.any():
                edge = problem.domain.clip(step.contact[leaves]).clamp(box.low, box.high)
                left += float(carried[leaves] @ size(step.t[leaves], edge))
        if not step.closing:
            break
        sizes = size(step.t, step.x)
        if carried @ sizes < SPENT * whole:
            break
        chosen, weights = resample(carried, sizes, PATHS)
        x, weights = step.x[chosen], weights / PATHS
    return left / float(whole)
