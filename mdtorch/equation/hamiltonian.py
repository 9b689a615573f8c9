"""A Hamiltonian at a batch of points, as a function of the action: all that a mirror step sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Choice
from mdtorch.support import RowFunction, dot, loops, value_and_gradient


@dataclass(frozen=True)
class Hamiltonian:
    """H(a) = rate(a) + τ D_ψ(a, u⁰). For finite actions `rate` is a table (n, count), since H is
    then linear in the probabilities. `curvature` is a guess at the diagonal of its Hessian.
    """

    actions: ActionSet
    rate: RowFunction | Tensor
    curvature: Tensor
    tau: float
    reference: Choice
    admit: Callable[[Choice], Choice] = lambda choice: choice
    multistart: "Multistart | None" = None  # where H may have kinks or several minima
    running_cost: RowFunction | None = None  # f alone, where H is ill-conditioned
    special_actions: Sequence[Sequence[float]] = ()  # as in `Traits`

    def __call__(self, choice: Choice) -> Tensor:
        if isinstance(self.rate, Tensor):
            return dot(self.rate, choice.primal) + self.penalty(choice)
        return self.rate(choice.primal) + self.penalty(choice)

    def gradient(self, choice: Choice) -> Tensor:
        """∇ₐH. The penalty's part is τ(Z − Z⁰), which stays exact when the action saturates."""
        return self.linearise(choice.primal)[1] + self.tau * (choice.dual - self.reference.dual)

    def linearise(self, primal: Tensor) -> tuple[Tensor, Tensor]:
        """The rate and its gradient."""
        if isinstance(self.rate, Tensor):
            return dot(self.rate, primal), self.rate
        rate, gradient = value_and_gradient(self.rate, primal)
        if loops.settled("tip", 1, ~gradient.isnan()):
            return rate, gradient
        # At the tip of a cost such as √(a·a) autograd gives NaN, so look just beside it.
        beside = value_and_gradient(self.rate, primal + 1e-6 * self.actions.radii.to(primal))[1]
        loops.settled("tip", 2, ~beside.isnan())  # so that an export keeps this second look
        return rate, torch.where(gradient.isnan(), beside, gradient)

    def penalty(self, choice: Choice) -> Tensor | float:
        return self.tau * self.actions.bregman(choice, self.reference) if self.tau else 0.0

    def at_starts(self) -> Tensor:
        """H (n, count) at the multistart's points, up to a constant in each row."""
        assert self.multistart is not None
        starts, table = self.multistart.starts, without_poles(self.multistart.table())
        if not self.tau:
            return table
        potential = self.actions.potential_of(starts).to(table)
        return table + self.tau * (potential - self.reference.dual @ starts.primal.to(table).T)


@dataclass(frozen=True)
class Multistart:
    """The means to look at H away from the action in hand."""

    starts: Choice
    table: Callable[[], Tensor]  # the rate at each of them
    doubled: Callable[[], Hamiltonian]  # on two copies of the points, to descend twice at once


def without_poles(heights: Tensor) -> Tensor:
    """∞ for NaN and −∞. At its bound a cost such as 1/c takes the sign of a zero, by chance."""
    return torch.where(heights > -torch.inf, heights, torch.inf)


def starting_points(actions: ActionSet) -> Choice:
    """Evenly spread points, some on the edge. Zero is one, as costs have their kinks there."""
    count, (low, high) = 32 * 2 ** min(actions.size - 1, 3), actions.typical_box()
    sobol = torch.quasirandom.SobolEngine(actions.size).draw(count, dtype=torch.float64)
    spread = low + (high - low) * (sobol * (count + 1) / (count - 1) - 1 / (count - 1))
    if actions.size > 1:  # or no point would leave just one of the controls off
        spread = spread * (spread.abs() > 0.15 * actions.radii)
    firm = (1e7 * actions.potential_scale / actions.radii.square()).expand_as(spread)
    points = actions.resolve(firm * spread, firm)
    zero = torch.zeros_like(spread[:1])
    if not actions.contains(zero):
        return points
    return Choice(actions.lift(zero).dual, zero).join(points)
