"""Estimates of a solution's errors that need no reference.

With u the policy, the defect is V^u − V: what u really costs, less what V says. The regret is
V^u − V*: what u costs above the optimum.

Each error first gets a pilot sample, and a full one only if it might then decide the verdict.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdtorch.equation.work import mirror_step_work
from mdtorch.evaluation.bare_simulator import BareEpisodes
from mdtorch.evaluation.blind_spots import BlindSpot, worst_blind_spot
from mdtorch.evaluation.defect import Defect, DefectSize
from mdtorch.evaluation.episodes import Episodes
from mdtorch.evaluation.exposure import BOUNDARY_ERROR, exposure
from mdtorch.evaluation.improvement import Improvement
from mdtorch.evaluation.nested import NestedDefect
from mdtorch.evaluation.players import improvements_of
from mdtorch.evaluation.points import CANDIDATES, Weighted, favour_large, model_of, sample_points
from mdtorch.evaluation.regret import Regret, estimate_regret
from mdtorch.evaluation.timing import (
    Timing,
    signs_of_deciders,
    timing_regret,
    timing_regret_of_pushes,
)
from mdtorch.evaluation.uncertainty import Estimate
from mdtorch.simulation import ProblemSimulator, Simulator
from mdtorch.solution import Solution, require_solution
from mdtorch.support import checks, seeded, with_autograd

# The points of a full sample, for a cheap problem and for any. They take a few seconds.
POINTS = 1024
FEWEST_POINTS = 128
# A problem is cheap up to so many dimensions, and so many coordinates of the action.
CHEAP_DIM = 8
CHEAP_ACTIONS = 200
ACTING_WORK = 4  # Of a step that has to decide on an impulse or a push, and find its size.

PILOT_STEPS = 24
PILOT_DIM = 16  # Beyond so many dimensions, a full sample has hardly more points than a pilot.
MARGIN = 2.5  # A pilot sample settles an error that is surely so many times inside its limit.
NEGLIGIBLE = 0.01  # Of its limit: an error so small that a first look settles it.
FAR_OFF = 1.0  # A relative error of V beyond which a full sample would add nothing.
REPEATS = 4, 10, 32  # The paths from each point, for as long as noise leaves the verdict open.
NARROWING = 0.8  # What may be left of the doubt after more of them, if yet more are to help.
REGION_POINTS = 8  # For each point of a full sample, to choose those from.
TIMING_PILOT = 8  # One part in so many of a full sample.

NEAR_ITS_LIMIT = 0.8
FINER = 4  # The steps of a second look at a dual bound, for each of the first one's.
ACTION_LIMIT = 0.4  # Times the root of the accuracy, since an action's error costs its square.
ACTION_SLACK = 2.5  # Of that limit, for noise. Where a policy is discontinuous there is much.
ACTION_PILOT = 16  # One part in so many of a full sample, but no fewer points than the next.
FEWEST_ACTION_POINTS = 32


class Findings(NamedTuple):
    """Relative errors. A policy that holds its actions gets the two totals alone."""

    defect: DefectSize  # at the start or along the paths, wherever it is larger
    regret: Regret
    action: Estimate = Estimate()
    exposure: float = 0.0  # the share of V that comes from the artificial boundary
    blind_spot: BlindSpot = BlindSpot()
    action_at_rest: float = 0.0
    timing: Timing = Timing()

    @property
    def has_nan(self) -> bool:
        estimates = self.defect.total, self.regret.total, self.action
        unseen = self.exposure + self.blind_spot.error
        return math.isnan(sum(estimate.best for estimate in estimates) + unseen)

    @classmethod
    def of_totals(cls, defect: float, regret: float) -> "Findings":
        return cls(DefectSize(Estimate.exact(defect), defect), Regret(Estimate.exact(regret)))


class Limits(NamedTuple):
    """What each error may be."""

    value: float
    local: float
    action: float

    @classmethod
    def of(cls, accuracy: float) -> "Limits":
        return cls(accuracy, local=2 * accuracy, action=ACTION_LIMIT * accuracy**0.5)


def defect_of(solution: Solution) -> Defect:
    """The means to sample its defect, by its residual unless that would be mostly noise."""
    return Defect(solution) if solution.has_sound_derivatives else NestedDefect(solution)


@torch.no_grad()
@seeded(0)
def examine(solution: Solution, accuracy: float, defect: Defect | None = None) -> Findings:
    """The errors where the policy goes from the start, or over the domain without one."""
    if isinstance(solution.problem, Simulator):
        bare = BareEpisodes(solution, solution.problem)
        return Findings.of_totals(bare.defect_in_groups(), bare.regret_to_neighbours())
    if solution.hold is not None:
        episodes = _episodes(solution)
        n = _affordable(solution) // 2
        return Findings.of_totals(episodes.defect(*episodes.visited(n)), episodes.regret(n))

    defect = defect or defect_of(solution)
    findings = _along_paths(defect, Limits.of(accuracy))
    if math.isnan(findings.defect.total.best):
        return findings
    share = exposure(defect)
    return findings._replace(exposure=share, blind_spot=worst_blind_spot(defect))


@with_autograd
@torch.no_grad()
def estimate_error(
    solution: Solution, points: int | None = None, seed: int = 0
) -> dict[str, float]:
    """Two errors, at the start if there is one. More `points` give less sampling noise.

    Returns:
        value: the relative L² distance from V to the true cost of its policy.
        regret: the policy's mean cost above the optimum at the start, relative to the value there.
    """
    points = None if points is None else checks.integer("points", points, at_least=16)
    value = estimate_value_error(require_solution(solution), points, seed)
    with seeded(seed):
        return {"value": value, "regret": _regret_at_the_start(solution, points)}


@torch.no_grad()
def estimate_value_error(solution: Solution, points: int | None = None, seed: int = 0) -> float:
    """The `value` of `estimate_error`, without the cost of its `regret`."""
    problem = model_of(solution)
    with seeded(seed):
        if solution.hold is not None:
            episodes = _episodes(solution)
            n = (points or _affordable(solution)) // 2
            return episodes.defect(torch.zeros(n), episodes.simulator.reset(n))
        defect = defect_of(solution)
        n = points or _affordable(solution, defect.refinement)
        region = favour_large(defect.value, *sample_points(problem, CANDIDATES * n), n)
        from_boundary = BOUNDARY_ERROR * exposure(defect)
        (size,) = defect.sizes(region)
        return size.total.best + from_boundary


def _regret_at_the_start(solution: Solution, points: int | None) -> float:
    if solution.hold is not None:
        return _episodes(solution).regret((points or _affordable(solution)) // 2)
    defect = defect_of(solution)
    n = points or _affordable(solution, defect.refinement)
    regret = 0.0
    for improvement in filter(None, improvements_of(defect)):
        regret += estimate_regret(improvement, n, local=False).total.best
    for sign in signs_of_deciders(defect.problem):
        regret += timing_regret(defect, n, sign=sign).regret.best
    return regret


def _along_paths(defect: Defect, limits: Limits) -> Findings:
    """The errors that paths show within the truncated domain."""
    n = _affordable(defect.solution, defect.refinement)
    size, on_the_way = _size(defect, n, limits)
    if math.isnan(size.total.best):
        return Findings.of_totals(math.nan, math.nan)
    timings = {
        sign: _timing(defect, n, size, limits, sign) for sign in signs_of_deciders(defect.problem)
    }
    timing, adversarys_timing = (timings.get(sign, Timing()) for sign in (1, -1))
    own, opposed = improvements_of(defect)
    regret, action = _of_the_action(own, n, size, limits, on_the_way)
    regret = regret.with_timing(timing.regret)
    if defect.problem.is_a_game:
        # Nobody has to carry out the adversary's action, so only what it gains counts.
        unused, _ = _of_the_action(opposed, n, size, limits._replace(action=math.inf), on_the_way)
        regret = regret.with_the_adversarys(unused.with_timing(adversarys_timing.regret))
    return Findings(size, regret, action, timing=timing)


def _of_the_action(
    improvement: Improvement | None,
    n: int,
    size: DefectSize,
    limits: Limits,
    on_the_way: tuple[Tensor, Tensor],
) -> tuple[Regret, Estimate]:
    """A player's regret, and the error of its action."""
    if improvement is None:
        return Regret(Estimate()), Estimate()
    if size.total.best > limits.value:  # The defect decides, so the action's error is moot.
        return _regret(improvement, n, size, limits), Estimate()

    t, x = on_the_way
    count = max(n // ACTION_PILOT, FEWEST_ACTION_POINTS)
    pilot = improvement.shortfall(t[:count], x[:count])
    regret = Regret(improvement.defect.over_a_path(pilot.rate))
    if not regret.total.most < NEGLIGIBLE * limits.value:
        regret = _regret(improvement, n, size, limits)
    action = pilot.action
    if size.total.most < limits.value and regret.total.most < limits.value:
        action = _decisive_action_error(improvement, n, on_the_way, limits.action, action)
    return regret, action


def _size(defect: Defect, n: int, limits: Limits) -> tuple[DefectSize, tuple[Tensor, Tensor]]:
    """The size of the defect, and some points on the policy's way."""
    if defect.problem.domain.dim <= PILOT_DIM:
        on_the_way, regions = _regions(defect, _pilot(n), finely=False)
        sizes = defect.sizes(*regions, steps=PILOT_STEPS)
        size = _largest(sizes)
        shares = (size.total.most + size.average) / limits.value, size.local.most / limits.local
        if sizes[0].total.least > FAR_OFF or all(share < 1 / MARGIN for share in shares):
            return size, on_the_way

    on_the_way, regions = _regions(defect, n, finely=True)
    doubt = math.inf
    for repeats in filter(partial(_affords, defect.solution), REPEATS):
        size = _largest(defect.sizes(*regions, repeats=repeats))
        is_open = size.total.straddles(limits.value) or size.local.straddles(limits.local)
        # Doubt that more paths did not lessen comes of the points, and would stay.
        if not (is_open and size.total.doubt < NARROWING * doubt):
            break
        doubt = size.total.doubt
    return size, on_the_way


def _timing(defect: Defect, n: int, size: DefectSize, limits: Limits, sign: float) -> Timing:
    """What comes of acting too early or too late, for the player who has this `sign`."""
    regret_of = partial(timing_regret, defect, sign=sign)
    if defect.problem.calendar:
        return _timing_with_dates(defect, regret_of, size, limits)
    if defect.equation.options.instants:
        pilot = regret_of(n // TIMING_PILOT, PILOT_STEPS)
    else:
        pilot = timing_regret_of_pushes(defect)
    return regret_of(n) if _needs_a_full_sample(pilot.regret, size, limits) else pilot


def _timing_with_dates(
    defect: Defect, regret_of: Callable[[int, int], Timing], size: DefectSize, limits: Limits
) -> Timing:
    """The same, from paths that also give the bounds.

    Hindsight profits from the noise in each path's sum of misses. Only shorter steps lessen that,
    and more paths do not.
    """
    pilot = regret_of(defect.paths_for_bounds, PILOT_STEPS)
    decides = pilot.regret.most > NEAR_ITS_LIMIT * limits.value > size.total.best
    if not (decides and defect.solution.has_sound_derivatives):
        return pilot
    steps = FINER * max(PILOT_STEPS, 1 / defect.problem.calendar.steps_in_a_stage(1))
    return regret_of(defect.paths_for_bounds, int(steps))


def _regret(improvement: Improvement, n: int, size: DefectSize, limits: Limits) -> Regret:
    """The regret of the action."""
    pilot = estimate_regret(improvement, _pilot(n), looks=1, steps=PILOT_STEPS)
    if not _needs_a_full_sample(pilot.total, size, limits):
        return pilot
    # In a game the limit is on the sum of two regrets, and no look at one of them settles that.
    may_decide = size.total.most < limits.value and not improvement.problem.adversary_acts
    limit = limits.value if may_decide else math.inf
    return estimate_regret(improvement, n, looks=2, negligible=size.total.best, limit=limit)


def _decisive_action_error(
    improvement: Improvement, n: int, points: tuple[Tensor, Tensor], limit: float, pilot: Estimate
) -> Estimate:
    """The action's error, from ever larger samples until noise leaves no doubt."""
    t, x = points
    error = pilot
    is_open = pilot.most > limit / MARGIN
    samples = [(n // 4, 4), (n, 8)]  # points, and paths from each
    if n == POINTS:  # Only a cheap problem affords more.
        samples.append((n, 32))
    for count, repeats in samples:
        if not (is_open and _affords(improvement.solution, repeats)):
            break
        error = improvement.shortfall(t[:count], x[:count], repeats).action
        is_open = error.straddles(limit, ACTION_SLACK)
    return error


def _needs_a_full_sample(regret: Estimate, size: DefectSize, limits: Limits) -> bool:
    """Whether a regret may be near its limit, while the defect has not already decided."""
    return regret.most > limits.value / MARGIN and size.total.best < MARGIN * limits.value


def _affords(solution: Solution, repeats: int) -> bool:
    """Whether so many paths from each point are no more work than the most for a cheap solution."""
    return repeats * solution.work <= REPEATS[-1]


def _pilot(n: int) -> int:
    return max(n // 4, FEWEST_POINTS)


def _regions(
    defect: Defect, n: int, *, finely: bool
) -> tuple[tuple[Tensor, Tensor], list[Weighted]]:
    """Many points on the policy's way; and fewer weighted ones, at the start and on the way."""
    regions = [sample_points(defect.problem, REGION_POINTS * n)]
    if defect.problem.start is not None:
        regions.append(defect.visited(REGION_POINTS * n, finely=finely))
    return regions[-1], [favour_large(defect.value, *region, n // 2) for region in regions]


def _largest(sizes: list[DefectSize]) -> DefectSize:
    """Each figure's largest over the regions, or NaN if any is."""
    by_field = zip(*sizes, strict=True)
    total, residual, local, *others = (np.max(figures, 0).tolist() for figures in by_field)
    return DefectSize(Estimate(*total), residual, Estimate(*local), *others)


def _episodes(solution: Solution) -> Episodes:
    return Episodes(solution, ProblemSimulator(solution.equation, solution.hold))


def _affordable(solution: Solution, refinement: int = 1) -> int:
    """As many points as take a few seconds."""
    equation = solution.equation
    domain = equation.problem.domain
    walls = domain.walls(domain.centre[None]).shape[1]
    of_the_state = max(domain.dim, 3 * walls) / CHEAP_DIM
    of_the_action = max(
        equation.problem.actions.size / CHEAP_ACTIONS, mirror_step_work(equation) / 4
    )
    of_acting = ACTING_WORK if equation.problem.moves_at_will else 1
    of_the_players = 2 if equation.problem.adversary_acts else 1  # Each is judged in turn.
    work = max(of_the_state, of_the_action, of_acting, of_the_players, solution.work)
    return max(FEWEST_POINTS, int(POINTS / work / refinement))
