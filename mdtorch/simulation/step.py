"""The record of one step of some paths."""

from typing import NamedTuple

from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Coefficients


class Step(NamedTuple):
    """Of the paths numbered in `rows`, which are those that still run.

    `weight` is the chance of having survived so far, times the discount factor. The fields that
    are called weighted have it as a factor.
    """

    rows: Tensor
    t: Tensor
    dt: Tensor
    weight: Tensor
    duration: Tensor  # the weighted time spent in the step, by which to multiply a rate

    # It begins with any intervention.
    origin: Tensor
    x: Tensor
    fee: Tensor  # weighted
    halts: Tensor  # whether that ends the path, so that its step has no length

    # Then it diffuses, and a reflecting boundary may give it a `push`, at `contact`.
    choice: Choice
    under: Coefficients
    shock: Tensor
    push: Tensor
    contact: Tensor
    push_cost: Tensor  # weighted, at a side that pushes guard

    # Some of its weight ends at an exit or at the horizon.
    stopping: Tensor
    stop_time: Tensor
    stop_state: Tensor
    stop_cost: Tensor

    # The rest may jump.
    lump: Tensor  # weighted
    escapes: Tensor  # whether a jump ends the path, at `stop_state`
    intensity: Tensor

    closing: bool = False  # a zero dt does not tell, for short steps can round to that too

    @property
    def moved(self) -> Tensor:
        """Whether it began with an impulse or a push."""
        return (self.origin != self.x).any(1)

    @property
    def cost(self) -> Tensor:
        return self.duration * self.under.cost + self.stopping * self.stop_cost + self.lumps

    @property
    def lumps(self) -> Tensor:
        return self.lump + self.fee + self.push_cost

    @property
    def unfinished(self) -> Tensor:
        """The weight of paths that are still running when the times run out."""
        return (self.weight - self.stopping) * (self.closing & ~self.halts)
