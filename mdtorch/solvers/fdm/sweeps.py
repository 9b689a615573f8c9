"""A fixed number of updates to a table of actions."""

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.solvers.fdm.bellman import Level, march
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.solvers.fdm.solution import GridSolution
from mdtorch.training import Context
from mdtorch.updates import Update


def sweep(mesh: Mesh, update: Update, total: int, context: Context) -> GridSolution:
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
        step = update.at((iteration - 1) / total)
        policy = [step(level.hamiltonian(v), u) for (level, v), u in pairs]
        before, levels = levels, evaluate()
        change = max(float((a[1] - b[1]).abs().max()) for a, b in zip(levels, before, strict=True))
        history.append({"largest_change": change})
        context.monitor.report(iteration, total, history[-1], snapshot)
    return result()
