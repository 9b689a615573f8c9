"""The mesh-free solver."""

from collections.abc import Iterator
from typing import Any

import torch

from mdtorch.equation import Equation
from mdtorch.preparation.start import find_start, for_rollouts, guessed_again
from mdtorch.preparation.traits import equation_of
from mdtorch.problem import Task
from mdtorch.solvers.galerkin.learners import blueprint, learners
from mdtorch.solvers.galerkin.model import GalerkinSolution, build_model
from mdtorch.solvers.galerkin.recipe import recipe_for
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.galerkin.widening import WIDENING, has_stalled, last_loss, widened
from mdtorch.solvers.interface import EFFORTS, Context, Solver, efforts, require_model
from mdtorch.solvers.neural import restored
from mdtorch.support import seeded

HOPELESS = 0.1  # a martingale loss that stays this large is the noise of costs too fine to fit


class Galerkin(Solver[Settings]):
    name = "galerkin"
    settings_type = Settings
    terms, takes_initial = Equation.TERMS, True

    def prepare(self, task: Task, context: Context) -> None:
        self.given = equation_of(require_model(task))
        recipe, self.guess = recipe_for(self.given, self.settings), context.guess_for(self.given)
        self._find_start(recipe.critic, recipe.reason)

    def solutions(self, context: Context) -> Iterator[GalerkinSolution]:
        from mdtorch.solvers.neural.training import train  # Lightning is slow to import

        if context.checkpoint:
            self._adopt(context.checkpoint)
        start, settings, equation = self.start, self.settings, self.start.equation
        recipe = recipe_for(equation, settings, self.critic)
        self.choices = {"traits": str(equation.traits), "recipe/start": str(start)}
        self.choices |= recipe.account()
        planned, fixed = recipe.iterations, bool(settings.iterations or settings.tolerance)
        for effort in efforts(context, planned, fixed):
            iterations = effort * planned
            if effort == EFFORTS[-1] and not settings.width and has_stalled(context, planned):
                context = widened(context, equation, width := round(WIDENING * recipe.width))
                self.choices["recipe/sizes"] += f"; then width {width}, since the loss stalled"
                iterations -= planned  # a wider network's cost up to twice as much
            saved = context.checkpoint and context.checkpoint["state"]["blueprint"]
            with seeded(context.seed):
                model = build_model(equation, saved or blueprint(start, recipe, settings))
                critic, actor_fitter = learners(model, start, recipe, settings)
            solution = GalerkinSolution(model)
            context = train(solution, critic, actor_fitter, context, iterations, settings.tolerance)
            yield solution
            if recipe.critic == "martingale" and not last_loss(context) < HOPELESS:
                return

    @staticmethod
    def restore(task: Task, state: dict[str, Any]) -> GalerkinSolution:
        equation = equation_of(require_model(task), state["traits"])
        return GalerkinSolution(restored(build_model, equation, state))

    def _find_start(self, critic: str, reason: str) -> None:
        self.critic = critic, reason
        if critic == "martingale":
            self.start = for_rollouts(self.given, self.guess)
        else:
            self.start = find_start(self.given, self.guess, self.settings.coarse_grid)

    def _adopt(self, checkpoint: dict[str, Any]) -> None:
        """A run goes on with the critic, the truncated domain and the traits that it began with."""
        state = checkpoint["state"]
        critic = "martingale" if "wide" in state["blueprint"] else "residual"
        if critic != self.critic[0]:
            self._find_start(critic, "the checkpoint has it")
        problem = self.start.equation.problem.around(checkpoint["window"])
        equation, before = equation_of(problem, state["traits"]), self.start.equation.problem
        if torch.equal(problem.domain.radii, before.domain.radii):
            self.start = self.start._replace(equation=equation)
        else:
            self.start = guessed_again(self.start, equation)
