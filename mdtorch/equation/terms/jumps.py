"""The jump term, by quadrature over the sizes.

An action may move a jump's rate and its cost. If it also moves the target, the jump is *steered*.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from mdtorch.equation.linear import LinearEquation, Transitions
from mdtorch.equation.terms.base import Term
from mdtorch.equation.terms.play import Play, Quadrature, Rule, Trials
from mdtorch.equation.value import Derivatives
from mdtorch.problem import Problem
from mdtorch.problem.jumps import CheckedJump
from mdtorch.problem.landing import land
from mdtorch.support import ValueFunction

# V is discontinuous in the size where that crosses an exit, which takes more nodes.
EXIT_NODES = 32
# The search of H sums over a steered jump's sizes at every trial action, so it gets fewer.
STEERING_NODES = 5
STEERING_EXIT_NODES = 12


class Jumps(Term):
    """Σ intensity · E[cost + V(target) − V], over the problem's jumps."""

    is_local = False

    def contribute(self, play: Play) -> LinearEquation:
        parts = []
        for action, probability in play.alternatives():
            part = self._transitions((play.t, play.x, action), play.quadrature)
            parts.append(part if probability is None else part.scaled(probability))
        return LinearEquation(transitions=Transitions.join(parts))

    def in_hamiltonian(self, trials: Trials) -> Tensor | None:
        """Without V, only the costs that the action moves are counted."""
        if not self.problem.controls_jumps:
            return None
        total = torch.zeros_like(trials.t)
        for number, jump in enumerate(self._unsteered):
            intensity = jump.rate(*trials.rows)
            total = total + intensity * self._unsteered_change(number, jump, trials)
        if trials.v.function is None or trials.value is None:
            return total
        nodes = STEERING_EXIT_NODES if self.problem.domain.absorbs else STEERING_NODES
        for jump in self._steered:
            outcomes = self.outcomes(jump, trials.rows, Quadrature("fixed", nodes))
            intensity = jump.rate(*trials.rows)
            change = outcomes.applied_to(trials.v.function, trials.t, trials.x, trials.value)
            total = total + intensity * change
        return total

    @property
    def needs_value(self) -> bool:
        return self.problem.controls_jumps

    @torch.no_grad()
    def with_values_elsewhere(
        self, v: Derivatives, t: Tensor, x: Tensor, value: ValueFunction, rule: Rule
    ) -> Derivatives:
        """`v` with its `jump_gains`, which are found once for all the trial actions.

        They have the shape (n, unsteered jumps, 2). The first number is the mean of
        cost + V(target) − V, without any cost that the action moves. The second is the chance
        that the jump is not blocked by a constraint.
        """
        if not self.problem.controls_jumps or v.value is None:
            return v
        at = t, x, self.problem.reference_action(t, x)
        gains = [x[:, :0, None].expand(-1, 0, 2)]
        for jump in self._unsteered:
            outcomes = self.outcomes(jump, at, Quadrature(rule))
            chance = outcomes.rates.sum(0)
            gain = outcomes.applied_to(value, t, x, v.value) - self._own_cost(jump, at, chance)
            gains.append(torch.stack([gain, chance], 1)[:, None])
        return v._replace(jump_gains=torch.cat(gains, 1), function=value)

    @property
    def _steered(self) -> list[CheckedJump]:
        return [jump for jump in self.problem.jumps if jump.steered]

    @property
    def _unsteered(self) -> list[CheckedJump]:
        """The other jumps that the action has a say in."""
        return [jump for jump in self.problem.jumps if jump.controlled and not jump.steered]

    def _unsteered_change(self, number: int, jump: CheckedJump, trials: Trials) -> Tensor | float:
        """E[cost + V(target) − V] at each trial action."""
        if trials.jump_gains is None:
            return self._own_cost(jump, trials.rows, chance=1.0)
        gain, chance = trials.jump_gains[:, number].unbind(1)
        return gain + self._own_cost(jump, trials.rows, chance)

    def _own_cost(
        self, jump: CheckedJump, at: Sequence[Tensor], chance: Tensor | float
    ) -> Tensor | float:
        """The mean cost that the action may move, which is that of a jump with no size."""
        if jump.size:
            return 0.0
        t, x, a = at
        return chance * jump.cost(t, x, a, t) / self.problem.unit

    def _transitions(self, at: Sequence[Tensor], quadrature: Quadrature) -> Transitions:
        """The outcomes of all the jumps at some (t, x, a), each at its own rate."""
        if self.problem.domain.absorbs:
            quadrature = quadrature._replace(nodes=max(quadrature.nodes, EXIT_NODES))
        outcomes = [self.outcomes(jump, at, quadrature) for jump in self.problem.jumps]
        intensities = [jump.rate(*at).clamp(min=0) for jump in self.problem.jumps]
        return Transitions.join(list(map(Transitions.scaled, outcomes, intensities)))

    def outcomes(
        self, jump: CheckedJump, at: Sequence[Tensor], quadrature: Quadrature
    ) -> Transitions:
        """One transition for each node of a jump's size, at the node's weight."""
        t, x, a = at
        sizes, weights = self._nodes(jump, at, quadrature)
        count = sizes.shape[1]
        z = sizes.transpose(0, 1).expand(-1, x.shape[0], *sizes.shape[2:]).flatten(0, 1)
        t = t.repeat(count)
        x = x.repeat(count, 1)
        a = a.repeat(count, 1)
        moves = landed(self.problem, t, x, jump.to(t, x, a, z), jump.cost(t, x, a, z), count)
        return moves.scaled(weights.T)

    def _nodes(
        self, jump: CheckedJump, at: Sequence[Tensor], quadrature: Quadrature
    ) -> tuple[Tensor, Tensor]:
        """Sizes (n or 1, nodes, ...) and their weights (n or 1, nodes)."""
        x = at[1]
        if not jump.size:
            return x.new_zeros(1, 1), x.new_ones(1, 1)
        rows = x.shape[0] if quadrature.rule == "own" else 1
        is_drawn = quadrature.rule != "fixed"
        depth_after = partial(jump.depth, *at) if self.problem.domain.absorbs else None
        sizes, weights = jump.size.rule(rows, quadrature.nodes, is_drawn, depth_after)
        return sizes.to(x), weights.to(x)


def landed(
    problem: Problem, t: Tensor, x: Tensor, to: Tensor, costs: Tensor, count: int
) -> Transitions:
    """Moves as transitions at a rate of 1, or of 0 where a constraint blocks them.

    The arguments stack `count` copies of the states, and the costs are in the user's unit.
    """
    after, happens, exits = land(problem, x, to)
    costs = costs / problem.unit
    if problem.domain.absorbs:
        costs = costs + torch.where(exits, problem.exit_cost(t, after), 0)
    return Transitions(
        rates=happens.view(count, -1).to(x),
        targets=after.view(count, -1, x.shape[1]),
        costs=costs.view(count, -1),
        ends=exits.view(count, -1),
    )
