"""The optimum on nested grids, extrapolated to a grid of no spacing."""

import torch
from torch import Tensor

from mdtorch.solvers.fdm import interpolation
from mdtorch.solvers.fdm.bellman import march
from mdtorch.solvers.fdm.grid import MARGIN
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.solvers.fdm.solution import GridSolution
from mdtorch.solvers.interface import Context
from mdtorch.support.randomness import seeded


def optimise(meshes: list[Mesh], context: Context) -> GridSolution:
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
