"""One iteration of mirror descent."""

from typing import Any

from mdtorch.solvers.neural.critic import Critic
from mdtorch.solvers.neural.model import Model


def iterate(
    model: Model, critic: Critic, actor_fitter: Any, critic_fitters: list[Any], progress: float
) -> dict[str, float]:
    batch = critic.collect(model.policy, progress)
    # Z ← Z − η ∇ₐH at each point, then the actor learns the result.
    improved, actor_loss = model.improve(batch, actor_fitter, progress)
    # V ← the value of the improved policy.
    metrics = critic.fit(batch, improved, critic_fitters, progress)
    return {**metrics, "actor_loss": actor_loss}
