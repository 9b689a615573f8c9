"""The network for the dual variable Z, and the smooth functions of an action that it uses."""

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor, nn

from mdtorch.actions import ActionSet, Choice, Finite
from mdtorch.networks.mlp import MLP
from mdtorch.optimisers.gauss_newton import Residual
from mdtorch.support import parallel

LOG_REACH = 7.0  # Z runs over decades, up to sinh(7) = 548 inverse radii
MOST_TERMS = 14


class Actor(nn.Module):
    """Maps features of (t, x) to Z, with the action set's mirror map as the output layer.

    For many finite actions Z is a combination of a few smooth functions of the action's point.
    """

    basis: Tensor | None

    def __init__(
        self, actions: ActionSet, features: int, width: int, depth: int, rows: int = 10**9
    ) -> None:
        super().__init__()
        self.mirror_map, self.rows = actions, rows  # it learns from so many points of a batch
        basis = ActionBasis(actions, degree=2).table if isinstance(actions, Finite) else None
        self.register_buffer("basis", basis, persistent=False)
        self.one_logit_each = basis is not None and basis.shape[1] == actions.size
        self.mlp = MLP(features, width, depth, actions.size if basis is None else basis.shape[1])

    def forward(self, features: Tensor) -> Choice:
        output = self.mlp(features)
        if self.one_logit_each:
            return self.mirror_map.choose(LOG_REACH * output)
        spread = (LOG_REACH * (output / LOG_REACH).tanh()).sinh()
        if self.basis is not None:
            return self.mirror_map.choose(spread @ self.basis.T.to(spread))
        actions = self.mirror_map
        return actions.choose(spread / (actions.radii / actions.potential_scale).to(spread))

    def mismatch(self, features: Tensor, target: Choice) -> Residual:
        """The distance to `target` after the mirror layer, where a saturated Z no longer matters.

        Each point contributes one coordinate, so the fit costs the same in any dimension.
        """
        mine = slice(len(parallel.shard(torch.arange(min(self.rows, parallel.count(features))))))
        features, target = features[mine], target.rows(mine)
        column = torch.randint(self.mlp.shapes[-1][0], (parallel.count(features), 1))
        column = parallel.shard(column).to(features.device)
        if self.one_logit_each:
            # A softmax that is sure of the wrong action has no gradient left, so fit Z itself.
            dual = (target.primal + 1e-4).log()
            wanted = dual - dual.mean(1, keepdim=True)
            return lambda: (self(features).dual - wanted).gather(1, column)[:, 0] / LOG_REACH

        def residual() -> Tensor:
            actions, primal = self.mirror_map, self(features).primal
            difference, radii = (primal - target.primal).to(features), actions.radii.to(primal)
            if not actions.bounded:  # a distance from a bound runs over decades, which count alike
                rooms = [actions.room(one) for one in (primal, target.primal)]
                own, wanted = (room.nan_to_num(1, 1, 1).abs() / radii + 1e-4 for room in rooms)
                ratio = (own / wanted).log() * radii
                difference = torch.where(rooms[0].isinf(), difference, ratio.to(features))
            if self.basis is None:
                return (difference / radii.to(features)).gather(1, column)[:, 0]
            return (difference @ self.basis.to(features)).gather(1, column)[:, 0]

        return residual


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
