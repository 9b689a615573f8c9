"""The critic of a known model: fit V to the on-policy Bellman residual."""

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.control.paths import Policy
from mdtorch.errors import DivergedError
from mdtorch.solvers.galerkin.sampling import Sampler
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.galerkin.value import ValueNetwork
from mdtorch.solvers.neural import parallel
from mdtorch.solvers.neural.critic import Batch, Critic
from mdtorch.solvers.neural.fitting import Fitter, Residual
from mdtorch.support.calculus import dot


class BellmanCritic(Critic):
    def __init__(self, network: ValueNetwork, batch_size: int, settings: Settings) -> None:
        super().__init__()
        self.network, self.settings = network, settings
        self.sampler = Sampler(network.problem, network.scales, batch_size)

    def fitters(self) -> list[Fitter]:
        return [self.settings.fitter(self.network.mlp)]

    def collect(self, policy: Policy, progress: float) -> Batch:
        t, x = map(parallel.shard, self.sampler(policy))
        slope = self.network.slope(t, x)
        hamiltonian = Hamiltonian.of(self.network.problem, t, x, slope)
        return Batch(self.network.features(t, x), hamiltonian, (t, x, slope))

    def fit(
        self, batch: Batch, policy: Choice, fitters: list[Fitter], progress: float
    ) -> dict[str, float]:
        network, problem, (t, x, slope) = self.network, self.network.problem, batch.data
        drift, cost = problem.coefficients(t, x, policy)
        columns, rows = (t, x, drift, cost, self._weights(drift, slope)), network.chunk_rows(t, x)
        residuals = map(self._residual, *(column.split(rows) for column in columns))
        loss = fitters[0].fit(*residuals, progress=progress)
        # The weights grow with V, so the loss alone would hide a blow-up.
        scales, size = (
            network.scales,
            parallel.gather(network(t, x) - network.scales.data_low).abs().median(),
        )
        if size > 1e4 * (scales.value + scales.data_range):
            raise DivergedError(f"the value grew to {size:.3g}")
        return {"critic_loss": loss}

    def _residual(
        self, t: Tensor, x: Tensor, drift: Tensor, cost: Tensor, weight: Tensor
    ) -> Residual:
        """The weighted Bellman residual LV − ρV + f, as a function of the network's weights."""
        network, inputs = self.network, self.network.jets(t, x, drift)

        def residual() -> Tensor:
            value = network.head(inputs)
            return weight * (value.rate[:, 0] - network.problem.discount * value.value[:, 0] + cost)

        return residual

    def _weights(self, drift: Tensor, slope: Tensor) -> Tensor:
        """One over the size of the equation's terms, so that layers do not drown the interior."""
        scales, transport = self.network.scales, dot(drift, slope).abs()
        on_paths = parallel.gather(transport)[self.sampler.fresh :].median()
        return torch.reciprocal(transport + 4 * on_paths + 1e-3 * scales.value / scales.time)
