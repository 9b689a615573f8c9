"""A fixed number of updates to a table of actions, and the ways to update it."""

from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Hamiltonian, explicit_step, minimise
from mdtorch.solvers.fdm.bellman import Level, march
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.solvers.fdm.solution import GridSolution
from mdtorch.solvers.interface import Context


def sweep(mesh: Mesh, update: Callable, eta: float, total: int, context: Context) -> GridSolution:
    """The paper's Algorithm 2: evaluate a table of actions at all times, then update it."""
    x = mesh.grid.nodes
    policy = [mesh.first_policy(time.expand(len(x))) for time in mesh.times[1:]]
    history: list[dict[str, float]] = []
    if context.checkpoint:
        history = list(context.checkpoint["history"])
        policy = [Choice(*pair) for pair in context.checkpoint["training"]["policy"]]

    def evaluate() -> list[tuple[Level, Tensor]]:
        return list(march(mesh, lambda k, level, guess: level.evaluate(policy[k - 1], guess)))

    def result() -> GridSolution:
        actions = mesh.grid.spread(torch.stack([choice.primal.float() for choice in policy]))
        actions = mesh.grid.extrapolate(actions, mesh.grid.inside, degree=0)
        table = mesh.reduce([values for _, values in levels])
        solution = GridSolution(mesh, table, actions, levels[-1][0].ergodic_cost)
        solution.history = history
        return solution

    def snapshot() -> dict:
        return {**result().record(), "training": {"policy": [list(choice) for choice in policy]}}

    levels = evaluate()
    for iteration in range(len(history) + 1, total + 1):
        pairs = zip(levels, policy, strict=True)
        policy = [update(level.hamiltonian(v), u, eta) for (level, v), u in pairs]
        before, levels = levels, evaluate()
        change = max(float((a[1] - b[1]).abs().max()) for a, b in zip(levels, before, strict=True))
        history.append({"largest_change": change})
        context.monitor.report(iteration, total, history[-1], snapshot)
    return result()


def policy_iteration(hamiltonian: Hamiltonian, policy: Choice, eta: float) -> Choice:
    """Minimise H outright. With τ > 0 that is soft policy iteration."""
    return minimise(hamiltonian, len(policy.primal), guess=policy)


def projected_gradient(hamiltonian: Hamiltonian, policy: Choice, eta: float) -> Choice:
    actions = hamiltonian.actions
    moved = actions.project(policy.primal - eta * hamiltonian.gradient(policy))
    return hamiltonian.admit(actions.lift(moved))


UPDATES: dict[str, Callable[[Hamiltonian, Choice, float], Choice]] = {
    "policy_iteration": policy_iteration,
    "soft_policy_iteration": policy_iteration,
    "mirror_descent": explicit_step,
    "projected_gradient": projected_gradient,
}
STEPPED = ("mirror_descent", "projected_gradient")
