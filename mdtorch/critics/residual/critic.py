"""Collocation: fit V to the on-policy Bellman residual, as a PINN or the DGM does."""

from dataclasses import replace

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.critics.residual import boundary
from mdtorch.critics.residual.obstacles import Obstacle
from mdtorch.critics.residual.sampling import Sampler
from mdtorch.equation import Coefficients, Strategy, Transitions, acting_on, with_gradient
from mdtorch.errors import DivergedError
from mdtorch.networks.ansatz import Ansatz
from mdtorch.optimisers.gauss_newton import Fitter, Residual
from mdtorch.preparation.guess import Guess, TrustRegion
from mdtorch.simulation import Policy
from mdtorch.solvers.galerkin.recipe import Recipe
from mdtorch.solvers.interface import Metrics
from mdtorch.support import dot, parallel
from mdtorch.training.model import Batch, Critic

FIRST_SHARE, GROWN = 0.2, 0.55  # of a growing batch, and of the run when that batch is whole
GAP_WEIGHT = 0.5, 0.1  # the first, plus the second over the root of the loss
LEVEL_RATE = 0.03  # in the typical time: so much of the guess's error stays in V
TRUST = 2.0, 0.05  # the trust radius is the first, plus the second over the loss


class ResidualCritic(Critic):
    loss: Tensor

    def __init__(self, network: Ansatz, recipe: Recipe, guess: Guess | None) -> None:
        super().__init__()
        self.network, self.recipe, self.guess = network, recipe, guess
        self.equation, self.problem = network.equation.sampled, network.problem
        self.has_learning_rate = recipe.settings.optimizer == "adam"
        self.opening = recipe.opening / recipe.iterations
        self.trust = guess and TrustRegion.around(self.equation, guess, radius=0.0)
        self.register_buffer("loss", torch.ones(()))
        self.sampler = Sampler(network, recipe.batch_size, guess)

    def fitters(self) -> list[Fitter]:
        return [self.recipe.settings.fitter(self.network.mlp, **self.recipe.damping)]

    def collect(self, policy: Policy, progress: float) -> Batch:
        if self.problem.moves_at_will:
            own = acting_on(self.equation, self.network, with_gradient(policy, self.network))
            self.sampler.intervene(self._given_strategy(progress) or own.strategy)
        t, x = map(parallel.shard, self.sampler(self._share(progress)))
        v = self.equation.derivatives(self.network, t, x)
        v = v._replace(value=self._value(t, x, progress)) if self.problem.recursive else v
        hamiltonian = self.equation.hamiltonian(t, x, v)
        if not (self.guess and self.trust):
            return Batch(t, x, hamiltonian, v.gradient)
        anchor = self.guess.policy(t, x)
        radius = TRUST[0] + TRUST[1] / float(self.loss + 1e-30) if progress >= self.opening else 0.0
        trust, domain = replace(self.trust, radius=radius), self.problem.domain
        # Under an average, paths that a rough V lets out of the truncated domain would pay nothing.
        held = domain.beside_artificial(domain.chart, x, 0.5)
        held &= self.problem.average and progress < 0.5

        def admit(choice: Choice) -> Choice:
            return anchor.where(held, trust(t, x, hamiltonian.admit(choice), anchor))

        return Batch(t, x, replace(hamiltonian, admit=admit), v.gradient)

    def fit(self, batch: Batch, policy: Choice, fitters: list[Fitter], progress: float) -> Metrics:
        network, problem, (t, x, _, gradient) = self.network, self.problem, batch
        under = self.equation.coefficients(t, x, policy, value=self._value(t, x, progress))
        sigma = under.sigma if len(under.sigma) == 1 else parallel.gather(under.sigma)
        actions = problem.actions.action(policy.primal.to(x))
        self.sampler.advance(parallel.gather(under.drift), sigma, parallel.gather(actions))
        transport, jumps = dot(under.drift, gradient), self.equation.jumps(t, x, policy)
        if jumps:
            transport = transport.abs() + jumps.applied_to(network, t, x, network(t, x)).abs()
        weights = self._weights(t, x, transport, under.cost)
        inner = plain = weights
        if self.guess and progress < self.opening:
            # A pseudo-time step from the guess, which keeps V on its branch, and then lengthens.
            rate = 10 * 1e-3 ** (progress / self.opening) / network.scales.time
            under = self._towards_guess(t, x, under, rate)
            inner = plain = 1 / (1 / weights + rate * network.scales.value * network.size(x))
        else:
            inner = weights * self.sampler.relevance(x)
            if self.guess and problem.ends_by_stopping_alone:
                # Any V that is below the stopping cost would do where waiting is free, and the
                # obstacle turns each error that way. The guess has the right level.
                rate = LEVEL_RATE / network.scales.time * (under.cost == 0)
                under = self._towards_guess(t, x, under, rate)
        # κ follows the size of the other terms. A rough V would stick to an obstacle that was firm.
        firmness = GAP_WEIGHT[0] + GAP_WEIGHT[1] / float(self.loss + 1e-6) ** 0.5
        urgency = firmness / (plain * network.scales.value * network.size(x))
        chunks = network.chunks(len(x), problem.noises_of(under.sigma))
        strategy = self._given_strategy(progress)
        residuals = [
            self._residual(
                t[k], x[k], under.rows(k), jumps and jumps.rows(k), inner[k], urgency[k], strategy
            )
            for k in chunks
        ]
        conditions = []
        if network.weak:
            conditions.append(boundary.dirichlet_residual(network, self.sampler, t, x, weights))
        if problem.domain.reflects:
            conditions.append(boundary.neumann_residual(network, t, x, weights))
        if self.guess and problem.domain.artificial_sides(problem.domain.chart).any():
            conditions.append(boundary.artificial_residual(network, self.guess, t, x, weights))
        loss = fitters[0].fit(*residuals, *conditions, progress=progress)
        self.loss.fill_(loss)

        if self.sampler.adaptive:
            remaining = torch.cat([residual() for residual in residuals])
            self.sampler.adaptive.follow(*map(parallel.gather, (t, x, remaining)))
        self._require_bounded(t, x)
        return {"critic_loss": loss}

    def _towards_guess(
        self, t: Tensor, x: Tensor, under: Coefficients, rate: Tensor | float
    ) -> Coefficients:
        """The coefficients of LV − ρV + f = rate · (V − guess), a step in pseudo-time."""
        assert self.guess is not None
        cost = under.cost + rate * self.guess.value(t, x) / self.problem.unit
        return under._replace(discount=under.discount + rate, cost=cost)

    def _given_strategy(self, progress: float) -> Strategy | None:
        return self.guess.strategy if self.guess and progress < self.opening else None

    def _value(self, t: Tensor, x: Tensor, progress: float) -> Tensor | None:
        """V for a recursive cost. The guess's stands in until the network's can serve."""
        if not (self.problem.recursive and self.guess):
            return self.network(t, x) if self.problem.recursive else None
        guessed = self.guess.value(t, x) / self.problem.unit
        return (
            self.problem.admissible(self.network(t, x), guessed)
            if progress >= self.opening
            else guessed
        )

    def _share(self, progress: float) -> float:
        """Of the batch. While V is far off, a few points show the way as well as many."""
        if not self.recipe.growing_batch:
            return 1.0
        return min(1.0, FIRST_SHARE + (1 - FIRST_SHARE) * (progress / GROWN) ** 2)

    def _residual(
        self,
        t: Tensor,
        x: Tensor,
        under: Coefficients,
        jumps: Transitions | None,
        weight: Tensor,
        urgency: Tensor,
        strategy: Strategy | None,
    ) -> Residual:
        """The weighted Bellman residual, as a function of the network's weights."""
        inputs, infinite = self.network.jets(t, x, under.drift, under.sigma), under.cost.isinf()
        # An infinite cost says that the policy is wrong there, and nothing about V.
        weight = weight.masked_fill(infinite, 0)
        under = under._replace(cost=under.cost.masked_fill(infinite, 0))
        after = jumps and self._after_jumps(*jumps.landing(t, x))
        obstacle = Obstacle(self.network, t, x, strategy) if self.problem.intervenes else None

        def residual() -> Tensor:
            found = self.equation.residual(v := self.network.expand(inputs), under)
            found = found + jumps.term(v.value, after()) if jumps and after else found
            if obstacle:
                found = obstacle.bound(found, v.value, urgency)
            return weight * found

        return residual

    def _after_jumps(self, t: Tensor, x: Tensor) -> Residual:
        """V at the targets. Beyond the truncated domain nothing checks it, so it is held."""
        domain, inputs = self.problem.domain, self.network.inputs(t, x)
        beyond = domain.beside_artificial(domain.chart, x, 1.0)
        held = self.network.head(inputs)[:, 0]
        return lambda: torch.where(beyond, held, self.network.head(inputs)[:, 0])

    def _weights(self, t: Tensor, x: Tensor, transport: Tensor, cost: Tensor) -> Tensor:
        """One over the size of the equation's terms, so that layers do not drown the interior."""
        problem, scales, size = self.problem, self.network.scales, self.network.size(x)
        if self.guess and scales.output_scaling and not problem.stationary:  # it ignores time
            size = size.minimum(1 + self.guess.value(t, x).abs() / (scales.value * problem.unit))
        terms, floor = transport.abs().maximum(cost.abs() / 2) / size, 1e-3
        if problem.intervenes:  # where one acts, the terms of waiting say nothing of a gap's size
            floor = 0.3
        if self.network.weak:
            # V could hide a jump in a shock, which its own steepness would excuse. So go by how
            # steep the noise lets it be, this far from T and from the boundary.
            depths = problem.domain.walls(x).clamp(min=1e-6) / x.new_tensor(scales.wall_noise)
            left = (problem.horizon - t) / scales.time + 1e-4
            rate = 1 / left + (scales.time * depths.pow(-2).sum(1)) ** 0.75
            terms, floor = 0.1 * rate * scales.value / scales.time, 1.0
        every = parallel.gather(terms)
        usual = every[self.sampler.on_paths].median()
        if problem.endless and not problem.average:  # the terms vanish as paths come to rest
            usual = usual.maximum(every.mean() / 10)
        return torch.reciprocal(terms + 4 * usual + floor * scales.value / scales.time) / size

    def _require_bounded(self, t: Tensor, x: Tensor) -> None:
        """The weights fall as V grows, so the loss alone would hide a blow-up."""
        scales, height = self.network.scales, self.network(t, x) / self.network.size(x)
        height = height - (0 if scales.output_scaling else scales.data_low)
        size = parallel.gather(height).abs().median()
        if size > 1e4 * (scales.value + scales.data_range):
            raise DivergedError(f"the value grew to {size:.3g}")
