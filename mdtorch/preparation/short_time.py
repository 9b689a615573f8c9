"""What can be said of V before solving: its first moves away from the terminal cost."""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import ActionSet
from mdtorch.equation import Derivatives, Equation, minimise
from mdtorch.problem import Problem
from mdtorch.support import differentiate, dot, seeded, uniform, value_and_gradient

POINTS, DOUBLINGS = 512, 12
MOST_RAYS = 16
FAR_ACTIONS = 1e12, 1e15  # in the set's radii: beyond the scale of any action


class ShortTime(NamedTuple):
    """With s to go, V ≈ g + s·H holds until H itself has changed, after a time `validity`."""

    validity: float
    x: Tensor
    gradient: Tensor  # ∇g
    turn: Tensor  # ∇H

    def has_many_features(self, few: int) -> bool:
        """Whether V's first move needs more than g, the squares and a `few` directions."""
        gradient, turn = self.gradient, self.validity * self.turn
        along_g = gradient * (dot(turn, gradient) / (dot(gradient, gradient) + 1e-300))[:, None]
        x, unexplained = self.x - self.x.mean(0), []
        for rest in (part - part.mean(0) for part in (turn, turn - along_g)):
            rest = rest - x * (x * rest).sum(0) / (x.square().sum(0) + 1e-300)
            unexplained.append(torch.linalg.svdvals(rest)[few - 1 :].square().sum())
        bound = 0.003 * turn.square().sum() + 1e-12 * gradient.square().sum()
        return bool(min(unexplained) > bound)


@torch.no_grad()
@seeded(0)
def short_time_expansion(equation: Equation) -> ShortTime:
    """From states near the start, on their way to anywhere in the truncated domain."""
    problem = equation.problem
    (centre, radii), starts = problem.frame(), problem.sample_start(POINTS)
    x = starts.lerp(centre + radii * (2 * uniform(*starts.shape) - 1), uniform(POINTS, 1) / 2)
    t, x = problem.sample_times(POINTS), torch.where(problem.domain.contains(x)[:, None], x, starts)
    longest = equation.effective_horizon

    def least(gradient: Tensor) -> Tensor:
        hamiltonian = equation.hamiltonian(t, x, Derivatives(gradient))
        return hamiltonian(minimise(hamiltonian, len(x)))

    gradient = terminal_gradient(problem, x)
    choice = equation.greedy(t, x, Derivatives(gradient))
    with torch.enable_grad():
        y = x.clone().requires_grad_()
        linear = equation.local_part(t, y, choice)
        slope = differentiate(problem.terminal_cost(y), y, again=True)
        rate = dot(linear.drift, slope) + linear.source
        turn = differentiate(rate, y).nan_to_num(posinf=0, neginf=0)
    first, time = least(gradient), longest / 2**DOUBLINGS
    while time < longest and _range(least(gradient + 2 * time * turn) - first) <= _range(first) / 2:
        time *= 2
    return ShortTime(time, x, gradient, turn)


@torch.no_grad()
@seeded(0)
def falls_without_end(equation: Equation) -> bool:
    """Whether H falls at least linearly along some action at T, where ∇V is known exactly.

    An action that moves the noise is left out, since it can make V convex before T.
    """
    problem, actions = equation.problem, equation.problem.actions
    if problem.stationary or problem.tau or actions.bounded:
        return False
    x = problem.sample_start(32).double()
    t, gradient = x.new_full([len(x)], problem.horizon), terminal_gradient(problem, x)
    for ray in rays_of(actions):
        near, far = (
            equation.local_part_at_action(t, x, actions.confine(length * ray.expand(len(x), -1)))
            for length in FAR_ACTIONS
        )
        before, after = (dot(linear.drift, gradient) + linear.source for linear in (near, far))
        falls = (before < 0) & (after < 0.999 * before * FAR_ACTIONS[1] / FAR_ACTIONS[0])
        if torch.equal(near.sigma, far.sigma) and (falls & after.isfinite()).double().mean() > 0.1:
            return True
    return False


def rays_of(actions: ActionSet) -> Tensor:
    """Some directions along the axes of a set, each one radius long."""
    rays = torch.cat([actions.radii.diag(), -actions.radii.diag()])
    return rays[torch.randperm(len(rays))[:MOST_RAYS]]


def _range(values: Tensor) -> Tensor:
    """Between the deciles, which the far ends of a steep function do not rule."""
    return values.nanquantile(values.new_tensor([0.1, 0.9])).diff()


def terminal_gradient(problem: Problem, x: Tensor) -> Tensor:
    return value_and_gradient(problem.terminal_cost, x)[1].nan_to_num(posinf=0, neginf=0)
