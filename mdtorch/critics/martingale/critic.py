"""BSDE regression: fit V and ∇V to what the policy's paths cost."""

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.critics.martingale.pushing import with_pushes
from mdtorch.critics.martingale.rollouts import RolloutSampler
from mdtorch.critics.martingale.targets import Targets, targets_along
from mdtorch.networks.ridges import RidgeNetwork
from mdtorch.optimisers.soap import Soap
from mdtorch.preparation.guess import Guess
from mdtorch.simulation import Policy
from mdtorch.solvers.galerkin.recipe import LEARNING_RATES, Recipe
from mdtorch.solvers.interface import Metrics
from mdtorch.support import parallel
from mdtorch.training.model import Batch, Critic

DESCENTS = 12  # on each batch of paths
HIDDEN_GRADIENT = 0.02  # V cannot miss without ∇V missing, even if ∇V's target does not show it
OPENING = 0.1  # the share of a run in which paths follow an initial policy
AVERAGING = 0.3  # the share of a run after which the policy's cost hardly changes
ACTOR_POINTS = 256  # enough for an actor that only supplies a starting point
FADING = 0.1  # of the kinks, so that those which only cancel each other go
SEARCH_EVERY, SEARCH_UNTIL = 5, 0.6  # for new directions: in iterations, and as a share of them


class MartingaleCritic(Critic):
    rounds: Tensor
    precision: Tensor
    has_learning_rate = True

    def __init__(self, network: RidgeNetwork, recipe: Recipe, guess: Guess | None) -> None:
        super().__init__()
        self.network, self.recipe, self.guess, settings = network, recipe, guess, recipe.settings
        self.learning_rate = settings.learning_rate or LEARNING_RATES["martingale"]
        self.actor_points = recipe.batch_size if settings.policy == "actor" else ACTOR_POINTS
        self.equation = with_pushes(network.equation, network)
        self.sampler = RolloutSampler(self.equation, recipe.batch_size, network.basis.layer)
        self.register_buffer("rounds", torch.tensor(0))
        self.register_buffer("precision", torch.zeros((), dtype=torch.float64))

    def fitters(self) -> list[Soap]:
        return [Soap(self.network.parameters())]

    def collect(self, policy: Policy, progress: float) -> Batch:
        policy = self.guess.policy if self.guess and progress < OPENING else policy
        network, rollouts = self.network, self.sampler(policy)
        # The paths followed the policy as they went, so these points are for the actor alone.
        some = torch.multinomial((rollouts.weight.flatten() > 0).float(), self.actor_points, True)
        t, x = rollouts.t.flatten()[some], rollouts.x.flatten(0, 1)[some]
        return Batch(t, x, network.equation.sampled.hamiltonian(t, x, network), rollouts)

    def fit(self, batch: Batch, policy: Choice, fitters: list[Soap], progress: float) -> Metrics:
        network = self.network
        targets, excess = targets_along(batch.data, network, self.equation)
        if network.problem.average:  # late in the run, a running mean
            network.long_run += excess * min(1.0, 4.1 - 4 * progress)
        value_error = targets.mean(self._detrended(targets, targets.value_miss).square())
        misses = self._lengths(targets.gradient_miss)
        gradient_error = parallel.mean(misses, targets.gradient_weight)
        gradient_error = gradient_error + HIDDEN_GRADIENT * value_error
        gradient_size = targets.mean(self._lengths(targets.gradient))
        gradient_loss = gradient_error / gradient_size.maximum(gradient_error)
        self._adapt(targets, gradient_error + 1e-8 * gradient_size, progress)

        # Each kind of miss counts by its own size. V's counts for more where ∇V is hard to hold.
        value_weight = (0.1 + 2 * gradient_loss) / value_error * self.recipe.weights[0]
        gradient_weight = self.recipe.weights[1] / gradient_error
        rate = self.learning_rate * ((1 - progress) ** 2 + 1e-4)
        for rows in torch.randperm(len(targets.t)).tensor_split(DESCENTS):
            fitters[0].descend(self._loss(targets.rows(rows), value_weight, gradient_weight), rate)
            network.amplitudes.mul_(1 - FADING * rate)

        # Later on the trend is a mean over the batches. Precise and recent ones count for more.
        weight = max(progress - AVERAGING, 1e-3) / value_error.double()
        self.precision = self.precision * (progress > AVERAGING) + weight
        held_back = (1 - weight / self.precision) * targets.value_miss
        miss = targets.value - held_back - network(targets.t, targets.x)
        network.constant += self._trend(targets, miss)
        return {"critic_loss": float(gradient_loss.sqrt())}

    def _adapt(self, targets: Targets, error: Tensor, progress: float) -> None:
        """Size the steps by what there is to learn, and aim idle directions at it."""
        network = self.network
        lesson = 5 * (error / len(network.lengths)).sqrt()
        network.resize(network.size.maximum(lesson / 2) if self.rounds else lesson)
        self.rounds += 1
        if self.rounds % SEARCH_EVERY == 0 and progress < SEARCH_UNTIL:
            misses = targets.gradient_miss * targets.gradient_weight[:, None]
            network.redirect(parallel.gather(misses))

    @torch.enable_grad()
    def _loss(self, targets: Targets, value_weight: Tensor, gradient_weight: Tensor) -> Tensor:
        gradient, _, value, *_ = self.network.derivatives_at(targets.t, targets.x)
        assert value is not None
        with parallel.among(1):  # a process's own rows give a trend as good, with no message
            values = targets.weight @ self._detrended(targets, value - targets.value).square()
        gradients = targets.gradient_weight @ self._lengths(gradient - targets.gradient)
        return value_weight * values + gradient_weight * gradients

    def _lengths(self, gradients: Tensor) -> Tensor:
        return (gradients * self.network.lengths.to(gradients)).square().sum(1)

    def _trend(self, targets: Targets, miss: Tensor) -> Tensor:
        """The part of a miss that depends on time alone. It is large, so it is fitted exactly."""
        basis = self.network.terms(targets.t, targets.x).double()
        weighted = basis.T * targets.weight
        sums = parallel.total(weighted @ torch.cat([basis, miss.detach()[:, None]], 1))
        ridge = (1e-9 * sums.trace() + 1e-30) * torch.eye(len(sums)).to(sums)
        return torch.linalg.solve(sums[:, :-1] + ridge, sums[:, -1])

    def _detrended(self, targets: Targets, miss: Tensor) -> Tensor:
        return miss - self.network.terms(targets.t, targets.x) @ self._trend(targets, miss).to(miss)
