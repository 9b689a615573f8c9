"""The network for the dual variable Z."""

import torch
from torch import Tensor, nn

from mdtorch.actions import ActionSet, Choice, Finite
from mdtorch.solvers.neural import parallel
from mdtorch.solvers.neural.basis import ActionBasis
from mdtorch.solvers.neural.fitting import Residual
from mdtorch.solvers.neural.mlp import MLP

LOG_REACH = 7.0  # Z runs over decades, up to sinh(7) = 548 inverse radii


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
            difference = (self(features).primal - target.primal).to(features)
            if self.basis is None:
                return (difference / self.mirror_map.radii.to(features)).gather(1, column)[:, 0]
            return (difference @ self.basis.to(features)).gather(1, column)[:, 0]

        return residual
