"""Adam on the robust loss of some residuals."""

import torch

from mdtorch.optimisers.residuals import MEDIANS, Fittable, Residual, RobustLoss, evaluate
from mdtorch.support import parallel

LEARNING_RATE = 1e-2
LAST_SHARE = 0.01  # Of the learning rate. Short steps average out the noise of fresh samples.
BETAS = 0.9, 0.99  # The second is low, since the size of the gradient falls fast.


class Adam(torch.optim.Adam):
    """Torch's Adam, with a learning rate that falls a hundredfold over the run."""

    def __init__(self, network: Fittable, learning_rate: float = LEARNING_RATE) -> None:
        super().__init__([network.weights], lr=learning_rate, betas=BETAS)
        self.network = network
        self.learning_rate = learning_rate

    @torch.enable_grad()
    def fit(self, *chunks: Residual, progress: float) -> float:
        """The root of the loss. It then takes one step on all the residuals."""
        weights = self.network.weights
        residuals = evaluate(chunks)
        loss = RobustLoss(residuals, MEDIANS)
        (gradient,) = torch.autograd.grad(
            loss(residuals).sum() / parallel.count(residuals), weights
        )
        weights.grad = parallel.total(gradient)
        self.param_groups[0]["lr"] = self.learning_rate * LAST_SHARE ** (progress**2)
        self.step()
        return float(loss.mean(residuals) ** 0.5)
