"""The artificial walls behind which a grid solves a problem in an unbounded domain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdtorch.domains import Box, Domain
from mdtorch.domains.chart import Chart
from mdtorch.preparation.myopic_guess import MyopicGuess
from mdtorch.preparation.truncation import (
    ROUNDS,
    InitialGuess,
    follow,
    growth,
    place,
    timed,
    visited,
)
from mdtorch.problem import Problem
from mdtorch.solution import Solution
from mdtorch.solvers.fdm.grid import Grid

CELLS = {1: 64, 2: 16, 3: 8}  # of a draft, across the window
MARGINS = (1.5, 2.0, 3.0, 4.0)
TOLERANCE = 1e-3
SLOW = 0.85  # the share of the way to a fence after which spending is slow


class ArtificialBoundary(NamedTuple):
    """It stands at `margin` times the window. Across it, V has the slope of the `guide`.

    The grid ends there too, unless it is given a wider `span`.
    """

    margin: float = 1.0
    guide: InitialGuess | None = None
    span: float | None = None

    def grid(self, domain: Domain, points: int) -> Grid:
        if domain.bounded:
            return Grid(domain, domain, domain.chart, points)
        low, high = _corners(domain, self.span or self.margin)
        chart = Chart(low, high, domain.constraints)
        return Grid(domain, _region(domain, chart, _corners(domain, self.margin)), chart, points)

    def rise(self, t: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
        assert self.guide is not None
        return (self.guide.gradient(t, (inner + outer) / 2) * (outer - inner)).sum(1)

    def approach_rate(self, problem: Problem, t: Tensor, grid: Grid) -> Tensor:
        """A fence gives back a stock that is spent against it, so near one spending is slow."""
        if not (isinstance(self.guide, MyopicGuess) and problem.domain.constrains):
            return torch.zeros_like(t)
        assert isinstance(grid.region, Box)
        unit, (low, high) = grid.region.to_unit(grid.places), grid.region.sides["exit"]
        near = (torch.where(unit < 0, low, high) & (unit.abs() > SLOW) & grid.chart.stretched).any(
            1
        )
        approach_rate = torch.full_like(t, problem.approach_rate)
        if near.any():
            approach_rate[near] = self.guide.approach_rate(t[near], grid.nodes[near])
        return approach_rate


def truncate_for_grid(
    problem: Problem, pilot: Callable[[Problem, ArtificialBoundary, int], Solution]
) -> tuple[Problem, ArtificialBoundary]:
    """The problem around its paths, and a fence so far out that it no longer moves V on them.

    `draft` solves roughly, on a grid of so many points.
    """
    if problem.bounded:
        return problem, ArtificialBoundary()
    problem, guide = place(problem)
    if problem.domain.bounded:
        return problem, ArtificialBoundary()

    def within(margin: float, span: float) -> Solution:
        return pilot(
            problem,
            ArtificialBoundary(margin, guide, span),
            round(span * CELLS[problem.domain.dim]) + 1,
        )

    for _ in range(ROUNDS):
        near = within(MARGINS[0], MARGINS[0])
        moved = follow(problem, near.choice_at)
        if growth(problem, moved) < 1.25:
            break
        problem = moved
    problem = timed(problem, near.choice_at)
    t, x, *_ = visited(problem, near.choice_at)
    t, x = (part[problem.domain.chart.to_unit(x).abs().amax(1) <= 1] for part in (t, x))
    for margin, wider in zip(MARGINS, MARGINS[1:], strict=False):
        before, after = (within(boundary, wider).value_at(t, x) for boundary in (margin, wider))
        change = after - before - (after - before).mean() * problem.average
        if change.norm() <= TOLERANCE * (after - after.mean()).norm():
            return problem, ArtificialBoundary(margin, guide)
    return problem, ArtificialBoundary(MARGINS[-1], guide)


def _corners(domain: Domain, margin: float) -> Tensor:
    return torch.stack(domain.chart.widened(margin)).clamp(*domain.limits())


def _region(domain: Domain, chart: Chart, corners: Tensor) -> Box:
    """A fence is an exit. Nothing crosses a constraining side, so a mirror there is harmless."""
    assert isinstance(domain, Box)
    reached, sides = corners == torch.stack(domain.limits()), domain.sides
    words = np.where(reached & (sides["reflect"] | sides["constrain"]), "reflect", "exit")
    low, high = chart.stretch(corners)
    return Box(low, high, np.where(sides["periodic"], "periodic", words).T.tolist())
