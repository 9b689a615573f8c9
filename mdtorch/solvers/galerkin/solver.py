"""The mesh-free solver."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from mdtorch.control import scales
from mdtorch.problem.task import Task
from mdtorch.solvers.galerkin.critic import BellmanCritic
from mdtorch.solvers.galerkin.growth import WIDENING, has_stalled, widened
from mdtorch.solvers.galerkin.model import GalerkinModel, GalerkinSolution
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.interface import EFFORTS, Context, Solver, efforts, require_model
from mdtorch.solvers.neural.fitting import require_fit
from mdtorch.support.randomness import seeded

ITERATIONS = 120


class Galerkin(Solver[Settings]):
    settings_type = Settings

    def __init__(self, task: Task, settings: Settings, context: Context) -> None:
        self.problem, self.settings = require_model(task), settings
        adam, dim = settings.optimizer == "adam", task.domain.dim
        self.batch_size = settings.batch_size or (512 if adam else 2000)
        self.width = settings.width or (48 if adam else 20 if dim <= 3 else 24)
        noises = self.problem.diffusion(*task.examples()[:2]).shape[2]
        require_fit(self.batch_size, dim, self.width, settings.depth, noises + 2, jacobian=not adam)
        self.scales = scales.measure(self.problem)
        usual = 3000 if adam else ITERATIONS if dim <= 16 else 2 * ITERATIONS // 3
        self.iterations = settings.iterations or (3 * usual // 2 if self.scales.sharp else usual)

    def attempts(self, context: Context) -> Iterator[GalerkinSolution]:
        from mdtorch.solvers.neural.training import train  # Lightning is slow to import

        problem, settings = self.problem, self.settings
        fixed = bool(settings.iterations or settings.tolerance)
        for effort in efforts(context, self.iterations, fixed):
            iterations = effort * self.iterations
            if (
                effort == EFFORTS[-1]
                and not settings.width
                and has_stalled(context, self.iterations)
            ):
                # A wider network's iterations cost twice as much.
                context = widened(context, problem, round(WIDENING * self.width))
                iterations -= self.iterations
            # A checkpoint's networks may be wider than planned, or those of an earlier release.
            state = context.checkpoint and context.checkpoint["state"]
            with seeded(context.seed):
                model = GalerkinModel(problem, state["blueprint"] if state else self._blueprint())
                critic = BellmanCritic(model.network, self.batch_size, settings)
            actor_fitter = settings.fitter(model.actor.mlp, least_damping=1e-5)
            solution = GalerkinSolution(problem, model)
            context = train(solution, critic, actor_fitter, context, iterations, settings.tolerance)
            yield solution

    def _blueprint(self) -> dict[str, Any]:
        size, eta = [self.width, self.settings.depth], self.settings.eta
        return {
            "scales": dataclasses.asdict(self.scales),
            "value": size,
            # Under the adaptive step the actor only supplies a starting point, so it can be small.
            "actor": size if eta else [12, 2, 768],
            "eta": eta,
        }

    @staticmethod
    def restore(task: Task, state: dict[str, Any]) -> GalerkinSolution:
        return GalerkinSolution.restore(GalerkinModel, task, state)
