"""The artificial walls behind which a grid solves a problem in an unbounded domain."""

from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.control.outlook import longest_time
from mdtorch.control.paths import typical_duration
from mdtorch.control.window import settle, visited
from mdtorch.domains import Box, Domain
from mdtorch.problem import Problem
from mdtorch.solution import Solution

CELLS = {1: 64, 2: 16, 3: 8}  # of a draft, across the window
MARGINS = (1.5, 2.0, 3.0, 4.0)  # a grid's width over the window's
TOLERANCE = 1e-3

# From a problem, a margin and a number of points to a rough solution.
Draft = Callable[[Problem, float, int], Solution]


def fenced(domain: Domain, margin: float) -> Domain:
    """The part of a domain that lies within so many times its window."""
    if domain.bounded:
        return domain
    (low, high), reach = domain.limits(), margin * domain.radii
    return Box(low.maximum(domain.centre - reach), high.minimum(domain.centre + reach))


def edge_cost(problem: Problem, t: Tensor, x: Tensor) -> Tensor:
    """The exit cost at a real wall. At a fence, what it would cost to stand there to the end."""
    if problem.domain.bounded:
        return problem.exit_cost(t, x)
    left = (problem.horizon - t).clamp(max=longest_time(problem, typical_duration(problem)))
    standing = problem.terminal_cost(x) + left * problem.running_cost(
        t, x, problem.usual_action(t, x)
    )
    return torch.where(problem.domain.walls(x).amin(1) < 1e-9, problem.exit_cost(t, x), standing)


def place(problem: Problem, draft: Draft) -> tuple[Problem, float]:
    """The problem around its paths, and a margin beyond which the fence no longer moves V there."""
    cells = CELLS[problem.domain.dim]

    def within(problem: Problem, margin: float) -> Solution:
        return draft(problem, margin, round(margin * cells) + 1)  # so that the nodes stay put

    problem = settle(problem, lambda problem: within(problem, MARGINS[1]).choice_at)
    if problem.domain.bounded:
        return problem, 1.0
    near = within(problem, MARGINS[0])
    t, x = visited(problem, near.choice_at)[:2]
    for margin, wider in zip(MARGINS, MARGINS[1:], strict=False):
        far = within(problem, wider)
        before, after = near.value_at(t, x), far.value_at(t, x)
        if (after - before).norm() <= TOLERANCE * (after - after.mean()).norm():
            return problem, margin
        near = far
    return problem, MARGINS[-1]
