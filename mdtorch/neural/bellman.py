"""The critic of a known model: fit V to the on-policy Bellman residual."""

from typing import Any

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.calculus import dot
from mdtorch.hamiltonian import Hamiltonian
from mdtorch.neural import parallel
from mdtorch.neural.critic import Batch, Critic
from mdtorch.neural.fitting import Fitter, fitter
from mdtorch.neural.knobs import K
from mdtorch.neural.sampling import Sampler
from mdtorch.neural.value import ValueNetwork
from mdtorch.simulation import Policy


class BellmanCritic(Critic):
    def __init__(self, network: ValueNetwork, settings: Any) -> None:
        super().__init__()
        self.network, self.settings = network, settings
        self.sampler = Sampler(network.problem, network.scales, settings.batch_size)

    def fitters(self) -> list[Fitter]:
        return [fitter(self.network.mlp, self.settings)]

    def collect(self, policy: Policy, progress: float) -> Batch:
        t, x = map(parallel.shard, self.sampler(policy))
        slope = self.network.slope(t, x)
        hamiltonian = Hamiltonian.of(self.network.problem, t, x, slope)
        return Batch(self.network.inputs(t, x).features, hamiltonian, (t, x, slope))

    def fit(
        self, batch: Batch, policy: Choice, fitters: list[Fitter], progress: float
    ) -> dict[str, float]:
        network, problem, (t, x, slope) = self.network, self.network.problem, batch.data
        drift, cost = problem.coefficients(t, x, policy)
        inputs, weight = network.jets(t, x, drift), self._weights(drift, slope)

        def residual() -> Tensor:
            value = network.head(inputs)
            return weight * (value.rate[:, 0] - problem.discount * value.value[:, 0] + cost)

        return {"critic_loss": fitters[0].fit(residual, progress)}

    def _weights(self, drift: Tensor, slope: Tensor) -> Tensor:
        """One over the size of the equation's terms, so that layers do not drown the interior."""
        scales, transport = self.network.scales, dot(drift, slope).abs()
        on_paths = parallel.gather(transport)[self.sampler.fresh :].median()
        return torch.reciprocal(
            transport + K("WF", 5.0) * on_paths + K("WM", 1e-3) * scales.value / scales.time
        )
