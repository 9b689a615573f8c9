"""How much of V comes from the edge of the truncated domain, where it was only extrapolated.

A utility may be so large there that paths which are too rare to be drawn carry much of V. So the
paths are split and thinned in proportion to the V that they carry, as in a particle filter.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from mdtorch.domains.chart import Chart
from mdtorch.equation import Equation
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.points import resample, weighted_starts
from mdtorch.simulation import Step, walk
from mdtorch.solution import Solution
from mdtorch.support import seeded

BOUNDARY_ERROR = 0.05  # Of V on an artificial side, where power utilities are 2% to 10% off.
PATHS = 256
# The paths are resampled after each stage. A horizon has so many, and without one a stage is half
# of the typical time.
STAGES = 8
MOST_STAGES = 24
STAGE_STEPS = 3
NEAR = 0.85  # In radii of the box.
MODEST = 10  # Times V at the start. Paths too rare for the trial then carry a few percent at most.
SPENT = 0.01  # The share of V that may be left when the paths end.


@seeded(0)
def exposure(defect: Defect) -> float:
    """E[discounted |V| where paths leave the truncated domain], over the mean |V| at the start.

    Under a long-run average it is the share of the paths that leave in a typical time.
    """
    solution = defect.solution
    equation = solution.equation
    domain = equation.problem.domain
    if domain.bounded or not (box := solution.artificial_boundary()):
        return 0.0
    if _is_out_of_reach(defect, box):
        return 0.0
    size = partial(_size, solution)

    def is_within(x: Tensor) -> Tensor:
        return ~domain.beside_artificial(box, domain.clip(x), 1.0)

    t, x, weights = weighted_starts(equation.problem, size, PATHS)
    weights = weights / PATHS
    whole = weights @ size(t, x) + 1e-300
    lost = 0.0
    for times in _stages(equation, defect.refinement):
        for step in walk(equation, solution.choice_at, x, times, allowed=is_within):
            carried = weights[step.rows] * step.weight * ~step.halts
            leaves = ~is_within(step.contact) & ~step.ends_at_once
            lost += _carried_out(solution, box, step, carried, leaves)
        if not step.closing:  # No path is left.
            break
        sizes = size(step.t, step.x)
        if carried @ sizes < SPENT * whole:
            break
        chosen, weights = resample(carried, sizes, PATHS)
        x = step.x[chosen]
        weights = weights / PATHS
    return lost / float(whole)


def _is_out_of_reach(defect: Defect, box: Chart) -> bool:
    """Whether no trial path nears an artificial side, and V there is too small for rarer ones."""
    domain = defect.problem.domain
    if not domain.artificial_sides(box).any():
        return True
    contacts = torch.cat([step.contact for step in defect.trial.steps])
    if domain.beside_artificial(box, domain.clip(contacts), NEAR).any():
        return False
    if defect.problem.average:
        return True
    corners = box.from_unit(torch.randn(PATHS, domain.dim).double().sign())
    sizes = _size(defect.solution, defect.problem.sample_times(PATHS), domain.clip(corners))
    return float(sizes.max()) < MODEST * defect.size_at_start


def _stages(equation: Equation, refinement: int) -> Iterator[Tensor]:
    """The times of each stage's steps."""
    problem = equation.problem
    duration = problem.horizon / STAGES
    stages = STAGES
    if problem.stationary:
        duration = equation.typical_time / 2
        stages = 2 if problem.average else MOST_STAGES
    for stage in range(stages):
        shares = torch.linspace(stage, stage + 1, STAGE_STEPS * refinement + 1).double()
        times = (duration * shares).clamp(max=problem.horizon)
        if stage:  # The last stage's paths have already met any date that ended it.
            times[:1] = problem.calendar.just_after(times[:1])
        yield times[:, None]


def _carried_out(
    solution: Solution, box: Chart, step: Step, carried: Tensor, leaves: Tensor
) -> float:
    """The weighted |V| on the edge of the box, of the paths that leave it in a step."""
    if not leaves.any():
        return 0.0
    edge = solution.problem.domain.clip(step.contact[leaves]).clamp(box.low, box.high)
    return float(carried[leaves] @ _size(solution, step.t[leaves], edge))


def _size(solution: Solution, t: Tensor, x: Tensor) -> Tensor:
    if solution.problem.average:
        return torch.ones_like(t)
    return solution.height_at(t, x).abs().nan_to_num(0, 0, 0).to(t)
