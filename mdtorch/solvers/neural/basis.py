"""Functions of the action, in which a learned advantage is linear."""

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Finite

MOST_TERMS = 14


class ActionBasis:
    """One indicator per action for a few finite actions, which can express anything. Otherwise
    polynomials in the action, of the highest degree (up to `degree`) that keeps them few.
    """

    def __init__(self, actions: ActionSet, degree: int = 6) -> None:
        p = actions.dim
        self.table: Tensor | None = None  # the basis at each finite action
        low, high = actions.typical_box()
        self.centre, self.radii = (low + high) / 2, ((high - low) / 2).clamp(min=1e-30)
        few = [k for k in range(1, degree + 1) if math.comb(p + k, k) <= MOST_TERMS + 1]
        mixed = max([*few, 2 if p <= 10 else 1])
        terms = [c for k in range(mixed) for c in combinations_with_replacement(range(p), k + 1)]
        terms += [(i,) * k for k in range(mixed + 1, min(degree, 4) + 1) for i in range(p)]
        # A term is a product of coordinates, padded with the index of a column of ones.
        self.factors = torch.tensor([[*one, *[p] * (len(terms[-1]) - len(one))] for one in terms]).T
        self.size = len(terms)
        # High degrees start out small, so they grow only where the data asks for them.
        self.priors = torch.tensor([0.2 ** max(len(term) - 2, 0) for term in terms])
        if isinstance(actions, Finite):
            indicators = torch.eye(min(actions.size, 32)).double()
            self.table = indicators if actions.size <= 32 else self._polynomials(actions.points)
            self.size = self.table.shape[1]

    def at(self, action: Tensor) -> Tensor:
        """At actions as a simulator takes them: physical ones, or indices of finite ones."""
        if self.table is None:
            return self._polynomials(action)
        return self.table.to(action.device, torch.float32)[action]

    def mean(self, primal: Tensor) -> Tensor:
        """Under a policy."""
        return self._polynomials(primal) if self.table is None else primal @ self.table.to(primal)

    def combine(self, coefficients: Tensor, a: Tensor | None) -> Tensor:
        """At each row's continuous action, (n, 1); or with None at all finite ones, (n, count)."""
        if self.table is not None:
            return coefficients @ self.table.T.to(coefficients)
        assert a is not None
        return (coefficients * self._polynomials(a.to(coefficients))).sum(-1, keepdim=True)

    def _polynomials(self, a: Tensor) -> Tensor:
        unit = (a - self.centre.to(a)) / self.radii.to(a)
        columns = torch.cat([unit, torch.ones_like(unit[:, :1])], 1).T
        first, *rest = (columns[index] for index in self.factors)
        return math.prod(rest, start=first).T * self.priors.to(a)
