"""An offset and a unit for the costs, and an output scaling for V.

Beside a large constant, what the action can change is lost in float32 and in relative errors.
The utility (c^(1−γ) − 1)/(1 − γ) is all but constant at a large c.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mdtorch.equation import Equation, Transitions
from mdtorch.problem import Problem
from mdtorch.support import ValueFunction, directions, seeded

EXTREME = 1e6  # a value beyond this, or below its inverse, is solved for in units of itself
FAR = 1e30
DOMINANT = 300.0  # a constant that is worth taking off, over the rest of the costs
POINTS = 1024
PROBE = 0.05  # the length of a difference, for autograd cannot see through a policy
KNEE = 0.05  # the square of the width over which one exponent gives way to the other


def without_offsets(problem: Problem, like: Equation) -> Problem:
    """The problem with costs that fall to 0 where they level off, or have no large constant.

    The first makes a utility a pure power. A payoff with a kink is none, whatever its ends do.
    """
    duration = like.effective_horizon
    ends_at_will = problem.may_be_stopped or (problem.moves_at_will and problem.domain.absorbs)
    varies = callable(problem.discount) or problem.recursive
    if varies or ends_at_will or problem.calendar or problem.endless != problem.average:
        return problem  # a constant in the costs is none in V
    (t, x, a), cost = problem.examples(), problem.running_cost
    if problem.domain.constrains and not (problem.domain.absorbs or like.traits.nonsmooth_data):
        states, actions = problem.domain.limits(), problem.actions.bounding_box()
        running = _plateau(lambda k: cost(t, _scaled(x, states, k), _scaled(a, actions, k)))
        terminal = _plateau(lambda k: problem.terminal_cost(_scaled(x, states, k)))
        if running or terminal:
            return _normalised(problem, 1.0, running, terminal)

    def size(one: Problem) -> float:
        data = one.terminal_cost(x).abs() + one.exit_cost(t, one.domain.boundary_from(x)).abs()
        return float((duration * one.running_cost(t, x, a).abs() + data).mean())

    running, terminal = float(cost(t, x, a).min()), float(problem.terminal_cost(x).min())
    if problem.domain.absorbs and (problem.stationary or not problem.has_exit_cost):
        running = problem.discount * terminal  # exits have no clock, so V's shift can have none
    shifted = _normalised(problem, 1.0, running, terminal)
    return shifted if 0 < DOMINANT * size(shifted) < size(problem) else problem


def in_own_unit(problem: Problem, values: Tensor) -> Problem:
    """The problem with a unit for its costs, if these typical `values` are too far from 1."""
    size = float(values.abs().median())
    if not size or 1 / EXTREME < size < EXTREME:
        return problem
    return _normalised(problem, size, *problem.offsets)


def _normalised(problem: Problem, *numbers: float) -> Problem:
    assert problem.truncation is not None
    normalisation = torch.tensor(numbers, dtype=torch.float64)
    return problem.around(problem.truncation._replace(normalisation=normalisation))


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


class OutputScaling(NamedTuple):
    """Along each axis, one power law below the `middle` of the start and another above it."""

    middle: list[float]
    exponents: list[float]
    changes: list[float]

    def logarithm(self, unit: Any, like: Tensor) -> Any:
        """Shape (n, 1), and 0 at the middle. `unit` is a tensor or a jet."""
        offset = unit - like.new_tensor(self.middle)
        exponents, changes = like.new_tensor([self.exponents, self.changes])
        terms = offset * exponents + _knee(offset) * changes
        return sum((terms[:, k : k + 1] for k in range(1, terms.shape[1])), terms[:, :1])


@seeded(0)
def fit_output_scaling(
    equation: Equation, guess: ValueFunction, *, may_shrink: bool = True
) -> tuple[float, OutputScaling]:
    """The size of `guess` at the start, and how that changes along the stretched axes."""
    problem = equation.problem
    domain, starts = problem.domain, problem.sample_start(POINTS)
    chart, middle = domain.chart, domain.chart.to_unit(starts).median(0).values
    x, t = torch.cat([starts, domain.sample(POINTS)]), torch.zeros(2 * POINTS).double()
    # Where V passes through zero, its change over a factor of e in the depth stands in for it.
    beside = domain.clip(x + PROBE * chart.units(x) * directions(*x.shape))
    value, change = guess(t, x), (guess(t, beside) - guess(t, x)) * (domain.dim**0.5 / PROBE)
    size = (value - value[:POINTS].median() * problem.endless).abs() + change.abs()
    if impulses := equation.options.impulses:  # V before one and after it differ by its cost.
        moves = Transitions.join(
            [one.transitions(t, x, lambda t, x: guess(t, x) / problem.unit) for one in impulses]
        )
        size += problem.unit * (moves.rates * moves.costs.abs()).amax(0).nan_to_num()
    size = size.log()
    typical, known = size[:POINTS].nanmedian(), size.isfinite()
    size = size if may_shrink else size.maximum(typical)
    offset = (chart.to_unit(x) - middle) * chart.stretched
    terms, wanted = torch.cat([offset, _knee(offset)], 1)[known], (size - typical)[known]
    ridge = 1e-4 * max(len(terms), 1) * torch.eye(terms.shape[1])
    exponents, changes = torch.linalg.solve(terms.T @ terms + ridge, terms.T @ wanted).chunk(2)
    return float(typical.exp()), OutputScaling(*map(Tensor.tolist, (middle, exponents, changes)))


def _knee(offset: Any) -> Any:
    square = offset * offset + KNEE
    return square * square.rsqrt() - KNEE**0.5
