"""The Isaacs Hamiltonian of a game: min over a of max over w of H(a, w).

Simultaneous steps on a saddle can circle. So the inner player is solved first, as by Hoffman and
Karp (1966). The controller takes its mirror step on max over w of H, whose gradient is ∇ₐH at the
best reply (Danskin, 1966). The adversary then replies, by a long mirror step in its own set.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.actions.pair import ADVERSARY, CONTROLLER, Pair
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.heights import sum_at
from mdtorch.equation.linear import LinearEquation
from mdtorch.equation.mirror_step import minimise
from mdtorch.equation.player import Player
from mdtorch.equation.terms import Play, Term, Trials
from mdtorch.equation.traits import ActionTraits, Traits
from mdtorch.equation.value import Derivatives
from mdtorch.problem import Problem
from mdtorch.problem.side import Side

OtherAction = Callable[[Trials], Tensor]  # The other player's, for each trial action.


@dataclass(frozen=True)
class SeenFromOneSide(Term):
    """Some of a game's terms, as a function of one player's action and in that player's sign."""

    problem: Side
    terms: Sequence[Term]
    other_action: OtherAction

    def contribute(self, play: Play) -> LinearEquation:
        raise TypeError("a policy's equation needs the actions of both players")

    def in_hamiltonian(self, trials: Trials) -> Tensor:
        both = replace(trials, a=self.problem.joined(trials.a, self.other_action(trials)))
        return self.problem.sign * sum_at(self.terms, both)


def as_held(trials: Trials) -> Tensor:
    """The other player's action, where that is the same for all the trials at a point."""
    assert trials.other is not None
    return trials.other


def best_reply_by(adversary: Player) -> OtherAction:
    """The function that gives the adversary's best reply to each trial action."""

    @torch.no_grad()
    def reply(trials: Trials) -> Tensor:
        v = trials.v_by_row._replace(other=trials.a.detach())
        best = minimise(adversary.hamiltonian(trials.t, trials.x, v), trials.x.shape[0])
        return adversary.problem.actions.action(best.primal).to(trials.x)

    return reply


def player_of(
    side: Side, terms: Sequence[Term], other: OtherAction, traits: ActionTraits, rate: float
) -> Player:
    """One side of a game that has these `terms`, and whose state constraints have this `rate`.

    The terms are joined, so that one reply serves them all. A utility's cost is kept apart.
    """
    groups = (terms[:1], terms[1:]) if traits.ill_conditioned else (terms,)
    return Player(side, [SeenFromOneSide(side, group, other) for group in groups], traits, rate)


class Game:
    """The `controller` and the `adversary` of a problem."""

    def __init__(self, problem: Problem, terms: Sequence[Term], traits: Traits) -> None:
        assert traits.game is not None and isinstance(problem.actions, Pair)
        self.pair = problem.actions
        own_traits, opposed_traits, self.is_separable = traits.game
        own, opposed = (
            Side(problem, player, traits.typical_action[None]) for player in (CONTROLLER, ADVERSARY)
        )
        rate = traits.approach_rate
        self.adversary = player_of(opposed, terms, as_held, opposed_traits, rate)
        # Where H is a function of a plus one of w, any w gives the controller the same minimum.
        other = _typical_w(own) if self.is_separable else best_reply_by(self.adversary)
        self.controller = player_of(own, terms, other, own_traits, rate)


@dataclass(frozen=True)
class Saddle:
    """A game's H at some points, as each player sees it."""

    game: Game
    t: Tensor
    x: Tensor
    v: Derivatives

    def of_the_controller(self, starts: Choice | None = None) -> Hamiltonian:
        """max over w of H as a function of a, up to a constant at each point."""
        return self.game.controller.hamiltonian(self.t, self.x, self.v, starts)

    def of_the_adversary(self, a: Tensor, starts: Choice | None = None) -> Hamiltonian:
        """−H as a function of w, against the physical action `a`."""
        v = self.v._replace(other=a.to(self.x))
        return self.game.adversary.hamiltonian(self.t, self.x, v, starts)

    def reply_to(self, a: Tensor) -> Choice:
        """The adversary's best choice against a physical action."""
        return minimise(self.of_the_adversary(a), self.x.shape[0])

    def with_reply(self, own: Choice) -> Choice:
        """The choice of both players, given the controller's."""
        pair = self.game.pair
        a = pair.players[CONTROLLER].action(own.primal)
        return pair.together(own, self.reply_to(a).to(own.primal))

    def replied(self, both: Choice) -> Choice:
        """The same choice of both players, but with the adversary's best reply."""
        return self.with_reply(self.game.pair.choice_of(CONTROLLER, both))

    def with_replies(self, tried: Tensor) -> Tensor:
        """Some physical actions (n, k, p) at each point, each followed by the best reply to it."""
        some = tried[:, :1] if self.game.is_separable else tried
        count = some.shape[1]
        trials = Trials(*Trials.repeated(self.t, self.x, count), some.flatten(0, 1), self.v, count)
        replies = best_reply_by(self.game.adversary)(trials).unflatten(0, (-1, count))
        return torch.cat([tried, replies.expand(-1, tried.shape[1], -1)], 2)

    def step(self, rule: Callable[..., Choice], *choices: Choice) -> Choice:
        """The choice of both, once the controller has stepped and the adversary has replied.

        The `rule` takes the controller's H, and its part of each of the `choices`.
        """
        hamiltonian = self.of_the_controller()
        own = (self.game.pair.choice_of(CONTROLLER, choice) for choice in choices)
        return self.with_reply(hamiltonian.admit(rule(hamiltonian, *own)))


def _typical_w(side: Side) -> OtherAction:
    return lambda trials: side.other.to(trials.a).expand(trials.a.shape[0], -1)
