"""The model-free critic: fit V and q so that the TD errors are martingale increments."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.networks.mlp import MLP
from mdtorch.optimisers.gauss_newton import Fitter, GaussNewton
from mdtorch.simulation import Experience, Policy, Simulator, experience
from mdtorch.solvers.interface import Metrics
from mdtorch.solvers.td.exits import ExitRecord
from mdtorch.solvers.td.model import AdvantageModel
from mdtorch.solvers.td.settings import Budget
from mdtorch.support import dot, in_chunks
from mdtorch.training.model import Batch, Critic

REPLAY = 2**20
AIMLESS = 0.04  # the share of transitions from random play
MEDIANS = 3.0  # where the loss first turns robust
NOISE = 5e-2  # as a share of the targets: a converged fit of noiseless data errs well below this
IDENTITY_WEIGHT = 0.2  # with less, weights that few rows feel leap about and hold the others back
RELEVELLING = 0.15
EVEN_ROWS = 8000
SMALL_BATCH = 2048  # enough for the fits whose targets have little noise


class TDCritic(Critic):
    """Regresses V + q·dt on cost + V′, with q centred under the policy.

    V′ is held fixed in each fit. That makes the TD error orthogonal to the present, which is the
    martingale condition; minimising its square through V′ too would be biased by the noise.
    """

    def __init__(self, model: AdvantageModel, simulator: Simulator, budget: Budget) -> None:
        super().__init__()
        self.model, self.simulator, self.budget = model, simulator, budget
        self.spread = MLP(model.actor.mlp.shapes[0][1] + 1, 8, 2, outputs=1)  # log |TD error|
        self.exits = ExitRecord(model, budget.planned)
        self.replay: Experience | None = None
        self.rounds = 0

    def fitters(self) -> list[Fitter]:
        value = GaussNewton(self.model.carrying_on, least_identity_weight=IDENTITY_WEIGHT)
        spread = GaussNewton(self.spread, least_damping=1e-2, least_identity_weight=0.3)
        return [value, spread, *self.exits.fitters()]

    def collect(self, policy: Policy, progress: float) -> Batch:
        self.rounds += 1
        wanted = self._spent(self.rounds) - self._spent(self.rounds - 1)
        # A few aimless episodes keep V honest about the places that the policy avoids.
        aimless = max(1, int(AIMLESS * wanted))
        random = experience.gather(self.simulator, self.simulator.at_random, aimless)
        guided = experience.gather(
            self.simulator, partial(self._explore, progress=progress), wanted - aimless
        )
        fresh = Experience.join([random, guided])
        exited = fresh.done & (fresh.next_t < self.simulator.horizon - self.simulator.dt / 2)
        self.exits.add(fresh, exited)
        if not exited.all():
            recent = max(min(REPLAY, self._spent(self.rounds) // 2), wanted)
            self.replay = experience.remember(self.replay, fresh.rows(~exited), recent)
        # Early on the targets move fast and small batches keep up; late, noise is what matters.
        rows = max(16, int(self.budget.batch_size * (0.3 + 0.7 * progress**2)))
        sample = self._draw(self.replay or fresh, rows)
        t, x = sample.t[:SMALL_BATCH], sample.x[:SMALL_BATCH]
        return Batch(t, x, self.model.hamiltonian(t, x), sample)

    def fit(self, batch: Batch, policy: Choice, fitters: list[Fitter], progress: float) -> Metrics:
        model, simulator, budget, sample = self.model, self.simulator, self.budget, batch.data
        value_fitter, spread_fitter, *exit_fitters = fitters
        assert isinstance(value_fitter, GaussNewton)
        features = model.features(sample.t, sample.x)
        policy = model.actor(features)  # it has just learned the improved policy, and is smooth
        onward = torch.where(sample.done, 0, self._onward(sample, progress))
        penalty = simulator.penalty(sample.t, sample.x, policy) * simulator.dt
        target = sample.cost + penalty + math.exp(-simulator.discount * simulator.dt) * onward
        target = target - model.level(sample.t)
        centred = model.basis.at(sample.action) - model.basis.mean(policy.primal.float())

        def td_error() -> Tensor:
            value, advantage = model.value_and_advantage(features)
            return (value + dot(advantage, centred) - target) / model.cost_scale

        # Each error is weighed by its expected size, which depends on the present alone.
        setting = torch.cat([features, centred.norm(dim=1, keepdim=True)], 1)
        size = (td_error().abs() + 1e-6).log()
        typical = size[:EVEN_ROWS].mean()
        relative = size[:SMALL_BATCH] - typical
        spread_fitter.fit(lambda: self.spread(setting[:SMALL_BATCH])[:, 0] - relative, progress=0.6)
        expected = (typical + self.spread(setting)[:, 0].clamp(-6, 6)).exp()
        weight = self._thinning(sample) / (expected + 1.5 * expected[:EVEN_ROWS].median())
        # A robust loss speeds the fit up, but skewed noise biases it. So it fades out, in so far
        # as the errors stay large enough to be noise.
        usual = (target - target.min()).median() / model.cost_scale + 1e-12
        noisy = min(1.0, float(typical.exp() / usual) / NOISE) ** 2
        value_fitter.medians = MEDIANS * (1 + 3 * noisy * min(max(0, 4 * progress - 1), 1))
        value_fitter.least_damping = max(1e-6, 2e-5 * noisy)  # or each step would fit its batch
        settled = 1 - (1 - progress) ** (1 + noisy)  # noise needs a longer run of short steps
        value_fitter.fit(lambda: weight * td_error(), progress=settled)
        if progress > 0.5:
            self._relevel(sample.t, -model.cost_scale * td_error(), weight.square())
        self.exits.fit(exit_fitters, settled)

        spent = float(self._spent(self.rounds))
        metrics = {"critic_loss": float(typical.exp()), "transitions": spent}
        if self.rounds % max(1, budget.iterations // 15) == 0:
            metrics["cost"] = experience.running_score(simulator, model.policy, budget.transitions)
        return metrics

    def get_extra_state(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "replay": self.replay and list(self.replay)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.rounds = state["rounds"]
        self.replay = state["replay"] and Experience(*state["replay"])

    def _onward(self, sample: Experience, progress: float) -> Tensor:
        """V after each step. Over finite actions the actor is a mixture, which costs more than
        the policy's best point at every step. Late in a run that is most of V's error.
        """
        model, points = self.model, (sample.next_t, sample.next_x)
        if progress < 0.5 or not isinstance(self.simulator.actions, Finite):
            return model.value(*points)
        return in_chunks(lambda t, x: [model.value(t, x, model.policy(t, x))], *points)[0]

    def _relevel(self, t: Tensor, errors: Tensor, weight: Tensor) -> None:
        """Carry each step's mean error back at once. Short steps would leave it on its way."""
        simulator, levels, carried = self.simulator, self.model.levels, 0.0
        step = (t / simulator.dt).round().long()
        total, mass = (step.bincount(part, len(levels)) for part in (weight * errors, weight))
        for k, mean in reversed(list(enumerate((total / (mass + 1e-30)).tolist()))):
            carried = mean + math.exp(-simulator.discount * simulator.dt) * carried
            levels[k] += RELEVELLING * carried

    def _draw(self, replay: Experience, rows: int) -> Experience:
        """Rows beyond `EVEN_ROWS` favour the last steps, where V is steepest and noise loudest."""
        even = experience.draw(replay, min(rows, EVEN_ROWS))
        if rows <= EVEN_ROWS:
            return even
        chances = 1 / (self.simulator.horizon - replay.t)
        late = torch.multinomial(chances, rows - EVEN_ROWS, replacement=True)
        return Experience.join([even, replay.rows(late)])

    def _thinning(self, sample: Experience) -> Tensor:
        """Weights under which the extra rows cut the noise without changing the loss."""
        step = (sample.t / self.simulator.dt).round().long()
        counts = step.bincount()
        return (step[:EVEN_ROWS].bincount(minlength=len(counts)) / counts).sqrt()[step]

    def _spent(self, rounds: int) -> int:
        return int(self.budget.transitions * rounds // self.budget.iterations)

    def _explore(self, t: Tensor, x: Tensor, progress: float) -> Tensor:
        """Move from the actor's action towards a random one, usually not far. The set is convex."""
        actions, n = self.simulator.actions, len(t)
        usual = actions.action(self.model.actor(self.model.features(t, x)).primal).to(x)
        reach = torch.rand(n, 1) ** (0.7 + 1.2 * progress)
        action = torch.lerp(usual, actions.sample(n).to(x), reach)
        if not isinstance(actions, Finite):
            return actions.narrow(action.double(), x)
        # A chance of any point at all, since the nearest may never be an end of the list.
        nearest = actions.nearest(action)
        return torch.where(torch.rand(n) < 0.05, torch.randint(actions.size, (n,)), nearest)
