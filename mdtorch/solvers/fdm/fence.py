"""The artificial walls behind which a grid solves a problem in an unbounded domain."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from mdtorch.control.sketch import Sketch
from mdtorch.control.window import ROUNDS, follow, growth, place, visited
from mdtorch.domains import Box, Domain
from mdtorch.problem import Problem
from mdtorch.solution import Solution

CELLS = {1: 64, 2: 16, 3: 8}  # of a draft, across the window
MARGINS = (1.5, 2.0, 3.0, 4.0)
TOLERANCE = 1e-3


class Fence(NamedTuple):
    """It stands at `margin` times the window. Across it, V has the slope of the `sketch`."""

    margin: float = 1.0
    sketch: Sketch | None = None

    def enclosure(self, domain: Domain) -> Domain:
        if domain.bounded:
            return domain
        (low, high), reach = domain.limits(), self.margin * domain.radii
        return Box(low.maximum(domain.centre - reach), high.minimum(domain.centre + reach))

    def rise(self, t: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
        assert self.sketch is not None
        return (self.sketch.slope(t, (inner + outer) / 2) * (outer - inner)).sum(1)


def fence_in(
    problem: Problem, draft: Callable[[Problem, Fence, int], Solution]
) -> tuple[Problem, Fence]:
    """The problem around its paths, and a fence so far out that it no longer moves V on them.

    `draft` solves roughly, on a grid of so many points.
    """
    if problem.bounded:
        return problem, Fence()
    problem, sketch = place(problem)
    if problem.domain.bounded:
        return problem, Fence()

    def within(margin: float) -> Solution:
        points = round(margin * CELLS[problem.domain.dim]) + 1  # so that the nodes stay put
        return draft(problem, Fence(margin, sketch), points)

    for _ in range(ROUNDS):
        near = within(MARGINS[0])
        moved = follow(problem, near.choice_at)
        if growth(problem, moved) < 1.25:
            break
        problem = moved
    t, x, *_ = visited(problem, near.choice_at)
    for margin, wider in zip(MARGINS, MARGINS[1:], strict=False):
        before, after = near.value_at(t, x), (near := within(wider)).value_at(t, x)
        if (after - before).norm() <= TOLERANCE * (after - after.mean()).norm():
            return problem, Fence(margin, sketch)
    return problem, Fence(MARGINS[-1], sketch)
