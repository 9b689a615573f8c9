"""The model-free solver: the same mirror descent, with a critic learned from transitions."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from mdtorch import checks, experience
from mdtorch.context import Context, require_counts
from mdtorch.errors import InputError
from mdtorch.neural.advantage import AdvantageModel
from mdtorch.neural.fitting import GaussNewton, require_fit
from mdtorch.neural.martingale import MartingaleCritic
from mdtorch.neural.model import NeuralSolution
from mdtorch.randomness import seeded
from mdtorch.simulator import Simulator, simulator_for
from mdtorch.task import Task

NEEDS_MODEL = False


@dataclass(frozen=True)
class Settings:
    """Documented in `conf/solver/td.yaml`. None means: derive it from the problem."""

    transitions: int = 2_000_000
    dt: float | None = None
    iterations: int | None = None
    batch_size: int | None = None
    width: int | None = None
    depth: int = 3
    eta: float | None = None

    def __post_init__(self) -> None:
        require_counts(
            self,
            transitions=(1000, 10**12),
            iterations=(1, 10**8),
            batch_size=(16, 10**7),
            width=(2, 1024),
            depth=(1, 16),
        )
        if self.eta is not None:
            checks.number("eta", self.eta, above=0)

    def complete(self, task: Task, context: Context) -> "Settings":
        context.require_one_process("td")
        simulator = simulator_for(task, self.dt)
        # Larger batches average out more noise, but many finite actions make each row dear.
        batch_size = self.batch_size or (8000 if task.actions.size > 100 else 24_000)
        width = self.width or min(8 + 4 * task.domain.dim, 24)
        require_fit(batch_size, task.domain.dim, width, self.depth, channels=1)
        # A value travels back about one time step in an iteration; small batches need more.
        iterations = self.iterations or max(
            170, 4 * simulator.steps, 2_200_000 // max(batch_size, 8000)
        )
        if self.transitions < 2 * iterations * simulator.steps:
            raise InputError(
                f"transitions: {iterations} iterations on episodes of {simulator.steps} steps need "
                f"at least {2 * iterations * simulator.steps:,}. Raise it, or lower iterations"
            )
        return dataclasses.replace(self, iterations=iterations, batch_size=batch_size, width=width)


class TDSolution(NeuralSolution):
    kind = "td"


def solve(task: Task, settings: Settings, context: Context) -> NeuralSolution:
    from mdtorch.neural.training import train  # Lightning is slow to import, and `load` needs none

    assert settings.iterations
    simulator = simulator_for(task, settings.dt)
    with seeded(context.seed):
        level, scale = _cost_sizes(simulator)
        blueprint = {
            "dt": simulator.dt,
            "cost_level": level,
            "cost_scale": scale,
            "value": [settings.width, settings.depth],
            "eta": settings.eta,
        }
        model = AdvantageModel(task, blueprint)
        critic = MartingaleCritic(model, simulator, settings)
    solution = TDSolution(task, model)
    solution.hold = simulator.dt
    train(
        solution,
        critic,
        GaussNewton(model.actor.mlp, least_damping=1e-4),
        context,
        settings.iterations,
    )
    solution.diagnostics = experience.final_score(simulator, model.policy, settings.transitions)
    return solution


def restore(task: Task, state: dict[str, Any]) -> NeuralSolution:
    return TDSolution.restore(AdvantageModel, task, state)


def _cost_sizes(simulator: Simulator) -> tuple[float, float]:
    """The least and the range of what episodes' last steps cost, and of their totals, at random."""
    steps, totals = simulator.play(simulator.at_random, 32)
    level = float(steps.cost[steps.done].min()) if steps.done.any() else 0.0
    return level, float((totals - level).square().mean().sqrt()) or 1.0
