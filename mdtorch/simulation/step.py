"""The record of one step of some paths."""

from typing import NamedTuple

from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import LinearEquation


class Step(NamedTuple):
    """One step of the paths numbered in `rows`, which are those that still run.

    A path's `weight` is its chance of having survived so far, times the discount factor. The fields
    that are called weighted have it as a factor.
    """

    rows: Tensor
    t: Tensor
    dt: Tensor
    weight: Tensor
    duration: Tensor  # the weighted time spent in the step, by which to multiply a rate

    # The step begins with a decision, which may stop the path or move it from `origin` to `x`.
    origin: Tensor
    x: Tensor
    fee: Tensor  # its weighted cost
    halts: Tensor  # whether it ends the path, so that the step has no length

    # Then the path diffuses, and a reflecting boundary may turn it back at `contact`.
    choice: Choice
    linear: LinearEquation  # the local part of the policy's equation at (t, x)
    shock: Tensor  # σ dW
    reflection: Tensor
    contact: Tensor
    reflection_cost: Tensor  # weighted, at a side that pushes guard

    # Some of its weight ends, at an exit or at the horizon.
    end_weight: Tensor
    end_time: Tensor
    end_state: Tensor
    end_cost: Tensor

    # The rest may jump.
    jump_cost: Tensor  # weighted
    ends_at_once: Tensor  # by a jump or by the decision; `end_state` is then where that left it
    jump_count: Tensor  # the expected number of the most frequent kind of jump

    # The weighted running cost that the trapezoid rule misses, if the next step begins with a move.
    cost_before_a_move: Tensor | float = 0.0

    # The step of a date has no length. This is the weight of the paths that came from before it.
    arriving_weight: Tensor | None = None
    # Whether it is the last, which has no length. A short step's dt can round to zero too.
    closing: bool = False

    @property
    def is_on_a_date(self) -> bool:
        return self.arriving_weight is not None

    @property
    def is_eventful(self) -> bool:
        """Whether anything happens in it but diffusion and random jumps."""
        sudden = self.halts | self.moved | self.reflection.any(1) | (self.end_weight > 0)
        return self.is_on_a_date or bool(sudden.any())

    @property
    def moved(self) -> Tensor:
        """Whether it began with an impulse or a push."""
        return (self.origin != self.x).any(1)

    @property
    def cost(self) -> Tensor:
        """All that the step costs, weighted."""
        return self.duration * self.linear.source + self.end_weight * self.end_cost + self.lumps

    @property
    def lumps(self) -> Tensor:
        """The weighted costs that are neither a rate nor due at an end."""
        return self.jump_cost + self.cost_before_a_move + self.fee + self.reflection_cost

    @property
    def unfinished(self) -> Tensor:
        """The weight of paths that are still running when the times run out."""
        return (self.weight - self.end_weight) * (self.closing & ~self.halts)
