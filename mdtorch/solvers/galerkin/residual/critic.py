"""The critic of a known model: fit V to the on-policy Bellman residual."""

import math

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.control.paths import Policy
from mdtorch.control.sketch import Sketch
from mdtorch.errors import DivergedError
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.galerkin.residual.rough_points import rim_points
from mdtorch.solvers.galerkin.residual.sampling import Sampler
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.neural import parallel
from mdtorch.solvers.neural.critic import Batch, Critic
from mdtorch.solvers.neural.fitting import Fitter, Residual
from mdtorch.support.calculus import dot

RIM_SHARE, RIM_WEIGHT = 0.3, 25.0  # of the points that hold V to rough data
SKETCHED = 15  # the fewest iterations in which a sketch supplies the policy


class BellmanCritic(Critic):
    def __init__(
        self, network: ValueNetwork, batch_size: int, settings: Settings, sketch: Sketch | None
    ) -> None:
        super().__init__()
        self.network, self.settings, self.sketch = network, settings, sketch
        self.sketched = min(0.5, max(0.125, SKETCHED / (settings.iterations or math.inf)))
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
        if self.sketch and progress < self.sketched and not self.settings.eta:
            # Far from walls and from T the equation has other solutions, whose paths run away.
            policy = self.sketch.policy(t, x)
        drift, cost = problem.coefficients(t, x, policy)
        weights, rows = self._weights(t, x, dot(drift, slope), cost), network.chunk_rows(t, x)
        columns = t, x, drift, cost, weights * self.sampler.relevance(x)
        residuals = list(map(self._residual, *(column.split(rows) for column in columns)))
        misses = [self._miss(t, x, weights)] if network.scales.rough else []
        loss = fitters[0].fit(*residuals, *misses, progress=progress)
        if self.sampler.hot:
            remaining = torch.cat([residual() for residual in residuals])
            self.sampler.hot.follow(*map(parallel.gather, (t, x, remaining)))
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

    def _miss(self, t: Tensor, x: Tensor, weights: Tensor) -> Residual:
        """How far V is from rough data, which it cannot take exactly, where paths stop."""
        network, sampler, n = self.network, self.sampler, parallel.count(t)
        t, x = map(torch.cat, zip(map(parallel.gather, (t, x)), sampler.draw(n), strict=True))
        rim = rim_points(network, sampler.relevance, t, x, int(RIM_SHARE * n))
        t, x, due, weight = map(parallel.shard, rim)
        weight = weight * (RIM_WEIGHT * parallel.gather(weights).median() / network.scales.time)
        inputs = network.inputs(t, x)
        return lambda: weight * (network.head(inputs)[:, 0] - due)

    def _weights(self, t: Tensor, x: Tensor, transport: Tensor, cost: Tensor) -> Tensor:
        """One over the size of the equation's terms, so that layers do not drown the interior."""
        problem, scales = self.network.problem, self.network.scales
        terms, floor = transport.abs().maximum(cost.abs() / 2), 1e-3
        if scales.rough:
            # V could hide a jump in a shock, which its own steepness would excuse. So go by how
            # steep the noise lets it be, this far from T and from the walls.
            depths = problem.domain.walls(x).clamp(min=1e-6) / x.new_tensor(scales.wall_noise)
            left = (problem.horizon - t) / scales.time + 1e-4
            pace = 1 / left + (scales.time * depths.pow(-2).sum(1)) ** 0.75
            terms, floor = 0.1 * pace * scales.value / scales.time, 1.0
        on_paths = parallel.gather(terms)[self.sampler.on_paths].median()
        return torch.reciprocal(terms + 4 * on_paths + floor * scales.value / scales.time)
