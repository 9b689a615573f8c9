"""H(a) = b·∇V + ½Tr(σσᵀ∇²V) + f + τ D_ψ(a, u⁰) at a batch of points, as a function of the action.

The second term is left out unless the action moves the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Finite
from mdtorch.actions.base import Choice
from mdtorch.problem import Problem
from mdtorch.support import loops
from mdtorch.support.calculus import (
    RowFunction,
    ValueFunction,
    dot,
    gradient_and_hessian,
    value_and_gradient,
)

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
    multistart: "Multistart | None" = None  # where H may have kinks or several minima
    running_cost: RowFunction | None = None  # f alone, where H's curvature may run over decades
    admit: Callable[[Choice], Choice] = lambda choice: choice

    @classmethod
    def of(
        cls,
        problem: Problem,
        t: Tensor,
        x: Tensor,
        gradient: Tensor,
        hessian: Tensor | None = None,
        approach_rate: Tensor | float = 0.0,
    ) -> "Hamiltonian":
        """The Hamiltonian of a known model, for ∇V = `slope` and, if it matters, ∇²V = `bend`."""

        def cost(a: Tensor) -> Tensor:
            return problem.running_cost(t, x, a.to(x))

        def rate(a: Tensor) -> Tensor:
            a = a.to(x)
            first_order = dot(problem.drift(t, x, a), gradient) + cost(a)
            return (
                first_order if hessian is None else first_order + _spread(problem, t, x, a, hessian)
            )

        actions, reference = problem.actions, problem.reference(t, x)
        admit = partial(problem.admit, t, x, approach_rate=approach_rate)
        if isinstance(actions, Finite):
            table = _tabulate(problem, actions.points.to(x), t, x, gradient, hessian)
            return cls(
                actions, table, x.new_zeros(actions.size), problem.tau, reference, admit=admit
            )
        multistart = problem.landmarks and Multistart(
            problem, t, x, gradient, problem.landmarks, hessian
        )
        curvature, running_cost = problem.action_curvature.to(x), cost if problem.steep else None
        return cls(
            actions, rate, curvature, problem.tau, reference, multistart, running_cost, admit
        )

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


@dataclass(frozen=True)
class Multistart:
    """The means to look at H away from the action in hand."""

    problem: Problem
    t: Tensor
    x: Tensor
    gradient: Tensor
    landmarks: Choice
    hessian: Tensor | None = None

    def heights(self) -> Tensor:
        """H (n, count) at the landmarks, up to a constant in each row."""
        problem, x, points = self.problem, self.x, self.landmarks.primal.to(self.x)
        table = _tabulate(problem, points, self.t, x, self.gradient, self.hessian)
        table = torch.where(table.isnan(), torch.inf, table)
        if not problem.tau:
            return table
        potential = problem.actions.potential_of(self.landmarks).to(x)
        return table + problem.tau * (potential - problem.reference(self.t, x).dual @ points.T)

    def twice(self) -> Hamiltonian:
        """H on two copies of the points, to descend from two starts at once."""
        t, x, gradient = (torch.cat([part, part]) for part in (self.t, self.x, self.gradient))
        hessian = None if self.hessian is None else torch.cat([self.hessian, self.hessian])
        return Hamiltonian.of(self.problem, t, x, gradient, hessian)


def hamiltonian_of(problem: Problem, value: ValueFunction, t: Tensor, x: Tensor) -> Hamiltonian:
    """For a V that autograd can differentiate."""
    return Hamiltonian.of(problem, t, x, *derivatives(problem, lambda x: value(t, x), x))


def derivatives(problem: Problem, value: RowFunction, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """∇V, and ∇²V if H needs it, which takes a backward pass for each dimension."""
    if problem.controls_noise:
        return gradient_and_hessian(value, x)
    return value_and_gradient(value, x)[1], None


def _spread(problem: Problem, t: Tensor, x: Tensor, a: Tensor, hessian: Tensor) -> Tensor:
    sigma = problem.diffusion(t, x, a)
    return ((hessian.to(x) @ sigma) * sigma).sum((1, 2)) / 2


def _tabulate(
    problem: Problem, points: Tensor, t: Tensor, x: Tensor, gradient: Tensor, hessian: Tensor | None
) -> Tensor:
    count = len(points)

    def table(t: Tensor, x: Tensor, gradient: Tensor, hessian: Tensor | None = None) -> Tensor:
        n = t.shape[0]
        pairs = (
            t[:, None].expand(n, count).flatten(),
            x.repeat(1, count).view(n * count, -1),
            points.repeat(n, 1),
        )
        drift = problem.drift(*pairs).reshape(n, count, -1)
        cost = problem.running_cost(*pairs).reshape(n, count)
        for axis in range(x.shape[1]):
            cost = torch.addcmul(cost, drift[..., axis], gradient[:, axis, None])
        if hessian is None:
            return cost
        curvatures = hessian[:, None].expand(n, count, -1, -1).flatten(0, 1)
        return cost + _spread(problem, *pairs, curvatures).reshape(n, count)

    columns = [t, x, gradient] if hessian is None else [t, x, gradient, hessian]
    if loops.tracing():
        return table(*columns)
    rows = max(1, TABLE_ROWS // count)
    return torch.cat(list(map(table, *(column.split(rows) for column in columns))))
