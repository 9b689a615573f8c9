"""The active subspace: a few directions along which alone V varies much, as an index's does."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.preparation.truncation import Visits
from mdtorch.support import value_and_gradient

LEAST_DIM, MOST_DIRECTIONS = 9, 4
MOST_LEAK, LEAST_LEAK = 0.3, 0.03  # of a term's gradient, outside the subspace
POINTS = 256


def may_have_subspace(equation: Equation) -> bool:
    """Whether the gradients of the costs, the drift and the noise show all that shapes V."""
    problem, domain, traits = equation.problem, equation.problem.domain, equation.traits
    others = problem.jumps or problem.moves_at_will or traits.may_violate or traits.discontinuous
    return (
        domain.dim >= LEAST_DIM
        and domain.kinds <= {"constrain"}
        and not (others or problem.calendar)
    )


def active_subspace(equation: Equation, visits: Visits) -> tuple[Tensor, float] | None:
    """Directions (d, k) in the chart, and the share of the terms' gradients that they leave out.

    They span the costs' gradients, and those of the drift and the noise along themselves.
    """
    problem, chart = equation.problem, equation.problem.domain.chart
    some = torch.linspace(0, len(visits.t) - 1, POINTS).long()
    t, x, a = visits.t[some], visits.x[some], visits.action[some]

    def slopes(term: Callable[[Tensor], Tensor], least: float = 1e-30) -> Tensor:
        found = value_and_gradient(term, x)[1].nan_to_num(0, 0, 0) * chart.lengths(x)
        return found / found.norm().clamp(min=least)

    def drift(way: Tensor, x: Tensor) -> Tensor:
        first, second = chart.derivatives(x)
        variances = problem.variances(problem.sigma(t, x, a))
        return (first * problem.drift(t, x, a) + second * variances / 2) @ way

    def variance(way: Tensor, x: Tensor) -> Tensor:
        along = (chart.derivatives(x)[0] * way)[..., None]
        return (along * problem.diffusion(t, x, a)).square().sum((1, 2))

    costs = [problem.terminal_cost, lambda x: equation.local_part_at_action(t, x, a).source]
    costs += [partial(stop.cost, t) for stop in equation.options.stops]
    parts = [slopes(cost) for cost in costs]
    slow = POINTS**0.5 / equation.effective_horizon  # a term that changes less hardly counts
    parts.append(slopes(lambda x: equation.local_part_at_action(t, x, a).discount, slow))
    for count in range(1, MOST_DIRECTIONS + 1):
        ways = torch.linalg.svd(torch.cat(parts), full_matrices=False)[2][:count]
        parts += [slopes(partial(term, way), slow) for way in ways for term in (drift, variance)]
        leak = max(float((part - part @ ways.T @ ways).norm()) for part in parts)
        if leak < MOST_LEAK:  # each direction then runs from -1 to 1 over the chart's box
            return ways.T / ways.abs().sum(1), max(leak, LEAST_LEAK)
    return None
