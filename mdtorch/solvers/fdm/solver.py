"""The finite-difference solver."""

from collections.abc import Iterator
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from mdtorch.equation import Equation
from mdtorch.preparation import routes
from mdtorch.preparation.scales import Scales, measure
from mdtorch.preparation.traits import equation_of
from mdtorch.problem import Task
from mdtorch.solvers.fdm.artificial_boundary import ArtificialBoundary
from mdtorch.solvers.fdm.bellman import march
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.solvers.fdm.optimum import optimise
from mdtorch.solvers.fdm.settings import Plan, Settings
from mdtorch.solvers.fdm.solution import GridSolution
from mdtorch.solvers.fdm.sweeps import UPDATES, sweep
from mdtorch.solvers.interface import EFFORTS, Context, Solver, require_model

PILOT_CELLS = {1: 64, 2: 16, 3: 8}  # across the truncated domain, by dimension


class FiniteDifferences(Solver[Settings]):
    name = "fdm"
    settings_type = Settings
    terms = Equation.TERMS

    def prepare(self, task: Task, context: Context) -> None:
        context.require_one_process(self.name)
        given = equation_of(require_model(task))
        self.settings.plan(given)  # what it refuses should not wait for the pilot solves
        with threadpool_limits(1, user_api="blas"):
            start = routes.for_grid(given, _pilot)
        self.equation, self.boundary = start.equation, ArtificialBoundary(start.margin, start.guess)
        self.plan = self.settings.plan(self.equation)
        self.choices = {"traits": str(self.equation.traits), "recipe/start": start.route}

    def solutions(self, context: Context) -> Iterator[GridSolution]:
        yield self._solve(self.plan, context)
        if finer := self.settings.finer_plan(self.equation, work=EFFORTS[-1] - 1):
            yield self._solve(finer, context)

    @torch.no_grad()
    def _solve(self, plan: Plan, context: Context) -> GridSolution:
        self.choices["recipe/sizes"] = f"{plan.points} points a side, {plan.steps} time steps"
        scales, fitted = measure(self.equation), self.settings.scheme == "fitted"

        def mesh(coarsening: int) -> Mesh:
            size = max(4, (plan.points - 1) // coarsening) + 1, max(1, plan.steps // coarsening)
            return Mesh(self.equation, scales, *size, fitted, self.boundary)

        # NumPy's idle threads spin on the cores that torch needs, which doubles the time.
        with threadpool_limits(1, user_api="blas"):
            if plan.iterations is not None:
                update, eta = UPDATES[self.settings.update], self.settings.eta or 0.0
                return sweep(mesh(1), update, eta, plan.iterations, context)
            return optimise(list(map(mesh, (4, 2, 1) if plan.extrapolate else (2, 1))), context)

    @staticmethod
    def restore(task: Task, state: dict[str, Any]) -> GridSolution:
        sizes = dict(state["mesh"])
        boundary = ArtificialBoundary(sizes.pop("margin"))
        equation = equation_of(require_model(task), state["traits"])
        mesh = Mesh(equation, Scales(**state["scales"]), **sizes, boundary=boundary)
        return GridSolution(mesh, state["table"], state["policy"], state["average"])


@torch.no_grad()
def _pilot(
    equation: Equation, guess: routes.InitialGuess, margin: float, span: float
) -> routes.Pilot:
    problem, boundary = equation.problem, ArtificialBoundary(margin, guess, span)
    size = round(span * PILOT_CELLS[problem.domain.dim]) + 1, 1 if problem.stationary else 16
    mesh = Mesh(equation, measure(equation), *size, True, boundary)
    levels = march(mesh, lambda _, level, guess: level.optimise(guess, strict=False))
    solution = GridSolution(mesh, mesh.reduce([values for _, values in levels]))
    return solution.choice_at, solution.value_at
