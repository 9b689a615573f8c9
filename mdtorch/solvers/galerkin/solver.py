"""The mesh-free solver."""

from collections.abc import Iterator
from typing import Any

from mdtorch.problem.task import Task
from mdtorch.solvers.galerkin.choice import choose_critic
from mdtorch.solvers.galerkin.martingale.plan import MartingalePlan
from mdtorch.solvers.galerkin.model import GalerkinSolution, build_model
from mdtorch.solvers.galerkin.plan import Plan
from mdtorch.solvers.galerkin.residual.plan import ResidualPlan
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.galerkin.widening import WIDENING, has_stalled, last_loss, widened
from mdtorch.solvers.interface import EFFORTS, Context, Solver, efforts, require_model
from mdtorch.support.randomness import seeded


class Galerkin(Solver[Settings]):
    settings_type = Settings

    def __init__(self, task: Task, settings: Settings, context: Context) -> None:
        self.task = problem = require_model(task)
        self.settings = settings
        martingale = choose_critic(problem, settings) == "martingale"
        self.plan: Plan = (MartingalePlan if martingale else ResidualPlan)(problem, settings)

    def attempts(self, context: Context) -> Iterator[GalerkinSolution]:
        from mdtorch.solvers.neural.training import train  # Lightning is slow to import

        plan, settings = self._plan_for(context), self.settings
        problem = plan.problem.around((context.checkpoint or {}).get("window"))
        planned, fixed = plan.iterations, bool(settings.iterations or settings.tolerance)
        for effort in efforts(context, planned, fixed):
            iterations = effort * planned
            if effort == EFFORTS[-1] and not settings.width and has_stalled(context, planned):
                # A wider network's iterations cost up to twice as much.
                context = widened(context, problem, round(WIDENING * plan.width))
                iterations -= planned
            # A checkpoint's networks may be wider than planned, or those of an earlier release.
            state = context.checkpoint and context.checkpoint["state"]
            with seeded(context.seed):
                model = build_model(problem, state["blueprint"] if state else plan.blueprint())
                learners = plan.learners(model)
            solution = GalerkinSolution(problem, model)
            context = train(solution, *learners, context, iterations, settings.tolerance)
            yield solution
            if not plan.can_improve(last_loss(context)):
                return

    def _plan_for(self, context: Context) -> Plan:
        """A run from before there was a choice of critics goes on with the one that it had."""
        had_residual = context.checkpoint and "scales" in context.checkpoint["state"]["blueprint"]
        if had_residual and isinstance(self.plan, MartingalePlan):
            return ResidualPlan(self.task, self.settings)
        return self.plan

    @staticmethod
    def restore(task: Task, state: dict[str, Any]) -> GalerkinSolution:
        return GalerkinSolution.restore(build_model, task, state)
