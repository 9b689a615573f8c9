"""The finite-difference solver."""

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.context import Context
from mdtorch.fdm import interpolation
from mdtorch.fdm.bellman import Level, march
from mdtorch.fdm.grid import MARGIN
from mdtorch.fdm.mesh import Mesh
from mdtorch.fdm.settings import Settings
from mdtorch.fdm.solution import GridSolution, restore
from mdtorch.fdm.updates import UPDATES
from mdtorch.problem import Problem
from mdtorch.randomness import seeded
from mdtorch.scales import measure

__all__ = ["NEEDS_MODEL", "Settings", "restore", "solve"]
NEEDS_MODEL = True


@torch.no_grad()
def solve(problem: Problem, settings: Settings, context: Context) -> GridSolution:
    points, steps, scales = settings.points, settings.steps, measure(problem)
    assert points and steps

    def mesh(coarsening: int) -> Mesh:
        size = max(4, (points - 1) // coarsening) + 1, max(1, steps // coarsening)
        return Mesh(problem, scales, *size, settings.scheme == "fitted")

    # NumPy's idle threads spin on the cores that torch needs, which doubles the time.
    with threadpool_limits(1, user_api="blas"):
        if settings.iterations is not None:
            return _sweep(mesh(1), settings, context)
        return _optimise(list(map(mesh, (4, 2, 1) if settings.extrapolate else (2, 1))), context)


def _optimise(meshes: list[Mesh], context: Context) -> GridSolution:
    """The optimum on each mesh from coarse to fine; their differences give the error."""
    finest = meshes[-1].grid.nodes
    total, done, tables = sum(mesh.steps for mesh in meshes), 0, []
    for mesh in meshes:
        values = []
        for _, solved in march(
            mesh, lambda _, level, guess: level.optimise(guess, level.x is finest)
        ):
            values.append(solved)
            if (done := done + 1) < total:
                context.monitor.report(done, total, {})
        tables.append(mesh.reduce(values))

    plain = list(map(GridSolution, meshes, tables))
    rough, solution, reduction = *plain[-2:], 4.0 if meshes[0].fitted else 2.0
    history = [
        {"change_from_coarser_grid": _distance(*pair)}
        for pair in zip(plain, plain[1:], strict=False)
    ]
    if len(meshes) == 3:
        rough, solution = (_richardson(meshes[k : k + 2], *tables[k : k + 2]) for k in (0, 1))
        # Extrapolation gains an order only once the plain errors fall fourfold a grid.
        first, second = (row["change_from_coarser_grid"] for row in history)
        reduction = min(max((first / max(second, 1e-30)) ** 2 / 2, 1.5), 8)
    solution.history = history
    solution.diagnostics = {"grid_error": _distance(rough, solution) / (reduction - 1)}
    context.monitor.report(total, total, solution.diagnostics, solution.record)
    return solution


def _richardson(meshes: list[Mesh], coarse: Tensor, fine: Tensor) -> GridSolution:
    """Cancel the second-order error, which is four times larger on the coarser of two meshes."""
    rough, mesh = meshes
    space, stationary = range(1, mesh.problem.domain.dim + 1), mesh.problem.stationary
    shared = torch.nn.functional.pad(
        fine.view(-1, *mesh.grid.shape)[:: 1 if stationary else 2], [MARGIN] * 2 * len(space)
    )
    shared = shared[(slice(None), *[slice(None, None, 2)] * len(space))].flatten(1)
    change = rough.complete((shared - coarse) / 3, degree=1).view(-1, *rough.grid.shape)
    for axis in space:
        change = interpolation.refine(change, axis).narrow(axis, MARGIN, mesh.grid.shape[0])
    change = change if stationary else interpolation.refine(change, 0)
    return GridSolution(mesh, mesh.complete(fine + change.flatten(1), degree=2))


def _distance(rough: GridSolution, fine: GridSolution) -> float:
    with seeded(0):
        t, x = fine.problem.sample_times(20_000), fine.problem.domain.sample(20_000)
    values = fine.value_at(t, x)
    return float((rough.value_at(t, x) - values).norm() / values.norm().clamp(min=1e-30))


def _sweep(mesh: Mesh, settings: Settings, context: Context) -> GridSolution:
    """The paper's Algorithm 2: evaluate a table of actions at all times, then update it."""
    problem, x, total = mesh.problem, mesh.grid.nodes, settings.iterations or 0
    update, eta = UPDATES[settings.update], settings.eta or 0.0
    policy = [
        Choice(*(part.expand(len(x), -1) for part in problem.reference(time.expand(len(x)), x)))
        for time in mesh.times[1:]
    ]
    history: list[dict[str, float]] = []
    if context.checkpoint:
        history = list(context.checkpoint["history"])
        policy = [Choice(*pair) for pair in context.checkpoint["training"]["policy"]]

    def evaluate() -> list[tuple[Level, Tensor]]:
        return list(
            march(mesh, lambda number, level, guess: level.evaluate(policy[number - 1], guess))
        )

    def result() -> GridSolution:
        actions = mesh.grid.spread(torch.stack([choice.primal.float() for choice in policy]))
        actions = mesh.grid.extrapolate(actions, mesh.grid.inside, degree=0)
        solution = GridSolution(mesh, mesh.reduce([values for _, values in levels]), actions)
        solution.history = history
        return solution

    def snapshot() -> dict:
        return {**result().record(), "training": {"policy": [list(choice) for choice in policy]}}

    levels = evaluate()
    for iteration in range(len(history) + 1, total + 1):
        policy = [
            update(level.hamiltonian(v), u, eta)
            for (level, v), u in zip(levels, policy, strict=True)
        ]
        before, levels = levels, evaluate()
        change = max(
            float((new - old).abs().max())
            for (_, new), (_, old) in zip(levels, before, strict=True)
        )
        history.append({"largest_change": change})
        context.monitor.report(iteration, total, history[-1], snapshot)
    return result()
