"""The mesh-free solver: it builds what a recipe calls for, and trains it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from statistics import median
from typing import Any

import torch
from torch.optim import Optimizer

from mdtorch.critics.martingale.critic import MartingaleCritic
from mdtorch.critics.residual.critic import ResidualCritic
from mdtorch.equation import Equation
from mdtorch.errors import InputError, MdtorchError
from mdtorch.networks.policy import firmness_for
from mdtorch.networks.ridges import RidgeNetwork
from mdtorch.optimisers.gauss_newton import Adam
from mdtorch.preparation import scales
from mdtorch.preparation.forcing import forcing_table
from mdtorch.preparation.short_time import short_time_expansion
from mdtorch.preparation.start import Start, find_start, for_rollouts, schemes_for
from mdtorch.preparation.traits import equation_of
from mdtorch.problem import Task
from mdtorch.solvers.galerkin.model import GalerkinModel, GalerkinSolution, build_model
from mdtorch.solvers.galerkin.recipe import CHARTED, Recipe, Settings, has_fixed_budget, recipe_for
from mdtorch.solvers.galerkin.warm_start import warm_start
from mdtorch.solvers.interface import EFFORTS, Context, Metrics, Solver, efforts, require_model
from mdtorch.support import seeded
from mdtorch.support.terminal import is_interactive
from mdtorch.training.model import Critic, restored
from mdtorch.training.schedule import Schedule

HOPELESS = 0.1  # a martingale loss that stays this large is the noise of costs too fine to fit
WRONG = 0.1  # an error this large is that of a false solution, which more training would keep
STALL = 0.8  # of the residual loss: what is left of it after as much work again
PILOT = Settings(critic="martingale", iterations=40)
PILOTED = "a pilot solve on paths"
SMALL_ACTOR = [12, 2, 768]  # width, depth and points of one that only starts the proximal step


class Galerkin(Solver[Settings]):
    name = "galerkin"
    settings_type = Settings
    terms, takes_initial = Equation.TERMS, True
    usual_error = 1.5e-3

    def prepare(self, task: Task, context: Context) -> None:
        if context.devices > 1 and is_interactive():
            raise InputError(
                "devices: each further process runs the program again, which a notebook or a "
                "prompt cannot be. Use a script or the command line, or leave it at 1"
            )
        self.given = equation_of(require_model(task))
        recipe, self.guess = recipe_for(self.given, self.settings), context.guess_for(self.given)
        self.critic = recipe.critic, recipe.reason
        warm = warm_start(self.given, context.initial, recipe)
        self.first_start = warm or self._find_start(again=False)

    def derived(self) -> dict[str, Any]:
        recipe = recipe_for(self.first_start.equation, self.settings, self.critic)
        names = "critic", "iterations", "batch_size", "width", "learning_rate"
        return {name: getattr(recipe, name) for name in names}

    def solutions(self, context: Context) -> Iterator[GalerkinSolution]:
        settings, saved, start = self.settings, None, self.first_start
        if context.checkpoint:
            saved, start = context.checkpoint["state"]["blueprint"], self._adopt(context.checkpoint)
        restart = (saved or {}).get("restart", 0)  # the iteration at which it started again
        planned = recipe_for(self.first_start.equation, settings, self.critic).iterations
        fixed = has_fixed_budget(self.given, settings, context.accuracy)
        for effort in efforts(context, planned, fixed):
            recipe, first = recipe_for(start.equation, settings, self.critic), effort == EFFORTS[0]
            recipe = replace(recipe, warm=bool(start.networks))
            origin = f"{start}, after {restart} iterations that went wrong" if restart else start
            self.choices = {"traits": str(start.equation.traits), "recipe/start": str(origin)}
            self.choices |= recipe.account()
            with seeded(context.seed, restart):
                saved = saved or blueprint(start, recipe) | {"restart": restart}
            schedule = Schedule(range(restart, effort * planned), settings.tolerance)
            stages = [schedule]
            if first and context.checked and recipe.adaptive:
                stages[:0] = schedule.shortcuts(context, recipe.opening)
            for stage in stages:
                if stage is stages[0] or not stage.is_over(context.history):
                    solution, context = _train(start, saved, recipe, context, stage)
                    self.provisional = not schedule.is_over(context.history)
                    yield solution
            if settings.eta:  # a fixed step is just slow
                continue
            error = solution.verdict.value if solution.verdict else 0.0
            wrong = error > WRONG and recipe.critic == "residual"
            if wrong and first:
                restart, saved, start = len(solution.history), None, self._find_start(again=True)
                context = replace(context, checkpoint={"history": solution.history})
            elif wrong or _has_stalled(solution.history[restart:], planned, recipe.critic):
                return

    @staticmethod
    def restore(task: Task, state: dict[str, Any]) -> GalerkinSolution:
        equation = equation_of(require_model(task), state["traits"])
        return GalerkinSolution(restored(build_model, equation, state))

    def _find_start(self, again: bool) -> Start:
        """To start again, the returns of paths are the safest guide, or else the other scheme."""
        equation, problem, grid = self.given, self.given.problem, self.settings.coarse_grid
        if self.critic[0] == "martingale":
            return for_rollouts(equation, self.guess, grid)
        if again and not problem.domain.kinds & CHARTED:
            with suppress(MdtorchError):
                pilot = Galerkin(problem, replace(PILOT, coarse_grid=grid), Context())
                guess = Context(initial=pilot.solve(Context())).guess_for(equation, PILOTED)
                return find_start(equation, guess, grid=grid)
        schemes = schemes_for(problem, grid)
        return find_start(equation, self.guess, schemes[::-1] if again else schemes, grid)

    def _adopt(self, checkpoint: dict[str, Any]) -> Start:
        """A run goes on with the critic, the truncated domain and the traits that it began with."""
        state, start = checkpoint["state"], self.first_start
        critic = "martingale" if "wide" in state["blueprint"] else "residual"
        if critic != self.critic[0]:
            self.critic = critic, "the checkpoint has it"
            start = self.first_start = self._find_start(again=False)
        start = self._find_start(again=True) if state["blueprint"].get("restart") else start
        before = start.equation.problem
        problem = before.as_given().around(checkpoint["window"])
        equation = equation_of(problem, state["traits"])
        if torch.equal(problem.domain.radii, before.domain.radii) and not problem.bounded:
            return start._replace(equation=equation)
        return start.within(equation)


def _train(
    start: Start, saved: dict[str, Any], recipe: Recipe, context: Context, schedule: Schedule
) -> tuple[GalerkinSolution, Context]:
    from mdtorch.training.trainer import train  # Lightning is slow to import

    with seeded(context.seed, schedule.span.start):
        solution = GalerkinSolution(build_model(start.equation, saved))
        if start.networks and not context.checkpoint:
            solution.model.load_state_dict(start.networks["weights"])
        fitters = learners(solution.model, start, recipe)
    solution.rivals = start.rivals
    return solution, train(solution, *fitters, context, schedule)


def _has_stalled(history: list[Metrics], planned: int, critic: str) -> bool:
    """Whether training on is in vain. The martingale loss has noise, which it would average out."""
    losses = [row["critic_loss"] for row in history]
    first, last = median(losses[:planned][-10:]), median(losses[-10:])
    if critic == "martingale":
        return last > HOPELESS
    return len(losses) > planned and last > STALL * first


def blueprint(start: Start, recipe: Recipe) -> dict[str, Any]:
    """The plain arguments of the value network and the actor."""
    if start.networks:
        return start.networks["blueprint"]
    equation, problem, settings = start.equation, start.equation.problem, recipe.settings
    found: dict[str, Any] = {"eta": settings.eta}
    if recipe.critic == "martingale":
        layer = 4 * short_time_expansion(equation).validity / equation.effective_horizon
        found["wide"], size = {"layer": min(1.0, layer), "width": recipe.width}, [recipe.width, 2]
    else:
        found["value"] = size = [recipe.width, settings.depth]
        found["scales"] = asdict(scales.measure(equation, start.guess))
        found["forcing"] = forcing_table(problem)
    found["bounded_step"] = equation.may_run_away and not settings.eta
    if settings.policy == "actor" and problem.controls.present:
        width = min(32 + 4 * max(problem.domain.dim, problem.actions.dim), 128)
        found["policy"] = {"width": width, "firmness": firmness_for(equation)}
    return found | {"actor": size if settings.eta else SMALL_ACTOR}


def learners(model: GalerkinModel, start: Start, recipe: Recipe) -> tuple[Critic, Optimizer]:
    """The critic, and the actor's optimiser."""
    network, settings = model.network, recipe.settings
    if not isinstance(network, RidgeNetwork):
        critic = ResidualCritic(network, recipe, None if settings.eta else start.guess)
        return critic, model.actor_fitter(partial(settings.fitter, least_damping=1e-5))
    if start.affine and not network.problem.domain.kinds & {"reflect", "periodic"}:
        network.start_from(start.affine)  # which is blind to those
    return MartingaleCritic(network, recipe, start.guess), model.actor_fitter(Adam)
