"""The mesh-free solver for a problem with dates. It solves the stages from the last to the first.

Each stage is a problem without dates, whose terminal cost is V just before the date that ends it.
So no critic knows of dates. A stage begins with the networks of the one after it, and trains for
longer the more it differs from that one.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mdtorch.errors import DivergedError
from mdtorch.networks import MakeNetwork
from mdtorch.preparation.stages import entry_states, relative_sizes, start_of_stage
from mdtorch.preparation.start import Start
from mdtorch.preparation.traits import equation_of
from mdtorch.problem import Problem, Task
from mdtorch.solution import Verdict
from mdtorch.solvers.galerkin.blueprint import blueprint_for, build_model, for_a_stage, has_scales
from mdtorch.solvers.galerkin.origin import Origin, account_of, train_from
from mdtorch.solvers.galerkin.solver import Galerkin, in_the_saved_domain
from mdtorch.solvers.galerkin.staged_solution import StagedSolution, own_part
from mdtorch.solvers.initial import guess_from
from mdtorch.solvers.interface import EFFORTS, Attempt, require_model
from mdtorch.support import seeded
from mdtorch.training import Context, Metrics, Monitor, Schedule, Snapshot

# A stage gets the usual iterations if it differs from the next one by so much. Otherwise its share
# of them is a power of its change, and no less than one over a power of the number of stages.
LARGE_CHANGE = 0.25
CHANGE_POWER = 3 / 4
STAGES_POWER = 2 / 3
FEWEST_ITERATIONS = 3
UNLIKE = 0.5  # A change beyond which the next stage's networks are no better a start than new ones.
PROBES = 512
BATCHES_OF_STATES = 4  # In which paths enter a stage.
SEEDS = 2**63


@dataclass
class March:
    """How far a pass over the stages has come. A checkpoint holds this, as its "training".

    Attributes:
        effort: the multiple of the usual work that the pass does.
        stage: the number of the one in hand.
        iterations: those that were done before it began.
        optimisers: their state at the end of the stage after it.
    """

    effort: int
    stage: int
    iterations: int = 0
    optimisers: list[dict[str, Any]] = field(default_factory=list)


class StagedGalerkin(Galerkin):
    """Mirror descent on networks, one stage at a time."""

    usual_error = math.inf  # Another pass is too much work to spend on an answer that is ok.

    @staticmethod
    def restore(task: Task, state: dict[str, Any], network: MakeNetwork | None) -> StagedSolution:
        equation = equation_of(require_model(task), state["traits"])
        return StagedSolution.restored(equation, state, network)

    def _first_attempt(self, context: Context) -> Attempt:
        if not (checkpoint := context.checkpoint):
            return self._new_pass(self.start, EFFORTS[0], [], context)
        start = in_the_saved_domain(self.start, checkpoint)
        solution = StagedSolution.restored(
            start.equation, checkpoint["state"], self.settings.network
        )
        march = March(**checkpoint["training"])
        solution.history = list(checkpoint["history"][: march.iterations])
        return self._marched(start, self._entries(start), solution, march, context)

    def _next_attempt(self, context: Context, last: Attempt, verdict: Verdict) -> Attempt | None:
        """One more pass, with twice the work, around the paths of the last one's policy."""
        if self._is_fixed(context) or last.state.effort > EFFORTS[0]:
            return None
        guess = guess_from(last.solution, self.given, "an earlier pass")
        start = self.recipe.find_start(self.given, guess)
        return self._new_pass(start, EFFORTS[1], last.solution.history, context)

    def _new_pass(
        self, start: Start, effort: int, history: list[Metrics], context: Context
    ) -> Attempt:
        equation = start.equation
        last = equation.problem.calendar.stages - 1
        entries = self._entries(start)
        with seeded(context.seed, 0):
            blueprint = blueprint_for(start, self.recipe)
            sizes = relative_sizes(start, entries) if has_scales(blueprint) else [1.0] * (last + 1)
            stage = equation.of_stage(last, equation.problem.start, lambda t, x: 0 * t)
            own = for_a_stage(blueprint, stage, sizes[last])
            untrained = build_model(stage, own, self.settings.network)
        solution = StagedSolution(equation, blueprint, sizes, [untrained] * (last + 1))
        solution.history = list(history)
        return self._marched(start, entries, solution, March(effort, last, len(history)), context)

    def _entries(self, start: Start) -> list[Tensor]:
        batch_size = self.recipe.sizes(start.equation).batch_size
        return entry_states(start, BATCHES_OF_STATES * batch_size)

    def _marched(
        self,
        start: Start,
        entries: list[Tensor],
        solution: StagedSolution,
        march: March,
        context: Context,
    ) -> Attempt:
        """The attempt once the stage in hand and all those before it are trained."""
        solution.rivals = start.rivals
        solution.diagnostics = account_of(self.recipe, start, solution.blueprint)
        while march.stage >= 0:
            try:
                march = self._train_stage(start, entries, solution, march, context)
            except DivergedError as error:
                error.solution = solution
                raise
        return Attempt(solution, state=march)

    def _train_stage(
        self,
        whole: Start,
        entries: list[Tensor],
        solution: StagedSolution,
        march: March,
        context: Context,
    ) -> March:
        """The march after one more stage, whose model is now the solution's."""
        number = march.stage
        seed = (context.seed + march.iterations) % SEEDS

        with seeded(seed, 0):
            start, change = _next_start(whole, entries, solution, number)

        iterations = march.effort * self._iterations(whole, change)
        blueprint = for_a_stage(solution.blueprint, start.equation, solution.sizes[number])
        origin = Origin(self.recipe, start, blueprint)
        schedule = Schedule(range(iterations), self.settings.tolerance)
        if change < UNLIKE:
            weights = solution.stages[number + 1].state_dict()
            origin = replace(origin, warm_weights=weights, warm_optimisers=march.optimisers)
            # A span that begins before 0 has the critic start halfway, past its large steps.
            schedule = replace(schedule, span=range(-iterations, iterations))
        elif self._may_end_early:
            schedule = replace(schedule, warm_up=origin.warm_up, ends_at_a_stall=True)

        monitor = StageMonitor(context.monitor, solution, march)
        trained, origin = train_from(origin, schedule, replace(context, seed=seed, monitor=monitor))
        solution.take(number, trained.model)
        solution.diagnostics["recipe/fit"] = trained.diagnostics["recipe/fit"]
        assert origin.training is not None
        return March(march.effort, number - 1, len(solution.history), origin.training["fitters"])

    def _iterations(self, whole: Start, change: float) -> int:
        """Those of a stage that differs by so much from the next."""
        usual = self.recipe.sizes(whole.equation).iterations
        by_change = min(change / LARGE_CHANGE, 1.0) ** CHANGE_POWER
        by_calendar = whole.equation.problem.calendar.stages**-STAGES_POWER
        return min(usual, max(round(usual * max(by_change, by_calendar)), FEWEST_ITERATIONS))


@dataclass
class StageMonitor(Monitor):
    """It passes a stage's iterations on as those of the whole solve, and keeps its history."""

    whole: Monitor
    solution: StagedSolution
    march: March

    def report(self, step: int, total: int, metrics: Metrics, snapshot: Snapshot) -> None:
        self.solution.history.append(metrics)
        expected = self.march.iterations + total * (self.march.stage + 1)
        checkpoint = partial(self._checkpoint, snapshot)
        self.whole.report(len(self.solution.history), expected, metrics, checkpoint)

    def diverged(self, step: int, last_sound: Snapshot) -> None:
        self.whole.diverged(len(self.solution.history), partial(self._checkpoint, last_sound))

    def _checkpoint(self, of_the_stage: Snapshot) -> dict[str, Any]:
        """The whole solution's. A run that resumes from it begins the stage in hand again."""
        assert of_the_stage is not None
        record = self.solution.record()
        unfinished = self.march.stage + 1
        record["state"]["stages"][:unfinished] = [own_part(of_the_stage()["state"])] * unfinished
        return record | {"training": vars(self.march)}


def _next_start(
    whole: Start, entries: list[Tensor], solution: StagedSolution, number: int
) -> tuple[Start, float]:
    """A stage's start, and how unlike it is to the stage after it.

    If the two are alike, its size in the solution becomes that at which the same weights fit best.
    """

    def later(t: Tensor, x: Tensor) -> Tensor:
        return solution._value_at(t.cpu(), x.cpu()).to(x)

    start = start_of_stage(whole, number, entries, later)
    if number + 1 == len(entries):
        return start, math.inf
    following = start_of_stage(whole, number + 1, entries, later)
    stages = start.equation.problem, following.equation.problem
    growth, change = _compared(*stages, may_grow=has_scales(solution.blueprint))
    if change < UNLIKE:
        solution.sizes[number] = growth * solution.sizes[number + 1]
    return start, change


@torch.no_grad()
def _compared(stage: Problem, following: Problem, *, may_grow: bool) -> tuple[float, float]:
    """By how many times a stage's terminal cost exceeds the next one's, and how unlike they are.

    That is what the growth leaves unexplained, over the cost's spread; or more, if the two differ
    in length.
    """
    x = torch.cat([stage.sample_start(PROBES), following.sample_start(PROBES)])
    own = stage.terminal_cost(x)
    own = own - own.mean()
    other = following.terminal_cost(x)
    other = other - other.mean()
    growth = float((own @ other / (other @ other)).nan_to_num(1.0)) if may_grow else 1.0
    in_cost = float((own - growth * other).norm() / (own.norm() + 1e-30)) if growth > 0 else 1.0
    in_length = abs(stage.horizon - following.horizon) / max(stage.horizon, following.horizon)
    return growth, max(in_cost, UNLIKE * in_length**2)
