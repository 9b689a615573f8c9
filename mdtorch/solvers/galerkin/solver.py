"""The mesh-free solver."""

from collections.abc import Iterator
from typing import Any

from mdtorch.control.window import first_window
from mdtorch.problem import Problem
from mdtorch.problem.task import Task
from mdtorch.solvers.galerkin.choice import choose_critic
from mdtorch.solvers.galerkin.drafts import placed
from mdtorch.solvers.galerkin.growth import WIDENING, has_stalled, last_loss, widened
from mdtorch.solvers.galerkin.martingale.plan import MartingalePlan
from mdtorch.solvers.galerkin.model import GalerkinModel, GalerkinSolution
from mdtorch.solvers.galerkin.plan import Plan
from mdtorch.solvers.galerkin.residual.plan import ResidualPlan
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.interface import EFFORTS, Context, Solver, efforts, require_model
from mdtorch.support.randomness import seeded


class Galerkin(Solver[Settings]):
    settings_type = Settings

    def __init__(self, task: Task, settings: Settings, context: Context) -> None:
        problem, self.settings = require_model(task), settings
        martingale = choose_critic(problem, settings) == "martingale"
        self.plan = self._plan(problem, martingale)
        self.problem = first_window(problem) if martingale or not problem.bounded else problem

    def attempts(self, context: Context) -> Iterator[GalerkinSolution]:
        from mdtorch.solvers.neural.training import train  # Lightning is slow to import

        (problem, plan), settings = self._prepare(context), self.settings
        planned = settings.iterations or plan.iterations(problem)
        for effort in efforts(context, planned, bool(settings.iterations or settings.tolerance)):
            iterations = effort * planned
            if effort == EFFORTS[-1] and not settings.width and has_stalled(context, planned):
                if context.done == 2 * planned and not plan.would_gain_from_width(
                    last_loss(context)
                ):
                    return
                # A wider network's iterations cost up to twice as much.
                context = widened(context, problem, round(WIDENING * plan.width))
                iterations -= planned
            # A checkpoint's networks may be wider than planned, or those of an earlier release.
            state = context.checkpoint and context.checkpoint["state"]
            with seeded(context.seed):
                blueprint = state["blueprint"] if state else plan.blueprint(problem)
                model = GalerkinModel(problem, blueprint)
                learners = plan.learners(model)
            solution = GalerkinSolution(problem, model)
            context = train(solution, *learners, context, iterations, settings.tolerance)
            yield solution

    def _prepare(self, context: Context) -> tuple[Problem, Plan]:
        """The problem in its window, and the plan for it. A checkpoint keeps its own."""
        problem = self.problem
        if saved := context.checkpoint:
            problem = problem.around(saved.get("window"))
            return problem, self._plan(problem, "wide" in saved["state"]["blueprint"])
        return placed(problem, context) if problem.window else problem, self.plan

    def _plan(self, problem: Problem, martingale: bool) -> Plan:
        return (MartingalePlan if martingale else ResidualPlan)(problem, self.settings)

    @staticmethod
    def restore(task: Task, state: dict[str, Any]) -> GalerkinSolution:
        return GalerkinSolution.restore(GalerkinModel, task, state)
