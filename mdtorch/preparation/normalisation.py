"""A constant to take off the costs and a unit for the rest, where a utility needs them.

(c^(1−γ) − 1)/(1 − γ) is all but constant at a large c, and the rest may be too small for float32.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.problem import Problem

EXTREME = 1e6  # a value beyond this, or below its inverse, is solved for in units of itself
FAR = 1e30


def normalise_costs(problem: Problem, value: Callable[[Problem], Tensor]) -> Problem:
    """The problem with costs that fall to 0 where they level off. `value` guesses at its V."""
    problem = problem.as_given()
    assert problem.truncation is not None
    truncation, (t, x, a) = problem.truncation, problem.examples()
    offsets = x.new_zeros(2)
    # A constant in the costs is one in V only if every path lasts, and is discounted, alike.
    if problem.domain.constrains and not (problem.domain.absorbs or callable(problem.discount)):
        states, actions = problem.domain.limits(), problem.actions.bounding_box()
        offsets[0] = _plateau(
            lambda k: problem.running_cost(t, _scaled(x, states, k), _scaled(a, actions, k))
        )
        offsets[1] = _plateau(lambda k: problem.terminal_cost(_scaled(x, states, k)))
    normalisation = torch.cat([x.new_ones(1), offsets])
    size = value(problem.around(truncation._replace(normalisation=normalisation))).abs().median()
    if size and not 1 / EXTREME < size < EXTREME:
        normalisation[0] = size
    if normalisation.tolist() == [1, 0, 0]:
        return problem
    return problem.around(truncation._replace(normalisation=normalisation))


def _plateau(cost: Callable[[float], Tensor]) -> float:
    """The constant at which a cost levels off as everything grows or shrinks, or else 0."""
    usual = cost(1.0)
    for factor in (FAR, 1 / FAR):
        far = torch.cat([cost(factor), cost(factor**2)])
        level = far.max() - far.min() < 1e-6 * far.abs().min() < torch.inf
        if level and far[-1].abs() > 1e-9 * usual.abs().min():
            return float(far[-1])
    return 0.0


def _scaled(points: Tensor, limits: tuple[Tensor, Tensor], factor: float) -> Tensor:
    """So many times as far from their bound, along the axes that have just one."""
    low, high = limits
    bound = torch.where(low.isfinite(), low, high)
    return torch.where(low.isfinite() ^ high.isfinite(), bound + factor * (points - bound), points)
