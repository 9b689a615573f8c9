"""BSDE regression: fit V and ∇V to what the policy's paths cost."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from mdtorch.actions import Choice
from mdtorch.critics.base import Batch, Critic
from mdtorch.critics.martingale.pushing import with_fast_pushes
from mdtorch.critics.martingale.rollouts import Rollouts, RolloutSampler
from mdtorch.critics.martingale.targets import Targets, targets_along
from mdtorch.equation import Policy
from mdtorch.networks import PathNetwork
from mdtorch.optimisers import Soap
from mdtorch.support import parallel

# The residuals' gradients leave out how neighbouring paths converge, so they hold for a few steps.
CARRY = 0.6
DESCENTS = 12  # On each batch of paths, which cost far more than a descent does.
LAST_SHARE = 1e-4  # Of the learning rate, which falls as the square of what is left of the run.
GUESS_SHARE = 0.1  # Of a run, in which paths follow the policy of a guess.
SETTLED = 0.3  # The share of a run after which the policy's cost hardly changes.
LEAST_RECENCY = 1e-3
ACTOR_POINTS = 256  # Enough for a Z network that only supplies a starting point.
# The ergodic cost takes all of each batch's correction until the last quarter of a run. That share
# then falls to this, which makes it a running mean.
LAST_AVERAGE_GAIN = 0.1

HIDDEN_GRADIENT = 0.02  # V cannot miss without ∇V missing, even if ∇V's target does not show it.
LEAST_VALUE_WEIGHT = 0.1  # V's target counts for more than this where ∇V is hard to hold.
ERGODIC_WEIGHT = 0.05  # Of V's target, whose misses then add up for as long as a path runs.
DISCONTINUOUS_WEIGHT = 0.03  # Of ∇V's target, which cannot see a discontinuity in the costs.

SIZE_IN_ERRORS = 5  # A unit of the weights stands for so many times what is left to learn.
ROUNDING = 1e-8  # Of |∇V|²: the least error that float32 can show.
RIDGE = 1e-9  # Of the trend's normal equations, since a regime or a time may have no points.
# Idle parts of the network are turned every so many iterations, up to this share of the run.
REDIRECT_EVERY = 5
REDIRECT_UNTIL = 0.6


class Errors(NamedTuple):
    """Mean squares over a batch: of the misses in V and in ∇V, and of ∇V's targets."""

    value: Tensor
    gradient: Tensor
    gradient_size: Tensor

    @property
    def relative(self) -> Tensor:
        """The square of ∇V's relative error, and at most 1."""
        return self.gradient / self.gradient_size.maximum(self.gradient)


class MartingaleCritic(Critic):
    """Regression for the backward stochastic differential equation of the policy, by SOAP.

    It serves in many dimensions, needs a start from which to run paths, and takes no impulse.
    Its loss is how far ∇V is from its targets, relative to ∇V.
    """

    network: PathNetwork
    rounds: Tensor
    precision: Tensor  # the summed weights of the batches in the trend's running mean

    def setup(self) -> list[Optimizer]:
        """The one optimiser, of all the network's weights."""
        network = self.network
        self.equation = with_fast_pushes(network.equation, network)
        self.sampler = RolloutSampler(self.equation, self.plan.batch_size, network.basis.layer)
        self.register_buffer("rounds", torch.tensor(0))
        self.register_buffer("precision", torch.zeros((), dtype=torch.float64))
        self.value_weight = 1.0
        self.gradient_weight = 1.0
        if self.problem.average:
            self.value_weight = ERGODIC_WEIGHT
            self.notes += ("less weight on V, since the cost is ergodic",)
        if self.equation.traits.discontinuous:
            self.gradient_weight = DISCONTINUOUS_WEIGHT
            self.notes += ("less weight on ∇V, since the costs jump",)
        self.optimiser = Soap(network.parameters())
        return [self.optimiser]

    def collect(self, policy: Policy, progress: float) -> Batch:
        """Some points on fresh paths, which are the batch's data.

        The paths followed the policy as they went, so the points are for the Z network alone.
        """
        if self.plan.guess and progress < GUESS_SHARE:
            policy = self.plan.guess.policy
        rollouts = self.sampler(policy)
        is_alive = rollouts.weight.flatten() > 0
        chosen = torch.multinomial(is_alive.float(), self._actor_points, replacement=True)
        t = rollouts.t.flatten()[chosen]
        x = rollouts.x.flatten(0, 1)[chosen]
        hamiltonian = self.network.equation.sampled.hamiltonian(t, x, self.network)
        return Batch(t, x, hamiltonian, data=rollouts)

    @torch.no_grad()
    def fit(self, batch: Batch, choice: Choice, progress: float) -> float:
        """∇V's relative error, before a pass over the targets along the batch's paths."""
        targets = self._targets(batch.data, progress)
        errors = self._errors(targets)
        self._adapt_network(targets, errors, progress)
        self._descend(targets, errors, progress)
        self._fit_trend(targets, errors, progress)
        return float(errors.relative.sqrt())

    @property
    def _actor_points(self) -> int:
        return self.plan.batch_size if self.plan.actor_is_the_policy else ACTOR_POINTS

    def _targets(self, rollouts: Rollouts, progress: float) -> Targets:
        """Those along some paths, which also correct any ergodic cost."""
        targets, excess_rate = targets_along(rollouts, self.network, self.equation, self._carried)
        if self.problem.average:
            self.network.long_run += excess_rate * min(1.0, 4 + LAST_AVERAGE_GAIN - 4 * progress)
        return targets

    def _carried(self, rollouts: Rollouts, k: int, gradient: Tensor, onward: Tensor) -> Tensor:
        """The miss in ∇V at step `k` that comes of a miss `onward` after it."""
        return CARRY * onward

    def _errors(self, targets: Targets) -> Errors:
        value = targets.mean(self._detrended(targets, targets.value_miss).square())
        misses = self._square_lengths(targets.gradient_miss)
        gradient = parallel.mean(misses, targets.gradient_weight) + HIDDEN_GRADIENT * value
        return Errors(value, gradient, targets.mean(self._square_lengths(targets.gradient)))

    def _adapt_network(self, targets: Targets, errors: Errors, progress: float) -> None:
        """Size the steps by what there is to learn, and aim idle parts of the network at it."""
        network = self.network
        left_to_learn = errors.gradient + ROUNDING * errors.gradient_size
        size = SIZE_IN_ERRORS * (left_to_learn / len(network.lengths)).sqrt()
        network.resize(size, is_first=not self.rounds)
        self.rounds += 1
        if self.rounds % REDIRECT_EVERY == 0 and progress < REDIRECT_UNTIL:
            misses = targets.gradient_miss * targets.gradient_weight[:, None]
            network.redirect(parallel.gather(misses))

    def _descend(self, targets: Targets, errors: Errors, progress: float) -> None:
        """Take a pass over the targets, in which each kind of miss counts by its own size."""
        value_weight = (LEAST_VALUE_WEIGHT + 2 * errors.relative) / errors.value * self.value_weight
        gradient_weight = self.gradient_weight / errors.gradient
        first_rate = self.plan.learning_rate or self.network.learning_rate
        learning_rate = first_rate * ((1 - progress) ** 2 + LAST_SHARE)
        for rows in torch.randperm(len(targets.t)).tensor_split(DESCENTS):
            loss = self._loss(targets.rows(rows), value_weight, gradient_weight)
            self.optimiser.descend(loss, learning_rate)
            self.network.decay(learning_rate)

    @torch.enable_grad()
    def _loss(self, targets: Targets, value_weight: Tensor, gradient_weight: Tensor) -> Tensor:
        value, gradient = self.network.value_and_gradient(targets.t, targets.x)
        with parallel.among(1):  # A process's own rows give a trend as good, with no message.
            in_value = targets.weight @ self._detrended(targets, value - targets.value).square()
        in_gradient = targets.gradient_weight @ self._square_lengths(gradient - targets.gradient)
        return value_weight * in_value + gradient_weight * in_gradient

    def _fit_trend(self, targets: Targets, errors: Errors, progress: float) -> None:
        """Solve for the part of V that depends on time alone.

        Once the policy has settled, that is a mean over the batches, in which precise and recent
        ones count for more.
        """
        weight = max(progress - SETTLED, LEAST_RECENCY) / errors.value.double()
        self.precision = self.precision * (progress > SETTLED) + weight
        held_back = (1 - weight / self.precision) * targets.value_miss
        miss = targets.value - held_back - self.network(targets.t, targets.x)
        self.network.constant += self._trend(targets, miss)

    def _square_lengths(self, gradients: Tensor) -> Tensor:
        return (gradients * self.network.lengths.to(gradients)).square().sum(1)

    def _trend(self, targets: Targets, miss: Tensor) -> Tensor:
        """The coefficients of the least-squares fit to a miss by functions of time."""
        basis = self.network.time_functions(targets.t, targets.x).double()
        weighted = basis.T * targets.weight
        sums = parallel.total(weighted @ torch.cat([basis, miss.detach()[:, None]], 1))
        ridge = (RIDGE * sums.trace() + 1e-30) * torch.eye(len(sums)).to(sums)
        return torch.linalg.solve(sums[:, :-1] + ridge, sums[:, -1])

    def _detrended(self, targets: Targets, miss: Tensor) -> Tensor:
        basis = self.network.time_functions(targets.t, targets.x)
        return miss - basis @ self._trend(targets, miss).to(miss)
