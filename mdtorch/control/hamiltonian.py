"""H(a) = b·∇V + f + τ D_ψ(a, u⁰) at a batch of points, as a function of the action."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Finite
from mdtorch.actions.base import Choice
from mdtorch.problem import Problem
from mdtorch.support import loops
from mdtorch.support.calculus import RowFunction, dot, value_and_gradient

TABLE_ROWS = 2**17  # rows per call of the user's functions: few enough to stay in cache


@dataclass(frozen=True)
class Hamiltonian:
    """`rate` is H without its penalty: a function of the action, or for finite actions a table
    (n, count), since H is then linear in the probabilities. `curvature` is a guess at the
    diagonal of its Hessian.
    """

    actions: ActionSet
    rate: RowFunction | Tensor
    curvature: Tensor
    tau: float
    reference: Choice
    terrain: "Terrain | None" = None  # where H may have kinks or several minima

    @classmethod
    def of(cls, problem: Problem, t: Tensor, x: Tensor, slope: Tensor) -> "Hamiltonian":
        """The Hamiltonian of a known model, where `slope` is ∇V."""

        def rate(a: Tensor, t: Tensor = t, x: Tensor = x, slope: Tensor = slope) -> Tensor:
            a = a.to(x)
            return dot(problem.drift(t, x, a), slope) + problem.running_cost(t, x, a)

        actions, reference = problem.actions, problem.reference(t, x)
        if not isinstance(actions, Finite):
            terrain = problem.landmarks and Terrain(problem, t, x, slope, problem.landmarks)
            curvature = problem.action_curvature.to(x)
            return cls(actions, rate, curvature, problem.tau, reference, terrain)
        table = _tabulate(problem, actions.points.to(x), t, x, slope)
        return cls(actions, table, x.new_zeros(actions.size), problem.tau, reference)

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
        rate, slope = value_and_gradient(self.rate, primal)
        if loops.settled("tip", 1, ~slope.isnan()):
            return rate, slope
        # At the tip of a cost such as √(a·a) autograd gives NaN, so look just beside it.
        beside = value_and_gradient(self.rate, primal + 1e-6 * self.actions.radii.to(primal))[1]
        loops.settled("tip", 2, ~beside.isnan())  # so that an export keeps this second look
        return rate, torch.where(slope.isnan(), beside, slope)

    def penalty(self, choice: Choice) -> Tensor | float:
        return self.tau * self.actions.bregman(choice, self.reference) if self.tau else 0.0


@dataclass(frozen=True)
class Terrain:
    """The means to look at H away from the action in hand."""

    problem: Problem
    t: Tensor
    x: Tensor
    slope: Tensor
    landmarks: Choice

    def heights(self) -> Tensor:
        """H (n, count) at the landmarks, up to a constant in each row."""
        problem, x, points = self.problem, self.x, self.landmarks.primal.to(self.x)
        table = _tabulate(problem, points, self.t, x, self.slope)
        if not problem.tau:
            return table
        potential = problem.actions.potential_of(self.landmarks).to(x)
        return table + problem.tau * (potential - problem.reference(self.t, x).dual @ points.T)

    def twice(self) -> Hamiltonian:
        """H on two copies of the points, to descend from two starts at once."""
        return Hamiltonian.of(
            self.problem, *(torch.cat([part, part]) for part in (self.t, self.x, self.slope))
        )


def _tabulate(problem: Problem, points: Tensor, t: Tensor, x: Tensor, slope: Tensor) -> Tensor:
    count = len(points)

    def table(t: Tensor, x: Tensor, slope: Tensor) -> Tensor:
        n = t.shape[0]
        pairs = (
            t[:, None].expand(n, count).flatten(),
            x.repeat(1, count).view(n * count, -1),
            points.repeat(n, 1),
        )
        drift = problem.drift(*pairs).reshape(n, count, -1)
        cost = problem.running_cost(*pairs).reshape(n, count)
        for axis in range(x.shape[1]):
            cost = torch.addcmul(cost, drift[..., axis], slope[:, axis, None])
        return cost

    if loops.tracing():
        return table(t, x, slope)
    rows = max(1, TABLE_ROWS // count)
    return torch.cat(list(map(table, t.split(rows), x.split(rows), slope.split(rows))))
