"""Estimates of a solution's errors that need no reference."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.evaluation.blind_spots import BlindSpot, worst_blind_spot
from mdtorch.evaluation.defect import Defect, Size
from mdtorch.evaluation.exposure import BOUNDARY_ERROR, exposure
from mdtorch.evaluation.held import BlindEpisodes, Episodes
from mdtorch.evaluation.improvement import Improvement
from mdtorch.evaluation.points import Estimate, Weighted, favour_large, model_of, sample_points
from mdtorch.evaluation.regret import Regret, estimate_regret
from mdtorch.evaluation.timing import timing_regret
from mdtorch.simulation import ProblemSimulator, Simulator
from mdtorch.solution import Solution, require_solution
from mdtorch.support import checks, seeded, with_autograd

POINTS = 1024
MARGIN = 2.5  # a glance settles an error that is surely so many times inside its limit
FAR_OFF = 1.0  # a relative error of V beyond which a closer look would add nothing
GLANCE_STEPS = 24
SLACK = 2.5  # of the action's limit, for noise: where a policy jumps, its estimate has much


class Findings(NamedTuple):
    """Relative errors. A policy that holds its actions gets the two totals alone."""

    defect: Size  # the larger of that at the start and that on the way
    regret: Regret
    action: Estimate = Estimate()
    exposure: float = 0.0  # the share of V that comes from the artificial boundary
    blind_spot: BlindSpot = BlindSpot()

    @classmethod
    def of_totals(cls, defect: float, regret: float) -> "Findings":
        return cls(Size(Estimate(defect, defect), defect), Regret(Estimate(regret, regret)))


class Limits(NamedTuple):
    """What each error may be."""

    value: float
    local: float
    action: float

    @classmethod
    def of(cls, accuracy: float) -> "Limits":
        """An action's error costs about its square, so it gets the root of the value's."""
        return cls(accuracy, 2 * accuracy, 0.4 * accuracy**0.5)


@torch.no_grad()
@seeded(0)
def examine(solution: Solution, accuracy: float, defect: Defect | None = None) -> Findings:
    """The errors where the policy goes from the start, or over the domain without one."""
    if isinstance(solution.problem, Simulator):
        blind = BlindEpisodes(solution, solution.problem)
        return Findings.of_totals(blind.calibration(), blind.rivalry())
    if solution.hold is not None:
        episodes, n = _episodes(solution), _affordable(solution.equation) // 2
        return Findings.of_totals(episodes.defect(*episodes.visited(n)), episodes.regret(n))

    defect = defect or Defect(solution)
    found = _along_paths(defect, Limits.of(accuracy))
    if math.isnan(found.defect.total.best):
        return found
    share = exposure(solution, defect.refinement)
    return found._replace(exposure=share, blind_spot=worst_blind_spot(defect))


def _along_paths(defect: Defect, limits: Limits) -> Findings:
    """The errors that paths show within the truncated domain."""
    n = _affordable(defect.equation, defect.refinement)
    size, (t, x) = _size(defect, n, limits)
    if math.isnan(size.total.best):
        return Findings.of_totals(math.nan, math.nan)
    timing = Estimate()
    if defect.problem.intervenes:
        timing = timing_regret(defect, n // 8, GLANCE_STEPS)
    if timing.most > limits.value / MARGIN and size.total.best < MARGIN * limits.value:
        timing = timing_regret(defect, n)
    if not defect.problem.controls.present:
        return Findings(size, Regret(Estimate()).with_timing(timing))
    # Each error is sampled until noise cannot decide the verdict, unless another has decided it.
    improvement, undecided = Improvement(defect), size.total.most < limits.value
    regret = estimate_regret(improvement, max(n // 4, 128), looks=1, steps=GLANCE_STEPS)
    if regret.total.most > limits.value / MARGIN and size.total.best < MARGIN * limits.value:
        limit = limits.value if undecided else math.inf
        regret = estimate_regret(improvement, n, 2, size.total.best, limit=limit)
    undecided &= regret.total.most < limits.value
    for count, repeats in ((max(n // 16, 32), 4), (n // 4, 4), (n, 8), (n, 32)):
        action = improvement.action_error(t[:count], x[:count], repeats)
        glance = 4 * count < n and action.most > limits.action / MARGIN
        if not (undecided and (glance or action.straddles(limits.action, SLACK))):
            break
    return Findings(size, regret.with_timing(timing), action)


def _size(defect: Defect, n: int, limits: Limits) -> tuple[Size, tuple[Tensor, Tensor]]:
    """With points on the way. A few are enough for an error that is far from its limit."""
    if defect.problem.domain.dim <= 16:  # beyond, a full look takes hardly more points
        regions, weighted = _regions(defect, max(n // 4, 128), finely=False)
        size = _largest(sizes := defect.sizes(*weighted, steps=GLANCE_STEPS))
        far_off = sizes[0].total.least > FAR_OFF
        shares = (size.total.most + size.average) / limits.value, size.local.most / limits.local
        if far_off or all(share < 1 / MARGIN for share in shares):
            return size, regions[-1]
    regions, weighted = _regions(defect, n)
    for repeats in (4, 10, 32):
        size = _largest(defect.sizes(*weighted, repeats=repeats))
        if not (size.total.straddles(limits.value) or size.local.straddles(limits.local)):
            break
    return size, regions[-1]


def _regions(
    defect: Defect, n: int, finely: bool = True
) -> tuple[list[tuple[Tensor, Tensor]], list[Weighted]]:
    """Points at the start and on the way, and fewer of them with weights."""
    regions = [sample_points(defect.problem, 8 * n)]
    if defect.problem.start is not None:
        regions.append(defect.visited(8 * n, finely))
    return regions, [favour_large(defect.height, *region, n // 2) for region in regions]


def _largest(sizes: list[Size]) -> Size:
    total, residual, local, average = (
        np.max(parts, 0).tolist() for parts in zip(*sizes, strict=True)
    )
    return Size(Estimate(*total), residual, Estimate(*local), average)


@with_autograd
@torch.no_grad()
def estimate_error(
    solution: Solution, points: int | None = None, seed: int = 0
) -> dict[str, float]:
    """Estimate two errors, at the start if there is one. More `points` give less sampling noise.

    Returns:
        value: the relative L² distance from V to the true cost of its policy.
        regret: the policy's mean cost above the optimum at the start, relative to the value there.
    """
    points = None if points is None else checks.integer("points", points, at_least=16)
    value = estimate_value_error(require_solution(solution), points, seed)
    with seeded(seed):
        if solution.hold is not None:
            regret = _episodes(solution).regret((points or _affordable(solution.equation)) // 2)
        else:
            defect, regret = Defect(solution), 0.0
            n = points or _affordable(solution.equation, defect.refinement)
            if solution.problem.controls.present:
                regret += estimate_regret(Improvement(defect), n, local=False).total.best
            if solution.problem.intervenes:
                regret += timing_regret(defect, n).best
    return {"value": value, "regret": regret}


@torch.no_grad()
def estimate_value_error(solution: Solution, points: int | None = None, seed: int = 0) -> float:
    """The `value` of `estimate_error`, without the cost of its `regret`."""
    problem = model_of(solution)
    with seeded(seed):
        if solution.hold is not None:
            episodes, n = _episodes(solution), (points or _affordable(solution.equation)) // 2
            return episodes.defect(torch.zeros(n), episodes.simulator.reset(n))
        defect = Defect(solution)
        n = points or _affordable(solution.equation, defect.refinement)
        region = favour_large(defect.height, *sample_points(problem, 16 * n), n)
        from_boundary = BOUNDARY_ERROR * exposure(solution, defect.refinement)
        return defect.sizes(region)[0].total.best + from_boundary


def _episodes(solution: Solution) -> Episodes:
    return Episodes(solution, ProblemSimulator(solution.equation, solution.hold))


def _affordable(equation: Equation, refinement: int = 1) -> int:
    """As many points as take a few seconds."""
    problem = equation.problem
    size = max(problem.domain.dim, 3 * problem.domain.walls(problem.domain.centre[None]).shape[1])
    work = max(size / 8, problem.actions.size / 200, equation.step_effort / 4, 1)
    return max(128, int(POINTS / work / refinement))
