"""The tabular solver: collect, replay, update."""

import math
from typing import Any

import torch

from mdtorch import experience
from mdtorch.context import Context
from mdtorch.errors import DivergedError
from mdtorch.randomness import seeded
from mdtorch.simulator import Transitions, simulator_for
from mdtorch.tabular.learner import TABLES, Learner
from mdtorch.tabular.settings import Settings
from mdtorch.tabular.tables import Cells, TabularSolution, restore
from mdtorch.task import Task

__all__ = ["NEEDS_MODEL", "Settings", "restore", "solve"]
NEEDS_MODEL = False


@torch.no_grad()
def solve(task: Task, settings: Settings, context: Context) -> TabularSolution:
    assert settings.bins and settings.collect
    simulator = simulator_for(task, settings.dt)
    learner = Learner(simulator, Cells(task, settings.bins, simulator.steps), settings)
    solution = TabularSolution(learner.cells, learner.values, learner.duals)
    solution.hold, replay = simulator.dt, None
    if context.checkpoint:
        for name in TABLES:
            getattr(learner, name).copy_(context.checkpoint["training"][name])
        replay = Transitions(*context.checkpoint["training"]["replay"])
        solution.history = list(context.checkpoint["history"])

    def snapshot() -> dict[str, Any]:
        tables = {name: getattr(learner, name) for name in TABLES}
        return {**solution.record(), "training": {**tables, "replay": list(replay or [])}}

    rounds = math.ceil(settings.transitions / settings.collect)
    for index in range(len(solution.history), rounds):
        spent = min((index + 1) * settings.collect, settings.transitions)
        with seeded(context.seed, 1, index):
            fresh = experience.gather(simulator, learner.behave, spent - index * settings.collect)
            replay = experience.remember(replay, fresh, settings.replay)
            for _ in range(settings.gradient_steps):
                error = learner.update(experience.draw(replay, settings.batch_size), index / rounds)
        if not (math.isfinite(error) and learner.duals.amax(-1).isfinite().all()):
            raise DivergedError(f"the tables diverged in round {index + 1}. Lower alpha or eta")
        metrics = {"critic_loss": error, "transitions": float(spent)}
        if (index + 1) % max(1, rounds // 20) == 0:
            metrics["cost"] = experience.score_on_the_way(
                simulator, solution.choice_at, settings.transitions
            )
        solution.history.append(metrics)
        context.monitor.report(index + 1, rounds, metrics, snapshot)
    solution.diagnostics = experience.final_score(
        simulator, solution.choice_at, settings.transitions
    )
    return solution
