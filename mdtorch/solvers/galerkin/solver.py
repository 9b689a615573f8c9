"""The mesh-free solver: where it starts, and what it tries after each verdict."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch

from mdtorch.equation import Equation
from mdtorch.errors import InputError, MdtorchError
from mdtorch.networks import MakeNetwork
from mdtorch.preparation.start import Start, find_start, schemes_for
from mdtorch.preparation.traits import equation_of
from mdtorch.problem import Task
from mdtorch.problem.dynamics import DEAR_NOISE
from mdtorch.solution import Solution, Verdict
from mdtorch.solvers.galerkin.blueprint import blueprint_for, build_model
from mdtorch.solvers.galerkin.choice import CHARTED, recipe_for, recipe_of
from mdtorch.solvers.galerkin.origin import Origin, train_from
from mdtorch.solvers.galerkin.recipes import Recipe
from mdtorch.solvers.galerkin.settings import CRITICS, Settings
from mdtorch.solvers.galerkin.solution import GalerkinSolution, restored_model
from mdtorch.solvers.galerkin.warm_start import WarmStart, warm_start
from mdtorch.solvers.initial import guess_from
from mdtorch.solvers.interface import EFFORTS, Attempt, Solver, efforts_from, require_model
from mdtorch.support import seeded
from mdtorch.support.terminal import is_interactive
from mdtorch.training import Context, Metrics, Schedule

SPURIOUS_ERROR = 0.1  # A V that is so far off solves the wrong problem, and would go on doing so.
PILOT = Settings(critic="martingale", iterations=40)


class Course(NamedTuple):
    """What lies ahead of a solve.

    A solve does one, two or four times the usual work, which are its efforts. Each effort has one
    or more stages, and each stage ends in an attempt that the verdict judges.

    Attributes:
        origin: where training goes on from.
        planned: the iterations of the usual work.
        efforts: the multiples of those at which it may still end, beginning with the one in hand.
        stages: the schedules that are left for the effort in hand. All but the last end early.
    """

    origin: Origin
    planned: int
    efforts: list[int]
    stages: list[Schedule]


class Galerkin(Solver[Settings]):
    """Mirror descent on networks, for a known model."""

    name = "galerkin"
    settings_type = Settings
    terms = Equation.TERMS
    takes_initial = True
    usual_error = 1.5e-3

    def prepare(self, task: Task, context: Context) -> None:
        """Choose the critic, and find the truncated domain and the initial guess."""
        if context.devices > 1 and is_interactive():
            raise InputError(
                "devices: each further process runs the program again, which a notebook or a "
                "prompt cannot be. Use a script or the command line, or leave it at 1"
            )
        self.given = equation_of(require_model(task))
        self.recipe = recipe_for(self.given, self.settings)
        self.recipe.sizes(self.given)  # What it refuses should not wait for the initial guess.
        self.guess = guess_from(context.initial, self.given)
        warm = warm_start(self.given, context.initial, self.recipe)
        self.start, self.warm_state = warm or WarmStart(self._usual_start(self.recipe), None)
        if make := self.settings.network:  # A bad one is refused before any file is written.
            with seeded(0):
                build_model(self.start.equation, blueprint_for(self.start, self.recipe), make)

    def derived(self) -> dict[str, Any]:
        sizes = self.recipe.sizes(self.start.equation)._asdict()
        sizes["width"] = None if self.settings.network else sizes["width"]
        return {"critic": self.recipe.title, "learning_rate": self.recipe.learning_rate, **sizes}

    def for_nearby(self, task: Task, last: Solution, context: Context, is_close: bool) -> Self:
        """A plan that goes on from the last solution, unless a new affine guess will do better."""
        initial = None if self.start.affine else last
        return super().for_nearby(task, last, replace(context, initial=initial), is_close)

    def with_effort(self, effort: float) -> Self:
        iterations = math.ceil(effort * self.recipe.sizes(self.start.equation).iterations)
        other = copy.copy(self)
        other.settings = replace(self.settings, iterations=iterations)
        other.recipe = replace(self.recipe, settings=other.settings)
        return other

    @staticmethod
    def restore(task: Task, state: dict[str, Any], network: MakeNetwork | None) -> GalerkinSolution:
        equation = equation_of(require_model(task), state["traits"])
        return GalerkinSolution(restored_model(equation, state, network))

    def _first_attempt(self, context: Context) -> Attempt:
        origin = self._resumed(context.checkpoint) if context.checkpoint else self._new(context)
        planned = origin.recipe.sizes(self.start.equation).iterations
        efforts = efforts_from(len(origin.history), planned, is_fixed=self._is_fixed(context))
        return self._attempt(self._course(origin, planned, efforts, context), context)

    def _next_attempt(self, context: Context, last: Attempt, verdict: Verdict) -> Attempt | None:
        """The attempt after more training, or None if that is unlikely to help.

        It first finishes the usual work. Then it starts again, once, if V is spurious. Otherwise
        it doubles the work, for as long as the loss falls and there are `EFFORTS` left.
        """
        course: Course = last.state
        origin = course.origin
        if stages := [stage for stage in course.stages if not stage.is_over(origin.history)]:
            return self._attempt(course._replace(stages=stages), context)
        spent, *remaining = course.efforts
        if not remaining:
            return None

        # After small steps, a large error or a flat loss only means that the work is unfinished.
        if self.settings.chosen_update.is_greedy:
            is_spurious = origin.recipe.may_restart and verdict.value > SPURIOUS_ERROR
            losses = [row["critic_loss"] for row in origin.history[origin.first_iteration :]]
            if is_spurious and spent == EFFORTS[0]:
                origin = self._restarted(origin.recipe, origin.history, context)
            elif is_spurious or origin.recipe.has_stalled(losses, course.planned):
                return None
        return self._attempt(self._course(origin, course.planned, remaining, context), context)

    def _attempt(self, course: Course, context: Context) -> Attempt:
        """The attempt at the end of the next stage."""
        stage, *later = course.stages
        solution, origin = train_from(course.origin, stage, context)
        is_provisional = not course.stages[-1].is_over(solution.history)
        return Attempt(solution, is_provisional, course._replace(origin=origin, stages=later))

    def _course(self, origin: Origin, planned: int, efforts: list[int], context: Context) -> Course:
        """The course that begins with the first of the `efforts`."""
        settings = self.settings
        whole = Schedule(range(origin.first_iteration, efforts[0] * planned), settings.tolerance)
        stages = [whole]
        if context.checked and self._may_end_early and efforts[0] == EFFORTS[0]:
            stages = [*whole.shortcuts(origin.history, context.accuracy, origin.warm_up), whole]
        return Course(origin, planned, efforts, stages)

    @property
    def _may_end_early(self) -> bool:
        """Whether the critic's loss can end a run, which would hide an actor that lags."""
        settings = self.settings
        loss_tells = settings.chosen_update.is_greedy and settings.policy == "greedy"
        return loss_tells and not settings.fixes_budget

    def _is_fixed(self, context: Context) -> bool:
        """Whether it gets one attempt. So does a solve of many minutes, without an accuracy."""
        is_slow = self.recipe.is_slow or self.given.problem.noise_size > DEAR_NOISE
        return self.settings.fixes_budget or (is_slow and not context.accuracy)

    # The ways to an origin

    def _new(self, context: Context) -> Origin:
        if warm := self.warm_state:
            return Origin(self.recipe, self.start, warm["blueprint"], warm["weights"])
        with seeded(context.seed, 0):
            return Origin(self.recipe, self.start, blueprint_for(self.start, self.recipe))

    def _restarted(self, recipe: Recipe, history: list[Metrics], context: Context) -> Origin:
        start = self._other_start()
        with seeded(context.seed, len(history)):
            blueprint = blueprint_for(start, recipe, restart=len(history))
        return Origin(recipe, start, blueprint, history=history)

    def _resumed(self, checkpoint: dict[str, Any]) -> Origin:
        """A run goes on with the critic, the truncated domain and the traits that it began with."""
        state = checkpoint["state"]
        blueprint = state["blueprint"]
        recipe = self.recipe
        start = self.start
        warm_weights = self.warm_state and self.warm_state["weights"]
        if blueprint["critic"] != recipe.name:
            recipe = recipe_of(
                self.settings, CRITICS[blueprint["critic"]](), "the checkpoint has it"
            )
            start = self._usual_start(recipe)
            warm_weights = None
        if blueprint["restart"]:
            start = self._other_start()
            warm_weights = None

        start = in_the_saved_domain(start, checkpoint)
        if self.settings.network:  # This refuses a module that has changed since.
            restored_model(start.equation, state, self.settings.network)
        history = list(checkpoint["history"])
        return Origin(
            recipe, start, blueprint, warm_weights, history=history, training=checkpoint["training"]
        )

    def _usual_start(self, recipe: Recipe) -> Start:
        return recipe.find_start(self.given, self.guess)

    def _other_start(self) -> Start:
        """A start for after a spurious solution.

        The returns of paths are the safest guide, so it is a short solve by the martingale critic.
        Where that cannot serve, it is the other coarse scheme.
        """
        problem = self.given.problem
        grid = self.settings.coarse_grid
        if not problem.domain.kinds & CHARTED:
            with suppress(MdtorchError):
                pilot = Galerkin(problem, replace(PILOT, coarse_grid=grid), Context())
                guess = guess_from(pilot.solve(Context()), self.given, "a pilot solve on paths")
                return find_start(self.given, guess, grid=grid)
        return find_start(self.given, self.guess, schemes_for(problem, grid)[::-1], grid)


def in_the_saved_domain(start: Start, checkpoint: dict[str, Any]) -> Start:
    """The same start, with the truncated domain and the traits that a checkpoint has."""
    before = start.equation.problem
    problem = before.as_given().around(checkpoint["window"])
    equation = equation_of(problem, checkpoint["state"]["traits"])
    if torch.equal(problem.domain.radii, before.domain.radii) and not problem.bounded:
        return start._replace(equation=equation)
    return start.within(equation)
