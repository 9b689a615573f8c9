"""The model-free solver: the same mirror descent, with a critic learned from transitions."""

from typing import Any

from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.networks import MLP, MakeNetwork
from mdtorch.optimisers import Damping, GaussNewton, require_fit
from mdtorch.preparation.start import for_learner, simulator_for
from mdtorch.problem import Task
from mdtorch.simulation import ProblemSimulator, Simulator
from mdtorch.simulation.experience import TRANSITIONS, final_score
from mdtorch.solvers.interface import Attempt
from mdtorch.solvers.learner import Course, ModelFree
from mdtorch.solvers.td.critic import EVEN_ROWS, TDCritic
from mdtorch.solvers.td.model import AdvantageModel, cropped
from mdtorch.solvers.td.settings import Budget, Settings
from mdtorch.support import seeded
from mdtorch.training import Context, NeuralSolution, Schedule
from mdtorch.updates import FixedStep

# Larger batches average out more noise, but many finite actions make each row expensive.
BATCH = 24_000
MANY_ACTIONS = 100
# Small batches need more iterations, to fit so many rows in all.
LEAST_ITERATIONS = 170
ROWS = 2_400_000
WIDTHS = 8, 24  # The least, to which each dimension adds four, and the most.
ACTOR_DAMPING = Damping(least=1e-4)  # Its targets are noisy, so it should not fit them exactly.
# The episodes of random play that show the size of the costs, and of the steps beside a wall.
COST_EPISODES = 32
WALL_EPISODES = 512
EXIT_MARGIN = 1.5  # Times the longest fall towards a wall that random play showed.


class TDSolution(NeuralSolution):
    """V and the policy, as they were learned from transitions."""

    kind = "td"
    advice = "It has too little experience for its noise; raise transitions and batch_size."
    other_advice = "Raise width, or accept a looser accuracy: a learner seldom gets within 2%."
    model: AdvantageModel

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        """Beside a wall, the little by which the actor falls short of the policy costs much."""
        model = self.model
        return model.value(t, x, model.policy(t.detach(), x.detach()) if model.landing else None)


class TemporalDifferences(ModelFree[Settings]):
    """Mirror descent on networks, with continuous-time q-learning as its critic."""

    name = "td"
    settings_type = Settings

    def prepare(self, task: Task, context: Context) -> None:
        """Make the simulator, and settle the budget."""
        settings = self.settings
        context.require_one_process("td")
        if task.tau and not task.actions.bounded:
            raise InputError("tau: td takes none with unbounded actions. Bound them, or drop it")
        self.task = for_learner(task, settings.dt)
        self.simulator = simulator_for(cropped(self.task), settings.dt)

        dim = task.domain.dim
        batch_size = settings.batch_size or (
            EVEN_ROWS if task.actions.size > MANY_ACTIONS else BATCH
        )
        self.width = settings.width or min(WIDTHS[0] + 4 * dim, WIDTHS[1])
        weights = MLP.count_weights(dim, self.width, settings.depth)
        require_fit(batch_size, channels=1, weights=weights, remedy="Lower batch_size or width")

        steps = self.simulator.steps  # A value travels back about one of these in an iteration.
        usual = max(LEAST_ITERATIONS, 4 * steps, ROWS // max(batch_size, EVEN_ROWS))
        iterations = settings.iterations or usual
        transitions = settings.transitions or TRANSITIONS
        if transitions < 2 * iterations * steps:
            raise InputError(
                f"transitions: {iterations} iterations on episodes of {steps} steps need "
                f"at least {2 * iterations * steps:,}. Raise it, or lower iterations"
            )
        self.budget = Budget(transitions, iterations, batch_size, planned=transitions)
        self.planned = iterations
        self.is_fixed = bool(settings.transitions or settings.iterations)

    def derived(self) -> dict[str, Any]:
        names = "transitions", "iterations", "batch_size"
        sizes = {name: getattr(self.budget, name) for name in names}
        return sizes | {"width": self.width, "dt": self.simulator.dt}

    @staticmethod
    @seeded(0)
    def restore(task: Task, state: dict[str, Any], network: MakeNetwork | None) -> TDSolution:
        model = AdvantageModel(task, state["blueprint"])
        return TDSolution(task, model.with_weights(state["weights"]))

    def _attempt(self, course: Course, context: Context) -> Attempt:
        # Lightning is slow to import.
        from mdtorch.training.module import MirrorDescent
        from mdtorch.training.trainer import train

        budget = self.budget.times(course.efforts[0])
        checkpoint = course.checkpoint
        update = self.settings.chosen_update
        with seeded(context.seed):
            blueprint = self._blueprint()
            model = AdvantageModel(
                self.task, checkpoint["state"]["blueprint"] if checkpoint else blueprint
            )
            critic = TDCritic(model, self.simulator, budget)
        actor_optimiser = GaussNewton(model.actor.mlp, ACTOR_DAMPING)
        module = MirrorDescent(model, critic, update, actor_optimiser, context.seed)

        solution = TDSolution(self.task, model)
        solution.hold = self.simulator.dt
        solution.history = list(checkpoint["history"]) if checkpoint else []
        saved = checkpoint["training"] if checkpoint else None
        schedule = Schedule(range(budget.iterations))
        step_sizes = ["eta"] * isinstance(update, FixedStep)
        training = train(solution, module, schedule, context, saved, step_sizes)
        solution.diagnostics = final_score(self.simulator, model.policy, budget.planned)
        return Attempt(
            solution, state=course._replace(checkpoint=solution.record() | {"training": training})
        )

    def _blueprint(self) -> dict[str, Any]:
        """The model's plain arguments, with the sizes of the costs that random play shows."""
        steps, totals = self.simulator.play(self.simulator.at_random, COST_EPISODES)
        level = float(steps.cost[steps.done].min()) if steps.done.any() else 0.0
        return {
            "dt": self.simulator.dt,
            "cost_level": level,
            "cost_scale": float((totals - level).square().mean().sqrt()) or 1.0,
            "value": [self.width, self.settings.depth],
            **_wall_steps(self.simulator),
            "greedy_update": self.settings.chosen_update.is_greedy,
        }


def _wall_steps(simulator: Simulator) -> dict[str, float | None]:
    """How far a step moves towards the nearest wall: typically, and at the very most.

    The first is None if no wall ends an episode.
    """
    if not (isinstance(simulator, ProblemSimulator) and simulator.domain.absorbs):
        return {"wall_step": None}
    steps, _ = simulator.play(simulator.at_random, WALL_EPISODES)
    before, after = (simulator.domain.walls(x).amin(1) for x in (steps.x, steps.next_x))
    fall = before - after
    typical = float(fall.square().mean().sqrt())
    return {"wall_step": typical, "exit_reach": EXIT_MARGIN * float(fall.max())}
