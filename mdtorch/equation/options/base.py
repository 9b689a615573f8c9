"""The rule for when to act, and what every option is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.domains.chart import Chart
from mdtorch.equation.linear import Transitions
from mdtorch.equation.value import ValueModel
from mdtorch.problem import Problem
from mdtorch.support import ValueFunction

NEVER = -1e30  # The advantage of an option that is not to be taken. Exports cannot carry −∞.
ROUNDING = 1e-6  # In radii of the chart's box, by which a target may lie beyond it.


def advantage(residual: Tensor, gap: Tensor, rate: Tensor | float) -> Tensor:
    """residual − κ · gap. One acts where this is positive, and waits elsewhere.

    The Bellman residual is what waiting costs beyond V in a unit of time, and the gap is what
    acting costs beyond V. For the true V one is zero and the other is not negative, so every
    `rate` κ > 0 gives the same answer. For an approximate V, κ weighs the errors of the two.
    """
    return residual - rate * gap


class Waiting(NamedTuple):
    """What comes of not acting at n points, according to some V and its policy."""

    t: Tensor
    x: Tensor
    choice: Choice
    value: Tensor
    gradient: Tensor
    residual: Tensor
    size: Tensor  # of the terms that make up the residual
    is_ending: Tensor  # The path is at the horizon or on an exit, so it cannot wait.
    # The residual of another V at some (t, x, choice). The last argument is V after a jump.
    residual_of: Callable[[ValueModel, Tensor, Tensor, Choice, ValueModel], Tensor]


@dataclass(frozen=True)
class Option(ABC):
    """Some ways to act that are of one kind. Tables of gaps have a column for each way.

    None leads out of the `chart`'s box, beyond which V is not known.
    """

    problem: Problem
    chart: Chart

    ends_the_path = False
    sign = 1.0  # It is −1 for an adversary's, who acts to raise the cost.

    @abstractmethod
    def __len__(self) -> int:
        """The number of its ways."""

    @abstractmethod
    def advantages(self, waiting: Waiting, v: ValueModel, rate: float) -> Tensor:
        """The `advantage` (n, ways) of each, as a policy should judge it from an approximate V."""

    def best_of(self, first: Tensor, second: Tensor) -> Tensor:
        """The one of two costs that its player prefers."""
        return first.minimum(second) if self.sign > 0 else first.maximum(second)

    def reaches(self, x: Tensor, targets: Tensor) -> Tensor:
        """Whether targets (k, n, d) are in the chart's box, or no further from it than x is."""
        after = self.chart.to_unit(targets.flatten(0, 1)).view(targets.shape).abs()
        before = self.chart.to_unit(x).abs()
        return (after <= before.clamp(min=1) + ROUNDING).all(2)

    def _only_open(self, moves: Transitions, x: Tensor) -> Transitions:
        """The same moves, at a rate of 0 if they lead too far, lead nowhere or have no price."""
        is_within = self.reaches(x, moves.targets) | moves.ends
        leads_somewhere = (moves.targets != x).any(2)
        return moves.scaled(is_within & leads_somewhere & moves.costs.isfinite())


class Instant(Option):
    """An option that is one transition: its gap is cost + V(target) − V."""

    @abstractmethod
    def transitions(self, t: Tensor, x: Tensor, value: ValueFunction) -> Transitions:
        """Each way as it is best taken under this V, at a rate of 1 where it is open and else 0."""
