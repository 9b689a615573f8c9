"""The finite-difference solver."""

from collections.abc import Iterator
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from mdtorch.control.scales import Scales, measure
from mdtorch.problem.task import Task
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.solvers.fdm.optimum import optimise
from mdtorch.solvers.fdm.settings import Plan, Settings
from mdtorch.solvers.fdm.solution import GridSolution
from mdtorch.solvers.fdm.sweeps import sweep
from mdtorch.solvers.interface import EFFORTS, Context, Solver, require_model


class FiniteDifferences(Solver[Settings]):
    settings_type = Settings

    def __init__(self, task: Task, settings: Settings, context: Context) -> None:
        self.problem, self.settings = require_model(task), settings
        context.require_one_process("fdm")
        self.plan = settings.plan(self.problem)

    def attempts(self, context: Context) -> Iterator[GridSolution]:
        yield self._solve(self.plan, context)
        if finer := self.settings.finer_plan(self.problem, work=EFFORTS[-1] - 1):
            yield self._solve(finer, context)

    @torch.no_grad()
    def _solve(self, plan: Plan, context: Context) -> GridSolution:
        scales = measure(self.problem)

        def mesh(coarsening: int) -> Mesh:
            size = max(4, (plan.points - 1) // coarsening) + 1, max(1, plan.steps // coarsening)
            return Mesh(self.problem, scales, *size, self.settings.scheme == "fitted")

        # NumPy's idle threads spin on the cores that torch needs, which doubles the time.
        with threadpool_limits(1, user_api="blas"):
            if plan.iterations is not None:
                return sweep(mesh(1), self.settings, plan.iterations, context)
            return optimise(list(map(mesh, (4, 2, 1) if plan.extrapolate else (2, 1))), context)

    @staticmethod
    def restore(task: Task, state: dict[str, Any]) -> GridSolution:
        mesh = Mesh(require_model(task), Scales(**state["scales"]), **state["mesh"])
        return GridSolution(mesh, state["table"], state["policy"])
