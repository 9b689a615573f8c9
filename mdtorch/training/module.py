"""Mirror descent as a Lightning module."""

import lightning
import torch
from torch import Tensor
from torch.optim import Optimizer

from mdtorch.support import seeded
from mdtorch.training.model import Critic, Model


class MirrorDescent(lightning.LightningModule):
    """Alternates a mirror step on the dual variable with a fit of the critic."""

    def __init__(self, model: Model, critic: Critic, actor_fitter: Optimizer, seed: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.critic, self.seed = model, critic, seed
        self.progress = 0.0  # from 0 to 1, as the schedule has it
        self.actor_fitter, self.critic_fitters = actor_fitter, critic.fitters()

    def configure_optimizers(self) -> list[Optimizer]:
        return [self.actor_fitter, *self.critic_fitters]

    @torch.no_grad()
    def training_step(self, iteration: Tensor) -> dict[str, float]:
        fitters, progress = self.critic_fitters, self.progress
        with seeded(self.seed, 1, int(iteration)):
            batch = self.critic.collect(self.model.policy, progress)
            # Z ← Z − η ∇ₐH at each point, then the actor learns the result.
            improved, actor_loss = self.model.improve(batch, self.actor_fitter, progress)
            # V ← the value of the improved policy.
            return self.critic.fit(batch, improved, fitters, progress) | {"actor_loss": actor_loss}
