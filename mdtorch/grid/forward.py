"""Kolmogorov's forward equation, by the transpose of the scheme for the backward one."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.equation import Equation, Policy
from mdtorch.grid import linear
from mdtorch.grid.jumps import TransitionMatrix, jumps_of_a_policy
from mdtorch.grid.nodes import Grid
from mdtorch.grid.stencil import Stencil
from mdtorch.grid.truncated import beside_artificial_sides

Masses = tuple[Tensor, Tensor]  # States, and weights in proportion to their probabilities.
NEGLIGIBLE = 5e-4  # a probability
STARTS = 2**18
STEPS = 400, 400, 80, 40  # by the number of continuous axes
LEAST_STEPS = 40  # That lead to each of several times, however early it is.
GRADING = 1.5  # Times grow by this power, since the start may be a point.
MOST_GROWTH = 4.0  # From one step to the next. Beyond it, BDF2 starts afresh.
LONG_STEPS = 0.0, 1.0, 1e2, 1e4, 1e5, 2e5  # the times, in typical ones, that lead to the long run
LONG_RUN_CELLS = 8192  # Along a lone axis. The long run takes a few steps, so they cost little.


class Resolution(NamedTuple):
    """How finely a law is found.

    Attributes:
        steps: the share of the usual number of steps.
        coarsening: the factor by which the cells are wider than usual.
        spreading: the states over which each node's mass is spread, evenly in its cell. The mean
            of a function that jumps is then no staircase in the place of that jump.
    """

    steps: float = 1.0
    coarsening: int = 1
    spreading: int = 1


USUAL = Resolution()


def cells_wanted(domain: Domain, wanted: Sequence[float]) -> int:
    """Those of a grid that finds the laws better and faster than paths do, or 0 if none would."""
    has_one_axis = int((~domain.static).sum()) == 1 and not domain.parameter_axes
    return LONG_RUN_CELLS if has_one_axis and wanted[-1] == math.inf else 0


def laws(
    equation: Equation,
    grid: Grid,
    policy: Policy,
    start: Callable[[int], Tensor],
    wanted: Sequence[float],
    resolution: Resolution = USUAL,
    fitted: bool = True,
) -> list[Masses] | None:
    """The nodes and the places of exit, with the probability of each, at some rising times.

    It is None if the law reaches an artificial side, which would turn it back, or has not settled.
    Steps are BDF2, and implicit Euler on the way to the long run, which is asked for alone.
    Where a narrow law moves fast, they leave some small negative masses, which keep its mean right.
    Stops, interventions and dates are not covered, and give None too.
    """
    problem = equation.problem
    if equation.options or problem.calendar:
        return None
    is_long_run = wanted[-1] == math.inf
    if is_long_run:
        times = [share * equation.effective_horizon for share in LONG_STEPS]
        wanted = times[-1:]
    else:
        times = _times_through(wanted, STEPS[problem.domain.continuous.sum()], resolution.steps)
    unknowns, shares = grid.around(start(STARTS).double())
    mass = unknowns.flatten().bincount(shares.flatten(), len(grid.nodes)) / shares.sum()
    change, last_dt, stencil = 0 * mass, math.inf, None
    direct = grid.thickness <= 1 + is_long_run
    is_outermost = beside_artificial_sides(grid)
    exited = grid.nodes[:0], mass[:0]
    places = _places_in_cells(grid, resolution.spreading)

    def law() -> Masses:
        shares = mass.repeat(resolution.spreading) / resolution.spreading
        return _merged((places, shares), exited)

    found = [law()] if wanted[0] == 0 else []
    for before, now in pairwise(times):
        if stencil is None or not problem.stationary:
            clock = torch.full_like(mass, 0.0 if problem.stationary else now)
            choice = policy(clock, grid.nodes)
            local = equation.local_part(clock, grid.nodes, choice)
            stencil = Stencil(grid, local.sigma, fitted, stencil)
            jumps = jumps_of_a_policy(equation, grid, clock, choice)
        dt = now - before
        growth = 0.0 if is_long_run or dt > MOST_GROWTH * last_dt else dt / last_dt
        gain, known = linear.bdf2(dt, growth, mass, change)
        reaction, edge = gain + (jumps.outflow if jumps else 0), 0 * stencil.arms.cut_points[:, 0]
        moves, _, diagonal = stencil.system(local.drift, reaction, mass, edge)
        system = linear.System(moves.T, jumps.over(diagonal).T if jumps else None, known)
        solved = linear.solve(system, mass * diagonal, 1 + 0 * mass, direct) / diagonal
        if problem.domain.absorbs:
            x, flux = _outflow(stencil, local.drift, jumps, solved)
            exited = _merged(exited, (x, flux * (mass - solved).sum() / (flux.sum() + 1e-300)))
        mass, change, last_dt = solved, solved - mass, dt
        if mass[is_outermost].sum() > NEGLIGIBLE:
            return None
        if now == wanted[len(found)]:
            found.append(law())
    return None if is_long_run and change.abs().sum() > NEGLIGIBLE else found


def _places_in_cells(grid: Grid, count: int) -> Tensor:
    """So many copies of the nodes, each moved within its cell. One on a side may be an atom."""
    if count == 1:
        return grid.nodes
    strides = 2 * torch.arange(grid.domain.dim) + 1
    offsets = (torch.arange(count)[:, None] * strides % count + 0.5) / count - 0.5
    places = grid.places + offsets[:, None] * grid.spacing
    is_inner = grid.region.contains(places.flatten(0, 1)).view(count, -1).all(0)
    return torch.where(
        is_inner[:, None], grid.states(places.flatten(0, 1)).view_as(places), grid.nodes
    ).flatten(0, 1)


def _times_through(wanted: Sequence[float], steps: int, effort: float) -> list[float]:
    """About `effort` times so many steps from 0, among which are the `wanted` times."""
    times = [0.0]
    for end in filter(None, wanted):
        first, last = (time ** (1 / GRADING) for time in (times[-1], end))
        longest = min(wanted[-1] ** (1 / GRADING) / steps, last / LEAST_STEPS)
        count = max(round(effort * (last - first) / longest), 1)
        times += [(first + (last - first) * k / count) ** GRADING for k in range(1, count)]
        times.append(end)
    return times


def _outflow(
    stencil: Stencil, drift: Tensor, jumps: TransitionMatrix | None, mass: Tensor
) -> Masses:
    arms = stencil.arms
    found = arms.cut_points, stencil.rates(drift)[arms.cut] * mass[arms.cut_rows] * ~arms.artificial
    if jumps is None:
        return found
    moves = jumps.jumps
    return _merged(found, (moves.targets[moves.ends], (moves.rates * mass)[moves.ends]))


def _merged(*parts: Masses) -> Masses:
    x, weights = map(torch.cat, zip(*parts, strict=True))
    x, which = x.unique(dim=0, return_inverse=True)
    return x, which.bincount(weights, len(x))
