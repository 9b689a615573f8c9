"""Kolmogorov's forward equation, by the transpose of the scheme for the backward one."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from mdtorch.grid import linear
from mdtorch.grid.jumps import TransitionMatrix
from mdtorch.grid.stencil import Stencil
from mdtorch.simulation import Policy
from mdtorch.solvers.fdm.mesh import Mesh

Masses = tuple[Tensor, Tensor]  # states, and the probability of each
NEGLIGIBLE = 5e-4  # a probability
STARTS = 2**18
STEPS = 400, 400, 80, 40  # by the number of continuous axes
LONG_STEPS = 0.0, 1.0, 1e2, 1e4, 1e5, 2e5  # the times, in typical ones, that lead to the long run


def law(mesh: Mesh, policy: Policy, start: Callable[[int], Tensor], t: float) -> Masses | None:
    """The nodes and the places of exit, with the probability of each at a time or in the long run.

    It is None if the law reaches an artificial side, which would turn it back, or has not settled.
    Steps are BDF2, and implicit Euler on the way to the long run.
    """
    grid, problem = mesh.grid, mesh.problem
    times = torch.tensor(LONG_STEPS).double() * mesh.equation.effective_horizon
    if t < math.inf:  # short at first, since the start may be a point
        times = t * torch.linspace(0, 1, STEPS[problem.domain.continuous.sum()] + 1).double() ** 1.5
    unknowns, shares = grid.around(start(STARTS).double())
    mass = unknowns.flatten().bincount(shares.flatten(), len(grid.nodes)) / shares.sum()
    change, last_dt, stencil = 0 * mass, math.inf, None
    direct = grid.thickness <= 1 + (t == math.inf)
    exited = grid.nodes[:0], mass[:0]
    for before, now in pairwise(times.tolist()):
        if stencil is None or not problem.stationary:
            clock = torch.full_like(mass, 0.0 if problem.stationary else now)
            choice = policy(clock, grid.nodes)
            local = mesh.equation.local_part(clock, grid.nodes, choice)
            stencil = Stencil(grid, local.sigma, mesh.fitted, stencil)
            jumps = mesh.jumps(clock, choice)
        dt = now - before
        growth = dt / last_dt if t < math.inf else 0.0
        gain, known = linear.bdf2(dt, growth, mass, change)
        reaction, edge = gain + (jumps.outflow if jumps else 0), 0 * stencil.arms.cut_points[:, 0]
        moves, _, diagonal = stencil.system(local.drift, reaction, mass, edge)
        system = linear.System(moves.T, jumps.over(diagonal).T if jumps else None, known)
        solved = linear.solve(system, mass * diagonal, 1 + 0 * mass, direct) / diagonal
        if problem.domain.absorbs:
            x, flux = _outflow(stencil, local.drift, jumps, solved)
            exited = _merged(exited, (x, flux * (mass - solved).sum() / (flux.sum() + 1e-300)))
        mass, change, last_dt = solved, solved - mass, dt
        if mass[mesh.held].sum() > NEGLIGIBLE:
            return None
    if t == math.inf and change.abs().sum() > NEGLIGIBLE:
        return None
    x, weights = _merged((grid.nodes, mass), exited)
    return x, weights.clamp(min=0)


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
