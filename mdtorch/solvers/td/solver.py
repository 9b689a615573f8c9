"""The model-free solver: the same mirror descent, with a critic learned from transitions."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.optimisers.gauss_newton import GaussNewton, require_fit
from mdtorch.preparation.start import for_learner, simulator_for
from mdtorch.problem import Task
from mdtorch.simulation import ProblemSimulator, Simulator
from mdtorch.simulation.experience import TRANSITIONS, final_score
from mdtorch.solvers.interface import Context, Solver, efforts
from mdtorch.solvers.td.critic import TDCritic
from mdtorch.solvers.td.model import AdvantageModel, cropped
from mdtorch.solvers.td.settings import Budget, Settings
from mdtorch.support import seeded
from mdtorch.training.model import NeuralSolution, restored
from mdtorch.training.schedule import Schedule

LEAST_ITERATIONS, ROWS = 170, 2_400_000


class TDSolution(NeuralSolution):
    kind = "td"
    advice = "It has too little experience for its noise; raise transitions and batch_size."
    other_advice = "Raise width, or accept a looser accuracy: a learner seldom gets within 2%."
    model: AdvantageModel

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        """Beside a wall, the little by which the actor falls short of the policy costs much."""
        model = self.model
        return model.value(t, x, model.policy(t.detach(), x.detach()) if model.landing else None)


class TemporalDifferences(Solver[Settings]):
    name = "td"
    settings_type = Settings

    def prepare(self, task: Task, context: Context) -> None:
        settings = self.settings
        context.require_one_process("td")
        if task.tau and not task.actions.bounded:
            raise InputError("tau: td takes none with unbounded actions. Bound them, or drop it")
        self.task = for_learner(task, settings.dt)
        self.simulator = simulator_for(cropped(self.task), settings.dt)
        # Larger batches average out more noise, but many finite actions make each row dear.
        batch_size = settings.batch_size or (8000 if task.actions.size > 100 else 24_000)
        self.width = settings.width or min(8 + 4 * task.domain.dim, 24)
        require_fit(batch_size, task.domain.dim, self.width, settings.depth, channels=1)
        # A value travels back about one time step in an iteration; small batches need more.
        steps = self.simulator.steps
        usual = max(LEAST_ITERATIONS, 4 * steps, ROWS // max(batch_size, 8000))
        iterations = settings.iterations or usual
        transitions = settings.transitions or TRANSITIONS
        if transitions < 2 * iterations * steps:
            raise InputError(
                f"transitions: {iterations} iterations on episodes of {steps} steps need "
                f"at least {2 * iterations * steps:,}. Raise it, or lower iterations"
            )
        self.budget = Budget(transitions, iterations, batch_size, transitions)

    def derived(self) -> dict[str, Any]:
        names = "transitions", "iterations", "batch_size"
        sizes = {name: getattr(self.budget, name) for name in names}
        return sizes | {"width": self.width, "dt": self.simulator.dt}

    def solutions(self, context: Context) -> Iterator[TDSolution]:
        from mdtorch.training.trainer import train  # Lightning is slow to import

        simulator, settings, plan = self.simulator, self.settings, self.budget
        fixed = bool(settings.transitions or settings.iterations)
        for effort in efforts(context, plan.iterations, fixed):
            budget = Budget(effort * plan.transitions, effort * plan.iterations, *plan[2:])
            with seeded(context.seed):
                blueprint, state = self._blueprint(), (context.checkpoint or {}).get("state")
                model = AdvantageModel(self.task, state["blueprint"] if state else blueprint)
                critic = TDCritic(model, simulator, budget)
            solution = TDSolution(self.task, model)
            solution.hold = simulator.dt
            actor_fitter = GaussNewton(model.actor.mlp, least_damping=1e-4)
            context = train(
                solution, critic, actor_fitter, context, Schedule(range(budget.iterations))
            )
            solution.diagnostics = final_score(simulator, model.policy, plan.transitions)
            yield solution

    def _blueprint(self) -> dict[str, Any]:
        steps, totals = self.simulator.play(self.simulator.at_random, 32)
        level = float(steps.cost[steps.done].min()) if steps.done.any() else 0.0
        return {
            "dt": self.simulator.dt,
            "cost_level": level,
            "cost_scale": float((totals - level).square().mean().sqrt()) or 1.0,
            "value": [self.width, self.settings.depth],
            **_wall_steps(self.simulator),
            "eta": self.settings.eta,
        }

    @staticmethod
    def restore(task: Task, state: dict[str, Any]) -> TDSolution:
        return TDSolution(task, restored(AdvantageModel, task, state))


def _wall_steps(simulator: Simulator) -> dict[str, float | None]:
    """If walls end episodes: a random step's change in the lowest, and a height that none falls."""
    if not (isinstance(simulator, ProblemSimulator) and simulator.domain.absorbs):
        return {"wall_step": None}
    steps = simulator.play(simulator.at_random, 512)[0]
    before, after = (simulator.domain.walls(x).amin(1) for x in (steps.x, steps.next_x))
    fall = before - after
    return {"wall_step": float(fall.square().mean().sqrt()), "exit_reach": 1.5 * float(fall.max())}
