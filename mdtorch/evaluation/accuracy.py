"""Errors against a known value function."""

from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.calculus import value_and_gradient
from mdtorch.evaluation.points import model_of, relative, sample_points, sample_starts
from mdtorch.hamiltonian import Hamiltonian
from mdtorch.mirror import minimise
from mdtorch.randomness import seeded
from mdtorch.simulation import time_grid, walk
from mdtorch.solution import Solution

ValueFunction = Callable[[Tensor, Tensor], Tensor]


@torch.no_grad()
def errors(solution: Solution, exact: ValueFunction, seed: int = 0) -> dict[str, float]:
    """Compare a solution with the optimal value `exact(t, x)`, which autograd can differentiate.

    Returns:
        value: the relative L² error of V.
        value_beyond_data: the same relative to V* − g, since g is given.
        pointwise: the mean of |V − V*| / |V*|.
        action: the relative L² error of the action.
        regret: the mean of V^u − V* over the start states, relative to that of |V*|.
    """
    problem = model_of(solution)

    def optimum(t: Tensor, x: Tensor) -> tuple[Tensor, Hamiltonian]:
        value, slope = value_and_gradient(lambda x: exact(t, x), x)
        return value, Hamiltonian.of(problem, t, x, slope)

    with seeded(seed):
        t, x = sample_points(problem, 20_000 if problem.actions.size <= 20 else 4000)
        value, hamiltonian = optimum(t, x)
        action = problem.actions.action(minimise(hamiltonian, len(x)).primal)
        error = solution.value(t, x) - value

        # The performance difference lemma: regret is the excess of H along the policy's paths.
        starts, regret = sample_starts(problem, 256), 0.0
        zero = starts.new_zeros(len(starts))
        for step in walk(problem, solution.choice_at, starts, time_grid(problem, zero, 50)):
            hamiltonian = optimum(step.t, step.x)[1]
            excess = hamiltonian(step.choice) - hamiltonian(minimise(hamiltonian, len(step.x)))
            regret += float(step.duration @ excess.to(step.x))
    return {
        "value": relative(error, value),
        "value_beyond_data": relative(error, value - problem.terminal_cost(x)),
        "pointwise": float((error / value).abs().nan_to_num().mean()),
        "action": relative(solution.action(t, x) - action, action) if action.any() else 0.0,
        "regret": max(regret, 0.0) / float(exact(zero, starts).abs().sum()),
    }
