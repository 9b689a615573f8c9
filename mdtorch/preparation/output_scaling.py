"""The size of a V that runs over decades, as a function of the chart's coordinates."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mdtorch.problem import Problem
from mdtorch.support import ValueFunction, directions, seeded

POINTS = 1024
PROBE = 0.05  # the length of a difference, for autograd cannot see through a policy
KNEE = 0.05  # the square of the width over which one exponent gives way to the other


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
def fit_output_scaling(problem: Problem, guess: ValueFunction) -> tuple[float, OutputScaling]:
    """The size of `guess` at the start, and how that changes along the stretched axes."""
    domain, starts = problem.domain, problem.sample_start(POINTS)
    chart, middle = domain.chart, domain.chart.to_unit(starts).median(0).values
    x, t = torch.cat([starts, domain.sample(POINTS)]), torch.zeros(2 * POINTS).double()
    # Where V passes through zero, its change over a factor of e in the depth stands in for it.
    beside = domain.clip(x + PROBE * chart.units(x) * directions(*x.shape))
    value, change = guess(t, x), (guess(t, beside) - guess(t, x)) * (domain.dim**0.5 / PROBE)
    size = ((value - value[:POINTS].median() * problem.average).abs() + change.abs()).log()
    typical, known = size[:POINTS].nanmedian(), size.isfinite()
    offset = (chart.to_unit(x) - middle) * chart.stretched
    terms, wanted = torch.cat([offset, _knee(offset)], 1)[known], (size - typical)[known]
    ridge = 1e-4 * len(terms) * torch.eye(terms.shape[1])
    exponents, changes = torch.linalg.solve(terms.T @ terms + ridge, terms.T @ wanted).chunk(2)
    return float(typical.exp()), OutputScaling(*map(Tensor.tolist, (middle, exponents, changes)))


def _knee(offset: Any) -> Any:
    square = offset * offset + KNEE
    return square * square.rsqrt() - KNEE**0.5
