"""What can be said of V before solving: its first moves away from the terminal cost."""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.mirror_step import minimise
from mdtorch.problem import Problem
from mdtorch.simulation.paths import longest_time
from mdtorch.support.calculus import differentiate, dot, value_and_gradient
from mdtorch.support.randomness import seeded, uniform

POINTS, DOUBLINGS = 512, 12


class ShortTime(NamedTuple):
    """With s to go, V ≈ g + s·H holds until H itself has changed, which takes `own_time`."""

    validity: float
    x: Tensor
    gradient: Tensor  # ∇g
    turn: Tensor  # ∇H


@torch.no_grad()
@seeded(0)
def short_time_expansion(problem: Problem) -> ShortTime:
    """From states near the start, on their way to anywhere in the window."""
    (centre, radii), starts = problem.frame(), problem.sample_start(POINTS)
    x = starts.lerp(centre + radii * (2 * uniform(*starts.shape) - 1), uniform(POINTS, 1) / 2)
    t, x = problem.sample_times(POINTS), torch.where(problem.domain.contains(x)[:, None], x, starts)
    longest = longest_time(problem)

    def least(gradient: Tensor) -> Tensor:
        hamiltonian = Hamiltonian.of(problem, t, x, gradient)
        return hamiltonian(minimise(hamiltonian, len(x)))

    gradient = terminal_gradient(problem, x)
    choice = minimise(Hamiltonian.of(problem, t, x, gradient), len(x))
    with torch.enable_grad():
        y = x.clone().requires_grad_()
        drift, cost = problem.coefficients(t, y, choice)
        rate = dot(drift, differentiate(problem.terminal_cost(y), y, again=True)) + cost
        turn = differentiate(rate, y).nan_to_num(posinf=0, neginf=0)
    first, time = least(gradient), longest / 2**DOUBLINGS
    while time < longest and _range(least(gradient + 2 * time * turn) - first) <= _range(first) / 2:
        time *= 2
    return ShortTime(time, x, gradient, turn)


def _range(values: Tensor) -> Tensor:
    """Between the deciles, which the far ends of a steep function do not rule."""
    return values.nanquantile(values.new_tensor([0.1, 0.9])).diff()


def terminal_gradient(problem: Problem, x: Tensor) -> Tensor:
    return value_and_gradient(problem.terminal_cost, x)[1].nan_to_num(posinf=0, neginf=0)
