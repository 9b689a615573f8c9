"""What each player of a game could gain against the other's policy.

The controller's cost is then no bound on the game's value, since a weak adversary flatters it. The
sum of the two gains is the duality gap, which bounds what either loses against a best reply.
"""

from abc import ABC, abstractmethod
from functools import partial

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.actions.pair import ADVERSARY, CONTROLLER, Pair
from mdtorch.equation import Hamiltonian, minimise
from mdtorch.equation.game import Saddle
from mdtorch.equation.mirror_step import EXACT_STEP
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.improvement import Improvement, widest_minimum


def improvements_of(defect: Defect) -> tuple[Improvement | None, Improvement | None]:
    """The means to improve the controller's action and the adversary's, or None for no action."""
    problem = defect.problem
    if not problem.adversary_acts:
        return Improvement(defect) if problem.action_names else None, None
    own = ControllersImprovement(defect) if problem.action_names else None
    return own, AdversarysImprovement(defect)


class PlayersImprovement(Improvement, ABC):
    """Only one `player` deviates. Choices are still those of both."""

    player: int

    @property
    def pair(self) -> Pair:
        assert isinstance(self.problem.actions, Pair)
        return self.problem.actions

    def greedy(self, t: Tensor, x: Tensor) -> Choice:
        """The saddle of V's own H."""
        return super()._greedy_for(t, x, self.solution._gradient_at(t, x))

    def search_widely(self, t: Tensor, x: Tensor, gradient: Tensor) -> tuple[Choice, Tensor]:
        saddle = self._saddle(t, x, gradient)
        greedy = self.pair.choice_of(self.player, self._greedy_for(t, x, gradient))

        def bounded(own: Choice) -> Choice:
            return self.pair.choice_of(self.player, self._of_both(t, x, own))

        actions = self.pair.players[self.player]
        best, saving = widest_minimum(actions, partial(self._own, saddle), greedy, bounded)
        return self._of_both(t, x, best), saving

    def _greedy_for(self, t: Tensor, x: Tensor, gradient: Tensor) -> Choice:
        best = minimise(self._own(self._saddle(t, x, gradient)), len(x), length=EXACT_STEP)
        return self._of_both(t, x, best)

    def _deviation(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        parts = list(self.pair.split(self.solution.choice_at(t, x).primal.to(a)))
        parts[self.player] = self.pair.split(a)[self.player]
        return torch.cat(parts, 1)

    def _saddle(self, t: Tensor, x: Tensor, gradient: Tensor | None = None) -> Saddle:
        """That for any ∇V, or for V's own."""
        v = self.equation.derivatives(self.solution, t, x, gradient)
        assert self.equation.game is not None
        return Saddle(self.equation.game, t, x, v)

    @abstractmethod
    def _own(self, saddle: Saddle, starts: Choice | None = None) -> Hamiltonian:
        """The H that the player minimises."""

    @abstractmethod
    def _of_both(self, t: Tensor, x: Tensor, own: Choice) -> Choice:
        """The choice of both, if the player makes its `own` and the other plays on as it does."""


class ControllersImprovement(PlayersImprovement):
    """The adversary sees each new action, and replies to it by V."""

    player = CONTROLLER

    def excess(self, t: Tensor, x: Tensor, gradient: Tensor, own: Choice, over: Choice) -> Tensor:
        replied = self._saddle(t, x, gradient).replied(own)
        return super().excess(t, x, gradient, replied, over)

    def _own(self, saddle: Saddle, starts: Choice | None = None) -> Hamiltonian:
        return saddle.of_the_controller(starts)

    def _of_both(self, t: Tensor, x: Tensor, own: Choice) -> Choice:
        return self._bounded(t, x, self._saddle(t, x).with_reply(own))


class AdversarysImprovement(PlayersImprovement):
    """The controller keeps to its policy."""

    player = ADVERSARY
    sign = -1.0

    def excess(self, t: Tensor, x: Tensor, gradient: Tensor, own: Choice, over: Choice) -> Tensor:
        """By how much H rises with the best reply, or with the w of `over` if that is more."""
        hamiltonian = self.hamiltonian(t, x, gradient)
        replied = self._saddle(t, x, gradient).replied(own)
        highest = hamiltonian(replied).maximum(hamiltonian(self.pair.swapped(own, over)))
        return highest - hamiltonian(own)

    def _own(self, saddle: Saddle, starts: Choice | None = None) -> Hamiltonian:
        a, _ = self.pair.split(self.solution.choice_at(saddle.t, saddle.x).primal)
        return saddle.of_the_adversary(a, starts)

    def _of_both(self, t: Tensor, x: Tensor, own: Choice) -> Choice:
        held = self.pair.choice_of(CONTROLLER, self.solution.choice_at(t, x))
        return self._bounded(t, x, self.pair.together(held.to(own.primal), own))
