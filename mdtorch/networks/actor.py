"""The network for the dual variable Z."""

import torch
from torch import Tensor, nn

from mdtorch.actions import ActionSet, Choice, Finite
from mdtorch.networks.action_basis import ActionBasis
from mdtorch.networks.mlp import MLP
from mdtorch.optimisers import Residual
from mdtorch.support import parallel

LOG_REACH = 7.0  # Z runs over decades, up to sinh(7) = 548 inverse radii.
# A probability, or a distance from a bound in radii, below which the fit does not tell it from 0.
NEGLIGIBLE = 1e-4
ALL_POINTS = 10**9


class Actor(nn.Module):
    """Maps features of (t, x) to Z, with the action set's mirror map as the output layer.

    For many finite actions Z is a combination of a few smooth functions of the action's point.
    It learns from the first so many `points` of a batch.
    """

    basis: Tensor | None

    def __init__(
        self, actions: ActionSet, features: int, width: int, depth: int, points: int = ALL_POINTS
    ) -> None:
        super().__init__()
        self.mirror_map = actions
        self.points = points
        basis = ActionBasis(actions, degree=2).table if isinstance(actions, Finite) else None
        self.register_buffer("basis", basis, persistent=False)
        self.outputs = actions.size if basis is None else basis.shape[1]
        self.has_a_logit_each = basis is not None and self.outputs == actions.size
        self.mlp = MLP(features, width, depth, self.outputs)

    def forward(self, features: Tensor) -> Choice:
        """The choice at each row of features."""
        actions = self.mirror_map
        output = self.mlp(features)
        if self.has_a_logit_each:
            return actions.choose(LOG_REACH * output)
        spread = (LOG_REACH * (output / LOG_REACH).tanh()).sinh()
        if self.basis is not None:
            return actions.choose(spread @ self.basis.T.to(spread))
        return actions.choose(spread / (actions.radii / actions.potential_scale).to(spread))

    def mismatch(self, features: Tensor, target: Choice) -> Residual:
        """Its distance from `target`, as a function of its weights.

        Each point contributes one coordinate, so the fit costs the same in any dimension.
        """
        wanted = min(self.points, parallel.count(features))
        own_share = slice(len(parallel.shard(torch.arange(wanted))))
        features = features[own_share]
        target = target.rows(own_share)
        column = torch.randint(self.outputs, (parallel.count(features), 1))
        column = parallel.shard(column).to(features.device)

        def residual() -> Tensor:
            choice = self(features)
            if self.has_a_logit_each:
                return _logit_misses(choice, target).gather(1, column)[:, 0] / LOG_REACH
            return self._action_misses(choice, target, features).gather(1, column)[:, 0]

        return residual

    def _action_misses(self, choice: Choice, target: Choice, like: Tensor) -> Tensor:
        """The misses after the mirror map, where the size of a saturated Z no longer matters."""
        actions = self.mirror_map
        radii = actions.radii.to(choice.primal)
        misses = (choice.primal - target.primal).to(like)
        if not actions.bounded:  # A distance from a bound runs over decades, which count alike.
            rooms = [actions.room(one.primal) for one in (choice, target)]
            own, wanted = (room.nan_to_num(1, 1, 1).abs() / radii + NEGLIGIBLE for room in rooms)
            in_logarithms = (own / wanted).log() * radii
            misses = torch.where(rooms[0].isinf(), misses, in_logarithms.to(like))
        return misses / radii.to(like) if self.basis is None else misses @ self.basis.to(like)


def _logit_misses(choice: Choice, target: Choice) -> Tensor:
    """The misses in Z itself, since a softmax that is sure of the wrong action has no gradient."""
    logits = (target.primal + NEGLIGIBLE).log()
    return choice.dual - (logits - logits.mean(1, keepdim=True))
