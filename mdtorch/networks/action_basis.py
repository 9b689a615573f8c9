"""A few smooth functions of an action, in which a network can be linear."""

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Finite

DEGREE = 6
# Each function costs a network one more output, so there are limits: on the monomials, on the
# coordinates for which all the quadratic ones are kept regardless, and on the indicators.
MOST_MONOMIALS = 14
MOST_QUADRATIC_DIM = 10
MOST_INDICATORS = 32
PRIOR = 0.2  # For each degree above 2. High degrees start small, and so grow only on demand.


class ActionBasis:
    """One indicator for each of a few finite actions, which can express anything. Otherwise
    polynomials in the action, of the highest degree (up to `degree`) that keeps them few.

    Attributes:
        table: for finite actions, the functions at each of them.
    """

    def __init__(self, actions: ActionSet, degree: int = DEGREE) -> None:
        low, high = actions.typical_box()
        self.centre = (low + high) / 2
        self.radii = ((high - low) / 2).clamp(min=1e-30)
        monomials = _monomials(actions.dim, degree)
        # Each is padded to the longest with the number of a column of ones.
        padded = [[*one, *[actions.dim] * (len(monomials[-1]) - len(one))] for one in monomials]
        self.factors = torch.tensor(padded).T
        self.priors = torch.tensor([PRIOR ** max(len(one) - 2, 0) for one in monomials])
        self.size = len(monomials)
        self.table: Tensor | None = None
        if isinstance(actions, Finite):
            if actions.size <= MOST_INDICATORS:
                self.table = torch.eye(actions.size).double()
            else:
                self.table = self._polynomials(actions.points)
            self.size = self.table.shape[1]

    def at(self, action: Tensor) -> Tensor:
        """The functions at physical actions, or at finite ones that are given by their numbers."""
        if self.table is None:
            return self._polynomials(action)
        return self.table.to(action.device, torch.float32)[action]

    def mean(self, primal: Tensor) -> Tensor:
        """Their means under a policy."""
        return self._polynomials(primal) if self.table is None else primal @ self.table.to(primal)

    def combine(self, coefficients: Tensor, a: Tensor | None) -> Tensor:
        """A combination at each row's action, (n, 1); or at all the finite ones, (n, count)."""
        if self.table is not None:
            return coefficients @ self.table.T.to(coefficients)
        assert a is not None
        return (coefficients * self._polynomials(a.to(coefficients))).sum(-1, keepdim=True)

    def _polynomials(self, a: Tensor) -> Tensor:
        scaled = (a - self.centre.to(a)) / self.radii.to(a)
        columns = torch.cat([scaled, torch.ones_like(scaled[:, :1])], 1).T
        first, *rest = (columns[index] for index in self.factors)
        return math.prod(rest, start=first).T * self.priors.to(a)


def _monomials(dim: int, degree: int) -> list[tuple[int, ...]]:
    """The coordinates that each multiplies: all products up to some degree, then pure powers."""
    affordable = [k for k in range(1, degree + 1) if math.comb(dim + k, k) <= MOST_MONOMIALS + 1]
    mixed = max([*affordable, 2 if dim <= MOST_QUADRATIC_DIM else 1])
    products = [
        factors
        for k in range(1, mixed + 1)
        for factors in combinations_with_replacement(range(dim), k)
    ]
    powers = [(axis,) * k for k in range(mixed + 1, min(degree, 4) + 1) for axis in range(dim)]
    return products + powers
