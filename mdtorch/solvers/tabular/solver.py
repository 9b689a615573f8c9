"""The tabular solver: collect, replay, update."""

import math
from collections.abc import Iterator
from typing import Any

import torch

from mdtorch.actions import Finite
from mdtorch.errors import DivergedError, InputError
from mdtorch.preparation.start import for_learner, simulator_for
from mdtorch.problem import Task
from mdtorch.simulation import Experience, experience
from mdtorch.solvers.interface import Context, Solver, efforts
from mdtorch.solvers.tabular.settings import Settings
from mdtorch.solvers.tabular.tables import TABLES, Cells, Learner, TabularSolution
from mdtorch.support import memory, seeded


class Tabular(Solver[Settings]):
    name = "tabular"
    settings_type = Settings

    def prepare(self, task: Task, context: Context) -> None:
        settings = self.settings
        context.require_one_process("tabular")
        if not isinstance(task.actions, Finite):
            got = type(task.actions).__name__
            raise InputError(f"actions: expected Finite; got {got}. Use solver=td")
        self.task = for_learner(task, settings.dt)
        self.simulator = simulator_for(self.task, settings.dt)
        steps, dim, size = self.simulator.steps, task.domain.dim, task.actions.size
        self.transitions = settings.transitions or experience.TRANSITIONS
        # Enough transitions for each pair of a cell and an action; odd, so a cell is central.
        cells = self.transitions / (steps * max(size, 50))
        self.bins = settings.bins or max(3, min(int(cells ** (1 / dim)), 201) | 1)
        self.collect = settings.collect or max(steps, self.transitions // 400)
        memory.require_memory(
            24 * steps * self.bins**dim * size + 24 * settings.batch_size * size,
            f"a table of {steps} × {self.bins}^{dim} × {size} entries",
            "Lower bins, or use solver=td",
        )

    def derived(self) -> dict[str, Any]:
        sizes = {"transitions": self.transitions, "bins": self.bins, "collect": self.collect}
        return sizes | {"dt": self.simulator.dt}

    @torch.no_grad()
    def solutions(self, context: Context) -> Iterator[TabularSolution]:
        task, simulator, settings = self.task, self.simulator, self.settings
        learner = Learner(simulator, Cells(task, self.bins, simulator.steps), settings)
        solution = TabularSolution(learner.cells, learner.values, learner.duals)
        solution.hold, policy, replay = simulator.dt, solution.choice_at, None
        if context.checkpoint:
            for name in TABLES:
                getattr(learner, name).copy_(context.checkpoint["training"][name])
            replay = Experience(*context.checkpoint["training"]["replay"])
            solution.history = list(context.checkpoint["history"])

        def snapshot() -> dict[str, Any]:
            tables = {name: getattr(learner, name) for name in TABLES}
            return {**solution.record(), "training": {**tables, "replay": list(replay or [])}}

        planned = math.ceil(self.transitions / self.collect)
        for effort in efforts(context, planned, fixed=settings.transitions is not None):
            rounds = effort * planned
            for index in range(len(solution.history), rounds):
                spent = self._spent(index + 1, planned)
                with seeded(context.seed, 1, index):
                    wanted = spent - self._spent(index, planned)
                    fresh = experience.gather(simulator, learner.behave, wanted)
                    replay = experience.remember(replay, fresh, settings.replay)
                    error = self._learn(learner, replay, index, rounds)
                metrics = {"critic_loss": error, "transitions": float(spent)}
                if (index + 1) % max(1, rounds // 20) == 0:
                    metrics["cost"] = experience.running_score(simulator, policy, self.transitions)
                solution.history.append(metrics)
                context.monitor.report(index + 1, rounds, metrics, snapshot)
            solution.diagnostics = experience.final_score(simulator, policy, self.transitions)
            yield solution

    def _spent(self, rounds: int, planned: int) -> int:
        """The last round of each plan is short, so that it spends its transitions exactly."""
        return rounds // planned * self.transitions + rounds % planned * self.collect

    def _learn(self, learner: Learner, replay: Experience, index: int, rounds: int) -> float:
        for _ in range(self.settings.gradient_steps):
            batch = experience.draw(replay, self.settings.batch_size)
            error = learner.update(batch, index / rounds)
        if not (math.isfinite(error) and learner.duals.amax(-1).isfinite().all()):
            raise DivergedError(f"the tables diverged in round {index + 1}. Lower alpha or eta")
        return error

    @staticmethod
    def restore(task: Task, state: dict[str, Any]) -> TabularSolution:
        cells = Cells(task, state["bins"], state["steps"])
        return TabularSolution(cells, state["values"], state["duals"])
