"""The model-free critic: fit V and q so that the TD errors are martingale increments."""

import math
from typing import Any

import torch
from torch import Tensor

from mdtorch import experience
from mdtorch.actions import Finite
from mdtorch.actions.base import Choice
from mdtorch.calculus import dot
from mdtorch.neural.advantage import AdvantageModel
from mdtorch.neural.critic import Batch, Critic
from mdtorch.neural.exits import ExitRecord
from mdtorch.neural.fitting import Fitter, GaussNewton
from mdtorch.neural.knobs import K
from mdtorch.neural.mlp import MLP
from mdtorch.simulation import Policy
from mdtorch.simulator import Simulator, Transitions

REPLAY = 2**18
SMALL_BATCH = 2048  # enough for the fits whose targets have little noise


class MartingaleCritic(Critic):
    """Regresses V + q·dt on cost + V′, with q centred under the policy.

    V′ is held fixed in each fit. That makes the TD error orthogonal to the present, which is the
    martingale condition; minimising its square through V′ too would be biased by the noise.
    """

    def __init__(self, model: AdvantageModel, simulator: Simulator, settings: Any) -> None:
        super().__init__()
        self.model, self.simulator, self.settings = model, simulator, settings
        self.spread = MLP(model.actor.mlp.shapes[0][1] + 1, 8, 2, outputs=1)  # log |TD error|
        self.exits = ExitRecord(model, settings.transitions)
        self.replay: Transitions | None = None
        self.rounds = 0

    def fitters(self) -> list[Fitter]:
        # A robust loss would be biased by skewed noise, so only gross outliers are tamed.
        value = GaussNewton(
            self.model.carrying_on,
            medians=K("KN", 30.0),
            least_damping=K("LD", 1e-4),
            least_evenness=K("EV", 1e-4),
        )
        return [
            value,
            GaussNewton(self.spread, least_damping=1e-2, least_evenness=0.3),
            *self.exits.fitters(),
        ]

    def collect(self, policy: Policy, progress: float) -> Batch:
        self.rounds += 1
        wanted = self._spent(self.rounds) - self._spent(self.rounds - 1)
        fresh = experience.gather(
            self.simulator, lambda t, x: self._explore(t, x, progress), wanted
        )
        exited = fresh.done & (fresh.next_t < self.simulator.horizon - self.simulator.dt / 2)
        self.exits.add(fresh, exited)
        if not exited.all():
            recent = max(min(REPLAY, self._spent(self.rounds) // 2), wanted)
            self.replay = experience.remember(self.replay, fresh.rows(~exited), recent)
        # Early on the targets move fast and small batches keep up; late, noise is what matters.
        rows = max(
            16, int(self.settings.batch_size * (K("N0", 0.3) + (1 - K("N0", 0.3)) * progress**2))
        )
        sample = experience.draw(self.replay or fresh, rows)
        t, x = sample.t[:SMALL_BATCH], sample.x[:SMALL_BATCH]
        return Batch(self.model.features(t, x), self.model.hamiltonian(t, x), sample)

    def fit(
        self, batch: Batch, policy: Choice, fitters: list[Fitter], progress: float
    ) -> dict[str, float]:
        model, simulator, sample = self.model, self.simulator, batch.data
        features = model.features(sample.t, sample.x)
        policy = model.actor(features)  # it has just learned the improved policy, and is smooth
        onward = torch.where(sample.done, 0, model.value(sample.next_t, sample.next_x))
        penalty = simulator.penalty(sample.t, sample.x, policy) * simulator.dt
        target = sample.cost + penalty + math.exp(-simulator.discount * simulator.dt) * onward
        centred = model.basis.at(sample.action) - model.basis.mean(policy.primal.float())

        def td_error() -> Tensor:
            value, advantage = model.value_and_advantage(features)
            return (value + dot(advantage, centred) - target) / model.cost_scale

        # Each error is weighed by its expected size, which depends on the present alone.
        setting = torch.cat([features, centred.norm(dim=1, keepdim=True)], 1)
        size = (td_error().abs() + 1e-6).log()
        relative = (size - size.mean())[:SMALL_BATCH]
        fitters[1].fit(lambda: self.spread(setting[:SMALL_BATCH])[:, 0] - relative, 0.85)
        expected = (size.mean() + K("WP", 1.0) * self.spread(setting)[:, 0].clamp(-6, 6)).exp()
        weight = torch.reciprocal(expected + K("WF", 0.3) * expected.median())
        fitters[0].medians = K("KN", 3.0) * K("KG", 10.0) ** max(0, (progress - 0.6) / 0.4)
        fitters[0].fit(lambda: weight * td_error(), K("PM", 0.85) * progress)
        self.exits.fit(fitters[2:], progress)

        metrics = {
            "critic_loss": float(size.mean().exp()),
            "transitions": float(self._spent(self.rounds)),
        }
        if self.rounds % max(1, self.settings.iterations // 15) == 0:
            metrics["cost"] = experience.score_on_the_way(
                simulator, model.policy, self.settings.transitions
            )
        return metrics

    def get_extra_state(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "replay": self.replay and list(self.replay)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.rounds, self.replay = (
            state["rounds"],
            state["replay"] and Transitions(*state["replay"]),
        )

    def _spent(self, rounds: int) -> int:
        return int(self.settings.transitions * rounds // self.settings.iterations)

    def _explore(self, t: Tensor, x: Tensor, progress: float) -> Tensor:
        """Move from the actor's action towards a random one, usually not far. The set is convex."""
        actions, n = self.simulator.actions, len(t)
        usual = actions.action(self.model.actor(self.model.features(t, x)).primal).to(x)
        reach = torch.rand(n, 1) ** (K("E0", 0.7) + K("E1", 1.5) * progress)
        action = torch.lerp(usual, actions.sample(n).to(x), reach)
        if not isinstance(actions, Finite):
            return action
        # A chance of any point at all, since the nearest may never be an end of the list.
        nearest = torch.cdist(action, actions.points.to(x)).argmin(1)
        return torch.where(torch.rand(n) < 0.05, torch.randint(actions.size, (n,)), nearest)
