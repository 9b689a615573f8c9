"""Policies that may go where another does not, and so do better than a local optimum."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.preparation import truncation
from mdtorch.preparation.affine_guess import affine_guess
from mdtorch.preparation.comparison import UNDEFINED
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.markov_chain import FAR_POINTS, MarkovChain
from mdtorch.simulation import Policy, time_grid, walk
from mdtorch.support import RowFunction, caps, directions, dot, seeded, uniform

REACHES = 3.0, 12.0, 48.0  # of the searches for wells, in radii of the truncated domain
SAMPLES, DESCENTS = 2**13, 8
RISE = 0.2  # of a well's depth: how far above the chord the cost has to be on the way to it
PULL = 10.0  # of the quadratic that steers to a well, in that depth
NEIGHBOURHOOD = 0.1  # of a well, as a share of its distance


@torch.no_grad()
@seeded(0)
@caps.recorded({})  # a rival is simulated, so it need not have converged
def find_rivals(equation: Equation, policy: Policy, grid: bool = True) -> list[Guess]:
    """The optimum on a grid that reaches far out, and steering to each distant well in a cost."""
    rivals: list[Guess] = []
    problem = equation.problem
    if not problem.has_choices or problem.domain.static.all():
        return rivals
    # Two solutions of a game are compared by swapping their adversaries. That is not fair if one's
    # reply was meant for another action, and a time to stop cannot be swapped.
    if problem.is_a_game and (problem.has_decisions or not _is_separable(equation)):
        return rivals
    if grid and problem.domain.dim in FAR_POINTS:
        with suppress(*UNDEFINED):
            rivals.append(MarkovChain(equation, far=True).guess(policy)._replace(exhaustive=True))
    with suppress(*UNDEFINED):
        rivals.extend(_regulators(equation, policy) if problem.controls.present else ())
    return rivals


def _is_separable(equation: Equation) -> bool:
    return bool(equation.game and equation.game.is_separable)


def _regulators(equation: Equation, policy: Policy) -> Iterator[Guess]:
    problem, allowed = equation.problem, truncation.within_escape_radius(equation.problem)
    ends, times = problem.sample_start(64), time_grid(equation, torch.zeros(1), 16)
    for step in walk(equation, policy, ends.clone(), times, allowed=allowed):
        ends[step.rows] = step.x
    t, home = problem.sample_times(64).quantile(0.75)[None], ends.median(0, True).values
    action = problem.actions.action(policy(t, home).primal)

    def running(x: Tensor) -> Tensor:
        return problem.running_cost(t.repeat(len(x)), x, action.repeat(len(x), 1))

    for name, cost in (("running_cost", running), ("terminal_cost", problem.terminal_cost)):
        for well, depth in _wells(equation, cost, home):
            level = float(equation.effective_horizon * running(well) + problem.terminal_cost(well))
            yield _steering(equation, name, home[0], well[0], depth, level)


def _wells(equation: Equation, cost: RowFunction, home: Tensor) -> list[tuple[Tensor, float]]:
    """The lowest place within each reach, and its depth, if descent from `home` might miss it."""
    domain, found, deepest = equation.problem.domain, [], 0.0
    n, origin = max(128, SAMPLES // domain.dim), domain.chart.to_unit(home)

    def heights(unit: Tensor) -> Tensor:
        x = domain.snap(domain.chart.from_unit(unit))
        return cost(domain.clip(x)).nan_to_num(torch.inf).where(domain.contains(x), torch.inf)

    for reach in REACHES[:1] if domain.bounded else REACHES:
        best = origin
        for spread in reach * 0.5 ** torch.arange(DESCENTS):
            # Half of the moves are along one axis, since a well may involve few coordinates.
            axis = torch.arange(domain.dim) == torch.randint(domain.dim, (n, 1))
            moves = torch.cat([directions(n, domain.dim), axis]) * (2 * uniform(2 * n, 1) - 1)
            tried = torch.cat([best, best + spread * moves])
            best = tried[heights(tried).argmin()][None]
        share = torch.linspace(0, 1, 33).double()
        way = heights(origin.lerp(best, share[:, None]))
        depth, rise = float(way[0] - way[-1]), float((way - way[0].lerp(way[-1], share)).max())
        distant = NEIGHBOURHOOD < (best - origin).abs().max() < reach
        if distant and depth > 1.1 * deepest and rise > RISE * depth:
            found.append((domain.snap(domain.chart.from_unit(best)), deepest := depth))
    return found


def _steering(
    equation: Equation, name: str, home: Tensor, well: Tensor, depth: float, level: float
) -> Guess:
    """The regulator for the costs about a well, with a pull to it added to the cost `name`d."""
    problem, radii = equation.problem, equation.problem.frame()[1]
    offset = (well - home) / radii
    margin, across = NEIGHBOURHOOD * offset.norm() * radii, offset / radii / dot(offset, offset)
    local = copy.copy(truncation.on_states(equation, well - margin, well + margin).problem)

    def with_pull(*at: Tensor) -> Tensor:
        x = at[len(at) > 1]
        return getattr(problem, name)(*at) + PULL * depth * dot(x - well.to(x), across.to(x)) ** 2

    setattr(local, name, with_pull)
    guess = affine_guess(replace(equation, problem=local)).guess(level)
    return guess._replace(source=f"steering to ({', '.join(f'{x:.3g}' for x in well[:6])})")
