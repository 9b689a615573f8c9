"""The tabular solver: collect, replay, update."""

import math
from typing import Any

import torch

from mdtorch.actions import Finite
from mdtorch.errors import DivergedError, InputError
from mdtorch.networks import MakeNetwork
from mdtorch.preparation.start import for_learner, simulator_for
from mdtorch.problem import Task
from mdtorch.simulation import Experience, experience
from mdtorch.solvers.interface import Attempt
from mdtorch.solvers.learner import Course, ModelFree
from mdtorch.solvers.tabular.settings import Settings
from mdtorch.solvers.tabular.tables import TABLES, Cells, Learner, TabularSolution
from mdtorch.support import memory, seeded
from mdtorch.training import Context, Metrics

# A cell gets a transition for each action, and never fewer than so many.
LEAST_VISITS = 50
MOST_BINS = 201
ROUNDS = 400
CURVE_POINTS = 20


class Tabular(ModelFree[Settings]):
    """The paper's Algorithm 3, on a table of cells."""

    name = "tabular"
    settings_type = Settings

    def prepare(self, task: Task, context: Context) -> None:
        """Make the simulator, and size the table by the budget."""
        settings = self.settings
        context.require_one_process("tabular")
        if not isinstance(task.actions, Finite):
            got = type(task.actions).__name__
            raise InputError(f"actions: expected Finite; got {got}. Use solver=td")
        self.task = for_learner(task, settings.dt)
        self.simulator = simulator_for(self.task, settings.dt)
        steps = self.simulator.steps
        dim = task.domain.dim
        actions = task.actions.size

        self.transitions = settings.transitions or experience.TRANSITIONS
        cells = self.transitions / (steps * max(actions, LEAST_VISITS))
        odd_bins = min(int(cells ** (1 / dim)), MOST_BINS) | 1  # Then one cell is central.
        self.bins = settings.bins or max(3, odd_bins)
        self.collect = settings.collect or max(steps, self.transitions // ROUNDS)
        self.planned = math.ceil(self.transitions / self.collect)
        self.is_fixed = settings.transitions is not None
        memory.require_memory(
            24 * steps * self.bins**dim * actions + 24 * settings.batch_size * actions,
            f"a table of {steps} × {self.bins}^{dim} × {actions} entries",
            "Lower bins, or use solver=td",
        )

    def derived(self) -> dict[str, Any]:
        sizes = {"transitions": self.transitions, "bins": self.bins, "collect": self.collect}
        return sizes | {"dt": self.simulator.dt}

    @staticmethod
    def restore(task: Task, state: dict[str, Any], network: MakeNetwork | None) -> TabularSolution:
        cells = Cells(task, state["bins"], state["steps"])
        return TabularSolution(cells, state["values"], state["duals"])

    @torch.no_grad()
    def _attempt(self, course: Course, context: Context) -> Attempt:
        simulator = self.simulator
        learner = Learner(simulator, Cells(self.task, self.bins, simulator.steps), self.settings)
        solution = TabularSolution(learner.cells, learner.values, learner.duals)
        solution.hold = simulator.dt
        if checkpoint := course.checkpoint:
            for name in TABLES:
                getattr(learner, name).copy_(checkpoint["training"][name])
            learner.replay = Experience(*checkpoint["training"]["replay"])
            solution.history = list(checkpoint["history"])

        def snapshot() -> dict[str, Any]:
            tables = {name: getattr(learner, name) for name in TABLES}
            return {
                **solution.record(),
                "training": {**tables, "replay": list(learner.replay or [])},
            }

        rounds = course.efforts[0] * self.planned
        for index in range(len(solution.history), rounds):
            with seeded(context.seed, 1, index):
                metrics = self._round(learner, index, rounds)
            if (index + 1) % max(1, rounds // CURVE_POINTS) == 0:
                policy = solution.choice_at
                metrics["cost"] = experience.running_score(simulator, policy, self.transitions)
            solution.history.append(metrics)
            context.monitor.report(index + 1, rounds, metrics, snapshot)
        solution.diagnostics = experience.final_score(
            simulator, solution.choice_at, self.transitions
        )
        return Attempt(solution, state=course._replace(checkpoint=snapshot()))

    def _round(self, learner: Learner, index: int, rounds: int) -> Metrics:
        """The metrics of one round, which collects some transitions and learns from the replay."""
        settings = self.settings
        spent = self._spent(index + 1)
        fresh = experience.gather(self.simulator, learner.behave, spent - self._spent(index))
        learner.replay = experience.remember(learner.replay, fresh, settings.replay)
        for _ in range(settings.gradient_steps):
            batch = experience.draw(learner.replay, settings.batch_size)
            error = learner.update(batch, progress=index / rounds)
        if not (math.isfinite(error) and learner.duals.amax(-1).isfinite().all()):
            raise DivergedError(f"the tables diverged in round {index + 1}. Lower alpha or eta")
        return {"critic_loss": error, "transitions": float(spent)}

    def _spent(self, rounds: int) -> int:
        """The transitions of so many rounds. A plan's last is short, to spend it exactly."""
        plans, rest = divmod(rounds, self.planned)
        return plans * self.transitions + rest * self.collect
