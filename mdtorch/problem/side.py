"""One player's side of a game, as a problem without an adversary."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.actions.pair import CONTROLLER, Pair
from mdtorch.problem.controls import GameControls
from mdtorch.problem.definition import Problem
from mdtorch.problem.jumps import CheckedJump
from mdtorch.problem.task import Truncation


class Side(Problem):
    """The problem of one `player`, while the other keeps to its part of the action `both`.

    The adversary minimises too, so its costs have the opposite `sign`.
    """

    def __init__(self, whole: Problem, player: int, both: Tensor) -> None:
        assert isinstance(whole.actions, Pair) and isinstance(whole.controls, GameControls)
        vars(self).update(vars(whole))
        self.whole = whole
        self.pair = whole.actions
        self.player = player
        self.sign = 1.0 if player == CONTROLLER else -1.0
        self.both = both
        self.other = self.pair.split(both)[1 - player]
        self.actions = self.pair.players[player]
        self.controls = whole.controls.players[player]
        self.tau = whole.tau * (player == CONTROLLER)
        self.recursive = False  # Its running cost is the one at a typical V.
        self.drift = self._held(whole.drift)
        self.running_cost = lambda *at: self.sign * self._held(whole.running_cost)(*at)
        self.terminal_cost = lambda x: self.sign * whole.terminal_cost(x)
        self.jumps = list(map(self._held_jump, whole.jumps))
        if callable(whole.discount):
            self.discount = self._held(whole.discount)
        # A stage keeps these two on itself, where they would hide the methods below.
        vars(self).pop("sigma", None)
        vars(self).pop("reference", None)

    def around(self, stored: Sequence[Any] | None) -> "Side":
        """The same side, once the whole game is truncated to these states and its own actions."""
        if stored is None:
            return self
        box = Truncation(*stored)
        others = self.pair.players[1 - self.player].typical_box()
        low, high = (
            self.joined(own[None], other[None])[0]
            for own, other in zip((box.action_low, box.action_high), others, strict=True)
        )
        whole = self.whole.around(box._replace(action_low=low, action_high=high))
        return Side(whole, self.player, self.both)

    def sigma(self, t: Tensor, x: Tensor, a: Tensor | None = None) -> Tensor:
        return self.whole.sigma(t, x) if a is None else self._held(self.whole.sigma)(t, x, a)

    def reference(self, t: Tensor, x: Tensor) -> Choice:
        return self.pair.choice_of(self.player, self.whole.reference(t, x))

    def joined(self, own: Tensor, other: Tensor) -> Tensor:
        """The action of both players."""
        return torch.cat([own, other] if self.player == CONTROLLER else [other, own], 1)

    def _held(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def held(t: Tensor, x: Tensor, a: Tensor, *rest: Tensor) -> Tensor:
            return function(t, x, self.joined(a, self.other.to(a).expand(a.shape[0], -1)), *rest)

        return held

    def _held_jump(self, jump: CheckedJump) -> CheckedJump:
        held = copy.copy(jump)
        for name in ("rate", "to", "cost", "depth"):
            setattr(held, name, self._held(getattr(jump, name)))
        return held
