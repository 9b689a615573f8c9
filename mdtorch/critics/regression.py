"""Least-squares Monte Carlo: fit V to what paths cost, where nothing is chosen on the way."""

import math

import torch
from torch import Tensor
from torch.optim import Optimizer

from mdtorch.actions import Choice
from mdtorch.critics.base import Batch, Critic
from mdtorch.equation import Policy
from mdtorch.networks.pooled import PooledNetwork
from mdtorch.optimisers import Soap
from mdtorch.simulation import euler_step, jump_step
from mdtorch.simulation.expectation import costs_to_come, steps_for_costs
from mdtorch.support import parallel, uniform

LEARNING_RATE = 4e-3
DESCENTS = 16  # On each batch.
# Half of the points are at t = 0, where V is wanted most. They diffuse for a further share of the
# horizon, at most this one, so that even a start in one state shows ∇V.
SPREADING = 0.2
LEVEL_SHARE = 0.15  # The batches that set V's level, for each iteration of a whole run.
ALIKE = 0.5  # The correlation with the costs from which V's shape is worth keeping.


class RegressionCritic(Critic):
    """Regression of the paths' costs on their first states, by SOAP.

    It takes no derivative of V or of the costs, so kinks and discontinuities cost it nothing, in
    any dimension. It takes no action, stop or intervention, but for those on dates. Its loss is
    how far V is from the costs, relative to them, and so includes their noise.
    """

    network: PooledNetwork
    last_progress: Tensor  # that of the iteration before, or NaN in the first

    def setup(self) -> list[Optimizer]:
        """The one optimiser, of all the network's weights."""
        self.steps = steps_for_costs(self.equation)
        self.register_buffer("last_progress", torch.tensor(torch.nan, dtype=torch.float64))
        self.optimiser = Soap(self.network.parameters())
        return [self.optimiser]

    def collect(self, policy: Policy, progress: float) -> Batch:
        """Fresh points. The batch's data are the costs of paths from them."""
        t, x = map(parallel.shard, self._points(policy))
        costs = costs_to_come(self.equation, t, x, self.steps)
        return Batch(t, x, self.equation.hamiltonian(t, x, self.network), data=costs)

    def fit(self, batch: Batch, choice: Choice, progress: float) -> float:
        """The relative miss before a pass over the batch."""
        t, x, _, costs = batch
        with torch.no_grad():
            if self.last_progress.isnan():
                self._rescale(*map(parallel.gather, (self.network(t, x), costs)))
            miss = parallel.gather(self.network(t, x) - costs).norm()

        learning_rate = self.plan.learning_rate or LEARNING_RATE
        learning_rate *= 1 - progress
        for rows in torch.arange(len(t)).tensor_split(DESCENTS):
            misses = (self.network(t[rows], x[rows]) - costs[rows]) / self.network.size
            self.optimiser.descend(misses.square().mean(), learning_rate)

        stride = progress - float(self.last_progress)
        self.last_progress.fill_(progress)
        if progress + 1.5 * stride > 1:  # This is the last iteration.
            self._set_level(batches=math.ceil(LEVEL_SHARE / stride))
        return float(miss / (parallel.gather(costs).norm() + 1e-30))

    def _points(self, policy: Policy) -> tuple[Tensor, Tensor]:
        """Times, and states that one long step from the start has reached by then."""
        problem = self.problem
        n = self.plan.batch_size
        starts = problem.sample_start(n).to(self.network.size)
        t = problem.horizon * (2 * uniform(n) - 1).clamp(min=0).to(starts)
        elapsed = t + SPREADING * problem.horizon * uniform(n).to(starts)
        choice = policy(t, starts)
        linear = self.equation.local_part(t, starts, choice)
        x = euler_step(problem, starts, linear.drift, linear.sigma, elapsed).after
        x = jump_step(problem, (t, starts, choice.primal), x, elapsed).after
        return t, torch.where(problem.domain.contains(x)[:, None], x, starts)

    @torch.no_grad()
    def _set_level(self, batches: int) -> None:
        """Take out V's mean miss over the start, which the last few descents leave to chance."""
        miss = 0.0
        for _ in range(batches):
            x = parallel.shard(self.problem.sample_start(self.plan.batch_size)).to(
                self.network.size
            )
            t = torch.zeros_like(x[:, 0])
            misses = costs_to_come(self.equation, t, x, self.steps) - self.network(t, x)
            miss += float(parallel.gather(misses).mean()) / batches
        self.network.level += miss

    def _rescale(self, values: Tensor, costs: Tensor) -> None:
        """Give V the level and the size of the costs: by regression, if it has their shape."""
        network = self.network
        correlation = torch.corrcoef(torch.stack([values, costs]))[0, 1]
        if correlation > ALIKE:
            gain = correlation * costs.std() / values.std()
        else:
            gain = (costs.std() + 1e-6 * costs.abs().mean() + 1e-15) / network.size
        network.level = costs.mean() + gain * (network.level - values.mean())
        network.size = gain * network.size
