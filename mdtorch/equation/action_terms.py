"""The terms of the HJB equation that the action moves, at given actions."""

import torch
from torch import Tensor

from mdtorch.equation import jumps, recursion
from mdtorch.equation.value import Derivatives
from mdtorch.problem import Problem
from mdtorch.support import dot, loops

TABLE_ROWS = 2**17  # rows per call of the user's functions: few enough to stay in cache


def rate(
    problem: Problem, t: Tensor, x: Tensor, v: Derivatives, a: Tensor, count: int = 0
) -> Tensor:
    """H without its penalty. With a `count`, each row of `v` serves so many of the others."""
    a, value, gains = a.to(x), v.value, v.gains

    def grouped(values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, count)) if count else values

    if count:
        v = v.map(lambda part: part[:, None])
        value, gains = (_repeated(part, count) for part in (v.value, v.gains))
    cost = recursion.cost(problem, t, x, a, value)
    if problem.controls_jumps:
        cost = cost + jumps.controlled_term(problem, (t, x, a), gains, value, v.function)
    if value is not None and callable(problem.discount):
        cost = cost - problem.discount(t, x, a) * value
    total = dot(grouped(problem.drift(t, x, a)), v.gradient) + grouped(cost)
    if v.hessian is not None:
        sigma = grouped(problem.diffusion(t, x, a))
        total = total + ((v.hessian.to(x) @ sigma) * sigma).sum((-2, -1)) / 2
    return total


def tabulate(problem: Problem, t: Tensor, x: Tensor, v: Derivatives, points: Tensor) -> Tensor:
    """The rate (n, count) at each of some actions."""
    points, count = points.to(x), len(points)

    def table(t: Tensor, x: Tensor, v: Derivatives) -> Tensor:
        n = t.shape[0]
        t, x = t[:, None].expand(n, count).flatten(), x.repeat(1, count).view(n * count, -1)
        return rate(problem, t, x, v, points.repeat(n, 1), count)

    if loops.tracing():
        return table(t, x, v)
    chunks = loops.slices(len(x), max(1, TABLE_ROWS // count))
    return torch.cat([table(t[rows], x[rows], v.rows(rows)) for rows in chunks])


def _repeated(rows: Tensor | None, count: int) -> Tensor | None:
    return None if rows is None else rows.expand(-1, count, *rows.shape[2:]).flatten(0, 1)
