"""The network for the dual variable Z."""

import torch
from torch import Tensor, nn

from mdtorch.actions import ActionSet, Finite
from mdtorch.actions.base import Choice
from mdtorch.neural import parallel
from mdtorch.neural.basis import ActionBasis
from mdtorch.neural.fitting import Residual
from mdtorch.neural.mlp import MLP

LOG_REACH = 7.0  # Z runs over decades, up to sinh(7) = 548 inverse radii


class Actor(nn.Module):
    """Maps features of (t, x) to Z, with the action set's mirror map as the output layer.

    For finite actions Z is a combination of a few smooth functions of the action's point.
    """

    basis: Tensor | None

    def __init__(self, actions: ActionSet, features: int, width: int, depth: int) -> None:
        super().__init__()
        self.mirror_map = actions
        basis = ActionBasis(actions, degree=2).table if isinstance(actions, Finite) else None
        self.register_buffer("basis", basis, persistent=False)
        self.mlp = MLP(features, width, depth, actions.size if basis is None else basis.shape[1])

    def forward(self, features: Tensor) -> Choice:
        output = self.mlp(features)
        spread = (LOG_REACH * (output / LOG_REACH).tanh()).sinh()
        if self.basis is not None:
            return self.mirror_map.choose(spread @ self.basis.T.to(spread))
        return self.mirror_map.choose(spread / self.mirror_map.radii.to(spread))

    def mismatch(self, features: Tensor, target: Choice) -> Residual:
        """The distance to `target` after the mirror layer, where a saturated Z no longer matters.

        Each point contributes one coordinate, so the fit costs the same in any dimension.
        """
        wanted = self._coordinates(target.primal)
        column = parallel.shard(torch.randint(wanted.shape[1], (parallel.count(wanted), 1)))
        column = column.to(wanted.device)
        return lambda: (
            (self._coordinates(self(features).primal) - wanted).gather(1, column)[:, 0].to(features)
        )

    def _coordinates(self, primal: Tensor) -> Tensor:
        if self.basis is not None:
            return primal @ self.basis.to(primal)
        return primal / self.mirror_map.radii.to(primal)
