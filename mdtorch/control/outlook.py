"""What can be said of V before solving: its first moves away from the terminal cost."""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.control.mirror import minimise
from mdtorch.problem import Problem
from mdtorch.support.calculus import differentiate, dot, value_and_gradient

DOUBLINGS = 12


class Outlook(NamedTuple):
    """With s to go, V ≈ g + s·H holds until H itself has changed, which takes `own_time`."""

    own_time: float
    slope: Tensor  # ∇g
    turn: Tensor  # ∇H


def longest_time(problem: Problem, otherwise: float) -> float:
    """How far ahead costs count."""
    time = min(problem.horizon, 1 / problem.discount if problem.discount else torch.inf)
    return time if time < torch.inf else otherwise


@torch.no_grad()
def look_ahead(problem: Problem, t: Tensor, x: Tensor, longest: float) -> Outlook:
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
    return Outlook(time, slope, turn)


def _range(values: Tensor) -> Tensor:
    """Between the deciles, which the far ends of a steep function do not rule."""
    return values.nanquantile(values.new_tensor([0.1, 0.9])).diff()


def terminal_slope(problem: Problem, x: Tensor) -> Tensor:
    return value_and_gradient(problem.terminal_cost, x)[1].nan_to_num(posinf=0, neginf=0)
