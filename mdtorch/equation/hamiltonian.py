"""A Hamiltonian at a batch of points, as a function of the action: all that a mirror step sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Choice
from mdtorch.support import RowFunction, dot, loops, value_and_gradient

if TYPE_CHECKING:
    from mdtorch.equation.game import Saddle

BESIDE_A_TIP = 1e-6  # In radii: where to take the gradient of a cost such as √(a·a) at 0.
STARTS = 32  # For one coordinate. They double with each of the next three.
FEW_STARTS = 8  # The same, where H is a smooth mean of V over a jump's sizes, and so is expensive.
# Costs have their kinks where a control is off, so a coordinate within so many radii of 0 is 0.
NEARLY_OFF = 0.15
STIFF = 1e7  # So stiff a resolvent is a projection, which not every set has otherwise.

# It returns the actions, and whether each is the minimum, or None if all are sure to be.
Exact = Callable[[], tuple[Tensor, Tensor | None]]


@dataclass(frozen=True)
class Hamiltonian:
    """H(a) = height(a) + τ D_ψ(a, u⁰), at n points. Call it on a `Choice` for its values (n,).

    Attributes:
        actions: the set, with its mirror map.
        height: a function from actions (n, p) to (n,). For finite actions it is a table
            (n, count), since H is then linear in the probabilities.
        curvature: a guess at the diagonal of H's Hessian.
        tau, reference: τ and u⁰.
        admit: from a choice to a nearby one that keeps the state constraints.
        multistart: the means to search widely, if H may have kinks or several minima.
        running_cost: f alone, if H is ill-conditioned.
        special_actions: those at which H is discontinuous, as in `Traits`.
        exact: the means to find H's minimum without a search, if its structure is known.
        at_rows: from the numbers of some of the points to H at those.
        saddle: in a game, where the action is that of both players, H as each of them sees it.
    """

    actions: ActionSet
    height: RowFunction | Tensor
    curvature: Tensor
    tau: float
    reference: Choice
    admit: Callable[[Choice], Choice] = lambda choice: choice
    multistart: "Multistart | None" = None
    running_cost: RowFunction | None = None
    special_actions: Sequence[Sequence[float]] = ()
    exact: Exact | None = None
    at_rows: "Callable[[Tensor], Hamiltonian] | None" = None
    saddle: "Saddle | None" = None

    def __call__(self, choice: Choice) -> Tensor:
        if isinstance(self.height, Tensor):
            return dot(self.height, choice.primal) + self.penalty(choice)
        return self.height(choice.primal) + self.penalty(choice)

    @property
    def is_ill_conditioned(self) -> bool:
        return self.running_cost is not None

    def gradient(self, choice: Choice) -> Tensor:
        """∇ₐH. The penalty's part is τ(Z − Z⁰), which stays exact when the action saturates."""
        _, gradient = self.height_and_gradient(choice.primal)
        return gradient + self.tau * (choice.dual - self.reference.dual)

    def height_and_gradient(self, primal: Tensor) -> tuple[Tensor, Tensor]:
        """H and ∇ₐH, both without the penalty."""
        if isinstance(self.height, Tensor):
            return dot(self.height, primal), self.height
        height, gradient = value_and_gradient(self.height, primal)
        if loops.settled("tip", 1, ~gradient.isnan()):
            return height, gradient
        # Autograd gives NaN at the tip of a cone, so the gradient is taken just beside it.
        nudged = primal + BESIDE_A_TIP * self.actions.radii.to(primal)
        _, beside = value_and_gradient(self.height, nudged)
        loops.settled("tip", 2, ~beside.isnan())  # This tells an export to keep the second look.
        return height, torch.where(gradient.isnan(), beside, gradient)

    def penalty(self, choice: Choice) -> Tensor | float:
        """τ D_ψ(a, u⁰)."""
        return self.tau * self.actions.bregman(choice, self.reference) if self.tau else 0.0

    def at_starts(self) -> Tensor:
        """H (n, count) at the multistart's points, up to a constant in each row."""
        assert self.multistart is not None
        table = without_poles(self.multistart.table())
        if not self.tau:
            return table
        starts = self.multistart.starts
        potential = self.actions.potential_of(starts).to(table)
        return table + self.tau * (potential - self.reference.dual @ starts.primal.to(table).T)


@dataclass(frozen=True)
class Multistart:
    """The means to look at H away from the action in hand."""

    starts: Choice
    table: Callable[[], Tensor]  # the height at each of them


def without_poles(heights: Tensor) -> Tensor:
    """The same heights with +∞ for NaN and −∞.

    On its bound a cost such as 1/c takes the sign of a zero, which is a matter of chance.
    """
    return torch.where(heights > -torch.inf, heights, torch.inf)


def starting_points(actions: ActionSet, along_one: int = STARTS) -> Choice:
    """Evenly spread points of the set, with some on its edge, and with zero if that is in it."""
    count = along_one * 2 ** min(actions.size - 1, 3)
    low, high = actions.typical_box()
    sobol = torch.quasirandom.SobolEngine(actions.size).draw(count, dtype=torch.float64)
    a_little_wider = sobol * (count + 1) / (count - 1) - 1 / (count - 1)
    spread = low + (high - low) * a_little_wider
    if actions.size > 1:
        spread = spread * (spread.abs() > NEARLY_OFF * actions.radii)
    stiffness = (STIFF * actions.potential_scale / actions.radii.square()).expand_as(spread)
    points = actions.resolve(stiffness * spread, stiffness)
    zero = torch.zeros_like(spread[:1])
    if not actions.contains(zero):
        return points
    return Choice(actions.lift(zero).dual, zero).join(points)
