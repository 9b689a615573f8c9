"""The finite-difference solver."""

from collections.abc import Iterator
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from mdtorch.preparation.scales import Scales, measure
from mdtorch.problem import Problem
from mdtorch.problem.task import Task
from mdtorch.solvers.fdm.artificial_boundary import ArtificialBoundary, truncate_for_grid
from mdtorch.solvers.fdm.bellman import march
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.solvers.fdm.optimum import optimise
from mdtorch.solvers.fdm.settings import Plan, Settings
from mdtorch.solvers.fdm.solution import GridSolution
from mdtorch.solvers.fdm.sweeps import sweep
from mdtorch.solvers.interface import EFFORTS, Context, Solver, require_model


class FiniteDifferences(Solver[Settings]):
    settings_type = Settings

    def __init__(self, task: Task, settings: Settings, context: Context) -> None:
        context.require_one_process("fdm")
        settings.plan(require_model(task))  # what it refuses should not wait for the drafts
        with threadpool_limits(1, user_api="blas"):
            self.problem, self.boundary = truncate_for_grid(require_model(task), _pilot)
        self.settings, self.plan = settings, settings.plan(self.problem)

    def attempts(self, context: Context) -> Iterator[GridSolution]:
        yield self._solve(self.plan, context)
        if finer := self.settings.finer_plan(self.problem, work=EFFORTS[-1] - 1):
            yield self._solve(finer, context)

    @torch.no_grad()
    def _solve(self, plan: Plan, context: Context) -> GridSolution:
        scales = measure(self.problem)

        def mesh(coarsening: int) -> Mesh:
            size = max(4, (plan.points - 1) // coarsening) + 1, max(1, plan.steps // coarsening)
            return Mesh(
                self.problem, scales, *size, self.settings.scheme == "fitted", self.boundary
            )

        # NumPy's idle threads spin on the cores that torch needs, which doubles the time.
        with threadpool_limits(1, user_api="blas"):
            if plan.iterations is not None:
                return sweep(mesh(1), self.settings, plan.iterations, context)
            return optimise(list(map(mesh, (4, 2, 1) if plan.extrapolate else (2, 1))), context)

    @staticmethod
    def restore(task: Task, state: dict[str, Any]) -> GridSolution:
        sizes = dict(state["mesh"])
        boundary = ArtificialBoundary(sizes.pop("margin", 1.0))
        mesh = Mesh(require_model(task), Scales(**state["scales"]), **sizes, boundary=boundary)
        return GridSolution(mesh, state["table"], state["policy"], state.get("average", 0.0))


@torch.no_grad()
def _pilot(problem: Problem, boundary: ArtificialBoundary, points: int) -> GridSolution:
    mesh = Mesh(problem, measure(problem), points, 1 if problem.stationary else 16, True, boundary)
    levels = march(mesh, lambda _, level, guess: level.optimise(guess, strict=False))
    return GridSolution(mesh, mesh.reduce([values for _, values in levels]))
