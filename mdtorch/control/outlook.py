"""What can be said of V before solving: its first moves away from the terminal cost."""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.control.mirror import minimise
from mdtorch.control.paths import longest_time
from mdtorch.problem import Problem
from mdtorch.support.calculus import differentiate, dot, value_and_gradient
from mdtorch.support.randomness import seeded, uniform

POINTS, DOUBLINGS = 512, 12


class Outlook(NamedTuple):
    """With s to go, V ≈ g + s·H holds until H itself has changed, which takes `own_time`."""

    own_time: float
    x: Tensor
    slope: Tensor  # ∇g
    turn: Tensor  # ∇H


@torch.no_grad()
@seeded(0)
def look_ahead(problem: Problem) -> Outlook:
    """From states near the start, on their way to anywhere in the window."""
    (centre, radii), starts = problem.frame(), problem.sample_start(POINTS)
    x = starts.lerp(centre + radii * (2 * uniform(*starts.shape) - 1), uniform(POINTS, 1) / 2)
    t, x = problem.sample_times(POINTS), torch.where(problem.domain.contains(x)[:, None], x, starts)
    longest = longest_time(problem)

    def least(slope: Tensor) -> Tensor:
        hamiltonian = Hamiltonian.of(problem, t, x, slope)
        return hamiltonian(minimise(hamiltonian, len(x)))

    slope = terminal_slope(problem, x)
    choice = minimise(Hamiltonian.of(problem, t, x, slope), len(x))
    with torch.enable_grad():
        y = x.clone().requires_grad_()
        drift, cost = problem.coefficients(t, y, choice)
        rate = dot(drift, differentiate(problem.terminal_cost(y), y, again=True)) + cost
        turn = differentiate(rate, y).nan_to_num(posinf=0, neginf=0)
    first, time = least(slope), longest / 2**DOUBLINGS
    while time < longest and _range(least(slope + 2 * time * turn) - first) <= _range(first) / 2:
        time *= 2
    return Outlook(time, x, slope, turn)


def _range(values: Tensor) -> Tensor:
    """Between the deciles, which the far ends of a steep function do not rule."""
    return values.nanquantile(values.new_tensor([0.1, 0.9])).diff()


def terminal_slope(problem: Problem, x: Tensor) -> Tensor:
    return value_and_gradient(problem.terminal_cost, x)[1].nan_to_num(posinf=0, neginf=0)
