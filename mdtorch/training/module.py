"""Mirror descent as a Lightning module."""

import numbers
from collections.abc import Mapping

import lightning
import torch
from torch import Tensor
from torch.optim import Optimizer

from mdtorch.critics.base import Critic, Loss
from mdtorch.errors import InputError
from mdtorch.support import seeded
from mdtorch.training.context import Metrics
from mdtorch.training.model import Model
from mdtorch.updates import Update

TRAINING_STREAM = 1  # Of a seed's random numbers. Stream 0 makes the first weights.


class MirrorDescent(lightning.LightningModule):
    """Alternates a step on the dual variable Z with a fit of the value V.

    Args:
        model: the networks for V and for Z.
        critic: fits V to a policy.
        update: steps Z, given the Hamiltonian.
        actor_optimiser: fits the Z network to the result of that step.
        seed: with an iteration's number, it names that iteration's random numbers.
    """

    def __init__(
        self, model: Model, critic: Critic, update: Update, actor_optimiser: Optimizer, seed: int
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model = model
        self.critic = critic
        self.update = update
        self.actor_optimiser = actor_optimiser
        self.critic_optimisers = _optimisers_of(critic)
        self.seed = seed
        self.progress = 0.0  # from 0 to 1; the trainer sets it before each iteration

    def configure_optimizers(self) -> list[Optimizer]:
        return [self.actor_optimiser, *self.critic_optimisers]

    def training_step(self, iteration: Tensor) -> Metrics:
        """The metrics of one iteration: collect, step, fit."""
        progress = self.progress
        with seeded(self.seed, TRAINING_STREAM, int(iteration)):
            with torch.no_grad():
                batch = self.critic.collect(self.model.policy, progress)
                # Z takes a mirror step down H at each point. The default step is implicit, and so
                # long that it ends at argmin H. The Z network is then fitted to the result, by
                # Gauss-Newton, which needs no autograd.
                update = self.update.at(progress)
                choice, actor_loss = self.model.improve(
                    batch, update, self.actor_optimiser, progress
                )
            # V moves towards the value of the improved policy.
            loss = self.critic.fit(batch, choice, progress)
        return _metrics_of(loss) | {"actor_loss": actor_loss}


def _optimisers_of(critic: Critic) -> list[Optimizer]:
    """Those that a critic makes as it is set up."""
    made = critic.setup()
    optimisers = list(made) if isinstance(made, list | tuple) else [made]
    if not all(isinstance(optimiser, Optimizer) for optimiser in optimisers):
        raise InputError(
            f"critic: expected {type(critic).__name__}.setup to return a list of its optimisers, "
            f"so that checkpoints can hold them; got {made!r}"
        )
    return optimisers


def _metrics_of(loss: Loss) -> Metrics:
    """Plain numbers, from what a critic's fit returned."""
    given = loss if isinstance(loss, Mapping) else {"critic_loss": loss}
    metrics = {
        name: value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
        for name, value in given.items()
    }
    if "critic_loss" not in metrics or not all(
        isinstance(v, numbers.Real) for v in metrics.values()
    ):
        raise InputError(
            "critic: expected its fit to return its loss as one number, or a dictionary of numbers "
            f"that has 'critic_loss'; got {loss!r}"
        )
    return {name: float(value) for name, value in metrics.items()}
