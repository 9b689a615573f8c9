"""The model-free critic: fit V and q so that the TD errors are martingale increments."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from mdtorch.actions import Choice, Finite
from mdtorch.critics import Batch, Critic
from mdtorch.networks import MLP
from mdtorch.optimisers import Damping, GaussNewton
from mdtorch.simulation import Experience, Policy, Simulator, experience
from mdtorch.solvers.td.exits import ExitRecord
from mdtorch.solvers.td.model import AdvantageModel
from mdtorch.solvers.td.settings import Budget
from mdtorch.support import dot, in_chunks
from mdtorch.training import Metrics

REPLAY = 2**20
AIMLESS = 0.04  # The share of random play, which keeps V honest where the policy does not go.
ANY_ACTION = 0.05  # The chance of any finite action, since the nearest may never be an extreme one.
# An exploring action lies uniform ** power of the way to a random one, and the power grows.
FIRST_EXPLORATION_POWER = 0.7
EXPLORATION_POWER_RISE = 1.2

# Early on the targets move fast and small batches keep up. Late, noise is what matters.
FIRST_SHARE = 0.3
FEWEST_ROWS = 16
EVEN_ROWS = 8000  # Rows beyond these favour the last steps, where V is steepest.
SMALL_BATCH = 2048  # Enough for the fits whose targets have little noise.
CURVE_POINTS = 15

# With less weight on the identity, weights that few rows feel leap about and hold the others back.
VALUE_DAMPING = Damping(least_identity_weight=0.2)
LEAST_DAMPING = 1e-6
NOISY_DAMPING = 2e-5  # Without it, each step would fit the noise of its own batch.
NOISE = 5e-2  # As a share of the targets. A converged fit of noiseless data errs well below it.
RELEVELLING = 0.15  # The share of a step's mean error that is carried back in one iteration.

# The network for the size of the errors is small, and is fitted as if late in a run.
SPREAD_WIDTH = 8
SPREAD_DAMPING = Damping(least=1e-2, least_identity_weight=0.3)
SPREAD_PROGRESS = 0.6
SPREAD_RANGE = 6  # In logarithms.
LEAST_ERROR = 1e-6
SPREAD_FLOOR = 1.5  # Times the median size, so that no quiet row takes over the loss.


class TDCritic(Critic):
    """Regresses V + q·dt on cost + V′, with q centred under the policy.

    V′ is held fixed in each fit. That makes the TD error orthogonal to the present, which is the
    martingale condition; minimising its square through V′ too would be biased by the noise.
    """

    def __init__(self, model: AdvantageModel, simulator: Simulator, budget: Budget) -> None:
        super().__init__()
        self.model = model
        self.simulator = simulator
        self.budget = budget
        # It predicts log |TD error| from the features and from how unusual the action is.
        self.spread = MLP(model.actor.mlp.inputs + 1, SPREAD_WIDTH, depth=2, outputs=1)
        self.exits = ExitRecord(model, budget.planned)
        self.replay: Experience | None = None
        self.rounds = 0

    def setup(self) -> list[Optimizer]:
        self.value_fitter = GaussNewton(self.model.carrying_on, VALUE_DAMPING)
        self.spread_fitter = GaussNewton(self.spread, SPREAD_DAMPING)
        return [self.value_fitter, self.spread_fitter, *self.exits.fitters]

    def collect(self, policy: Policy, progress: float) -> Batch:
        """Some points of a sample from the replay, which is the batch's data, after more play."""
        self.rounds += 1
        spent = self.budget.spent_after(self.rounds)
        wanted = spent - self.budget.spent_after(self.rounds - 1)
        fresh = self._play(wanted, progress)
        exited = fresh.done & (fresh.next_t < self.simulator.horizon - self.simulator.dt / 2)
        self.exits.add(fresh, exited)
        if not exited.all():
            recent = max(min(REPLAY, spent // 2), wanted)
            self.replay = experience.remember(self.replay, fresh.rows(~exited), capacity=recent)

        share = FIRST_SHARE + (1 - FIRST_SHARE) * progress**2
        sample = self._draw(
            self.replay or fresh, max(FEWEST_ROWS, int(self.budget.batch_size * share))
        )
        t = sample.t[:SMALL_BATCH]
        x = sample.x[:SMALL_BATCH]
        return Batch(t, x, self.model.hamiltonian(t, x), data=sample)

    @torch.no_grad()
    def fit(self, batch: Batch, choice: Choice, progress: float) -> Metrics:
        """The typical TD error and the learning curve, before one step on V and q."""
        model = self.model
        sample: Experience = batch.data
        features = model.features(sample.t, sample.x)
        policy = model.actor(features)  # It has just learned the improved choice, and is smooth.
        target = self._targets(sample, policy, progress)
        centred = model.basis.at(sample.action) - model.basis.mean(policy.primal.float())

        def td_error() -> Tensor:
            value, advantage = model.value_and_advantage(features)
            return (value + dot(advantage, centred) - target) / model.cost_scale

        typical, expected = self._error_sizes(td_error(), features, centred)
        weight = self._thinning(sample) / (expected + SPREAD_FLOOR * expected[:EVEN_ROWS].median())
        noisiness = self._noisiness(typical, target)
        self.value_fitter.schedule = _damping_under(noisiness, progress)
        settled = 1 - (1 - progress) ** (1 + noisiness)  # Noise needs a longer run of short steps.
        self.value_fitter.fit(lambda: weight * td_error(), progress=settled)
        if progress > 0.5:
            self._relevel(sample.t, -model.cost_scale * td_error(), weight.square())
        self.exits.fit(settled)
        return {"critic_loss": float(typical)} | self._learning_curve()

    def get_extra_state(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "replay": self.replay and list(self.replay)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.rounds = state["rounds"]
        self.replay = state["replay"] and Experience(*state["replay"])

    def _play(self, wanted: int, progress: float) -> Experience:
        aimless = max(1, int(AIMLESS * wanted))
        explore = partial(self._explore, progress=progress)
        random = experience.gather(self.simulator, self.simulator.at_random, aimless)
        return Experience.join(
            [random, experience.gather(self.simulator, explore, wanted - aimless)]
        )

    def _explore(self, t: Tensor, x: Tensor, progress: float) -> Tensor:
        """An action between the actor's and a random one, and usually near the first."""
        actions = self.simulator.actions
        n = len(t)
        usual = actions.action(self.model.actor(self.model.features(t, x)).primal).to(x)
        reach = torch.rand(n, 1) ** (FIRST_EXPLORATION_POWER + EXPLORATION_POWER_RISE * progress)
        action = torch.lerp(usual, actions.sample(n).to(x), reach)
        if not isinstance(actions, Finite):
            return actions.narrow(action.double(), x)
        nearest = actions.nearest(action)
        return torch.where(torch.rand(n) < ANY_ACTION, torch.randint(actions.size, (n,)), nearest)

    def _targets(self, sample: Experience, policy: Choice, progress: float) -> Tensor:
        """Each step's cost and penalty, plus the discounted V after it, less V's level."""
        simulator = self.simulator
        onward = torch.where(sample.done, 0, self._value_after(sample, progress))
        penalty = simulator.penalty(sample.t, sample.x, policy) * simulator.dt
        target = sample.cost + penalty + math.exp(-simulator.discount * simulator.dt) * onward
        return target - self.model.level(sample.t)

    def _value_after(self, sample: Experience, progress: float) -> Tensor:
        """V after each step. Late in a run, over finite actions, it is that of the best one.

        The actor is a mixture, which costs more at every step. By then that is most of V's error.
        """
        model = self.model
        points = sample.next_t, sample.next_x
        if progress < 0.5 or not isinstance(self.simulator.actions, Finite):
            return model.value(*points)
        return in_chunks(lambda t, x: [model.value(t, x, model.policy(t, x))], *points)[0]

    def _error_sizes(
        self, errors: Tensor, features: Tensor, centred: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The typical size of the errors, and that to expect in each row from the present alone."""
        inputs = torch.cat([features, centred.norm(dim=1, keepdim=True)], 1)
        logarithms = (errors.abs() + LEAST_ERROR).log()
        typical = logarithms[:EVEN_ROWS].mean()
        wanted = logarithms[:SMALL_BATCH] - typical
        self.spread_fitter.fit(
            lambda: self.spread(inputs[:SMALL_BATCH])[:, 0] - wanted, progress=SPREAD_PROGRESS
        )
        predicted = self.spread(inputs)[:, 0].clamp(-SPREAD_RANGE, SPREAD_RANGE)
        return typical.exp(), (typical + predicted).exp()

    def _noisiness(self, typical_error: Tensor, target: Tensor) -> float:
        """A number from 0 to 1 for how far the errors stay large enough to be noise."""
        usual = (target - target.min()).median() / self.model.cost_scale + 1e-12
        return min(1.0, float(typical_error / usual) / NOISE) ** 2

    def _relevel(self, t: Tensor, errors: Tensor, weight: Tensor) -> None:
        """Carry each step's mean error back at once. Short steps would leave it on its way."""
        simulator = self.simulator
        levels = self.model.levels
        step = (t / simulator.dt).round().long()
        total, mass = (step.bincount(part, len(levels)) for part in (weight * errors, weight))
        carried = 0.0
        for k, mean in reversed(list(enumerate((total / (mass + 1e-30)).tolist()))):
            carried = mean + math.exp(-simulator.discount * simulator.dt) * carried
            levels[k] += RELEVELLING * carried

    def _draw(self, replay: Experience, rows: int) -> Experience:
        even = experience.draw(replay, min(rows, EVEN_ROWS))
        if rows <= EVEN_ROWS:
            return even
        chances = 1 / (self.simulator.horizon - replay.t)
        late = torch.multinomial(chances, rows - EVEN_ROWS, replacement=True)
        return Experience.join([even, replay.rows(late)])

    def _thinning(self, sample: Experience) -> Tensor:
        """Weights under which the extra late rows cut the noise without changing the loss."""
        step = (sample.t / self.simulator.dt).round().long()
        counts = step.bincount()
        return (step[:EVEN_ROWS].bincount(minlength=len(counts)) / counts).sqrt()[step]

    def _learning_curve(self) -> Metrics:
        """The transitions so far, and now and then what the policy costs."""
        budget = self.budget
        metrics = {"transitions": float(budget.spent_after(self.rounds))}
        if self.rounds % max(1, budget.iterations // CURVE_POINTS) == 0:
            policy = self.model.policy
            metrics["cost"] = experience.running_score(self.simulator, policy, budget.transitions)
        return metrics


def _damping_under(noisiness: float, progress: float) -> Damping:
    """A robust loss speeds the fit up, but skewed noise biases it.

    So under noise it fades out, in the second quarter of the run.
    """
    fading = min(max(0, 4 * progress - 1), 1)
    medians = VALUE_DAMPING.medians * (1 + 3 * noisiness * fading)
    least = max(LEAST_DAMPING, NOISY_DAMPING * noisiness)
    return replace(VALUE_DAMPING, medians=medians, least=least)
