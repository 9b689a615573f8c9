"""The mesh-free solver."""

import dataclasses
import warnings
from typing import Any

from mdtorch.control import scales
from mdtorch.problem.task import Task
from mdtorch.solvers.galerkin.critic import BellmanCritic
from mdtorch.solvers.galerkin.model import GalerkinModel, GalerkinSolution
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.interface import Context, Solver, require_model
from mdtorch.solvers.neural.fitting import require_fit
from mdtorch.support.randomness import seeded


class Galerkin(Solver[Settings]):
    settings_type = Settings

    def __init__(self, task: Task, settings: Settings, context: Context) -> None:
        self.problem, self.settings = require_model(task), settings
        adam, dim = settings.optimizer == "adam", task.domain.dim
        self.iterations = settings.iterations or (3000 if adam else 120 if dim <= 16 else 80)
        self.batch_size = settings.batch_size or (512 if adam else 2000)
        self.width = settings.width or (48 if adam else 20 if dim <= 3 else 24)
        noises = self.problem.diffusion(*task.examples()[:2]).shape[2]
        require_fit(self.batch_size, dim, self.width, settings.depth, noises + 2, jacobian=not adam)

    def solve(self, context: Context) -> GalerkinSolution:
        from mdtorch.solvers.neural.training import train  # Lightning is slow to import

        problem, settings = self.problem, self.settings
        size = [self.width, settings.depth]
        blueprint = {
            "scales": dataclasses.asdict(scales.measure(problem)),
            "value": size,
            # Under the adaptive step the actor only supplies a starting point, so it can be small.
            "actor": size if settings.eta else [12, 2, 768],
            "eta": settings.eta,
        }
        with seeded(context.seed):
            model = GalerkinModel(problem, blueprint)
            critic = BellmanCritic(model.network, self.batch_size, settings)
        actor_fitter = settings.fitter(model.actor.mlp, least_damping=1e-5)
        solution = GalerkinSolution(problem, model)
        train(solution, critic, actor_fitter, context, self.iterations, settings.tolerance)
        if len(solution.history) >= 50 and (loss := solution.history[-1]["critic_loss"]) > 0.1:
            warnings.warn(
                f"the Bellman residual is still {loss:.0%} of the equation's terms, so training "
                "has not converged. Check the solution with evaluation.estimate_error",
                stacklevel=3,
            )
        return solution

    @staticmethod
    def restore(task: Task, state: dict[str, Any]) -> GalerkinSolution:
        return GalerkinSolution.restore(GalerkinModel, task, state)
