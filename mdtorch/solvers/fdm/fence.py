"""The artificial walls behind which a grid solves a problem in an unbounded domain."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.control.thrift import Thrift
from mdtorch.control.window import ROUNDS, Guide, follow, growth, place, visited
from mdtorch.domains import Domain
from mdtorch.domains.chart import Chart
from mdtorch.problem import Problem
from mdtorch.solution import Solution
from mdtorch.solvers.fdm.arms import Arms

CELLS = {1: 64, 2: 16, 3: 8}  # of a draft, across the window
MARGINS = (1.5, 2.0, 3.0, 4.0)
TOLERANCE = 1e-3


class Fence(NamedTuple):
    """It stands at `margin` times the window. Across it, V has the slope of the `guide`."""

    margin: float = 1.0
    guide: Guide | None = None

    def chart(self, domain: Domain) -> Chart:
        if domain.bounded:
            return domain.chart
        (least, most), (low, high) = domain.limits(), domain.chart.widened(self.margin)
        return Chart(low.maximum(least), high.minimum(most), domain.constraints)

    def rise(self, t: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
        assert self.guide is not None
        return (self.guide.slope(t, (inner + outer) / 2) * (outer - inner)).sum(1)

    def pace(self, problem: Problem, t: Tensor, x: Tensor, arms: Arms) -> Tensor:
        """A fence gives back a stock that is spent against it, so there spending is slow."""
        if not problem.domain.constrains:
            return torch.zeros_like(t)
        pace, rows = torch.full_like(t, problem.pace), arms.cut_rows[arms.fenced]
        if len(rows):
            assert isinstance(self.guide, Thrift)
            pace[rows] = self.guide.pace(t[rows], x[rows])
        return pace


def fence_in(
    problem: Problem, draft: Callable[[Problem, Fence, int], Solution]
) -> tuple[Problem, Fence]:
    """The problem around its paths, and a fence so far out that it no longer moves V on them.

    `draft` solves roughly, on a grid of so many points.
    """
    if problem.bounded:
        return problem, Fence()
    problem, guide = place(problem)
    if problem.domain.bounded:
        return problem, Fence()

    def within(margin: float) -> Solution:
        points = round(margin * CELLS[problem.domain.dim]) + 1  # so that the nodes stay put
        return draft(problem, Fence(margin, guide), points)

    for _ in range(ROUNDS):
        near = within(MARGINS[0])
        moved = follow(problem, near.choice_at)
        if growth(problem, moved) < 1.25 and growth(moved, problem) < 3:
            break
        problem = moved
    t, x, *_ = visited(problem, near.choice_at)
    for margin, wider in zip(MARGINS, MARGINS[1:], strict=False):
        before, after = near.value_at(t, x), (near := within(wider)).value_at(t, x)
        change = after - before - (after - before).mean() * problem.average
        if change.norm() <= TOLERANCE * (after - after.mean()).norm():
            return problem, Fence(margin, guide)
    return problem, Fence(MARGINS[-1], guide)
