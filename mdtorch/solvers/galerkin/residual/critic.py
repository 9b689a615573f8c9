"""The critic of a known model: fit V to the on-policy Bellman residual."""

import math

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.errors import DivergedError
from mdtorch.preparation.myopic_guess import RATE_ALLOWANCE, MyopicGuess
from mdtorch.simulation.paths import Policy
from mdtorch.solvers.galerkin.residual import boundary
from mdtorch.solvers.galerkin.residual.adaptive_points import boundary_points
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.galerkin.residual.sampling import Sampler
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.neural import parallel
from mdtorch.solvers.neural.critic import Batch, Critic
from mdtorch.solvers.neural.fitting import Fitter, Residual
from mdtorch.support.calculus import dot

FIRST_SHARE, GROWN = 0.2, 0.55  # of a growing batch, and of the run when that batch is whole
DIRICHLET_SHARE, DIRICHLET_WEIGHT = 0.3, 25.0  # of the points that hold V to rough data
GUIDED = 15  # the fewest iterations in which a guide supplies the policy
EASED = 0.2  # the share of a draft in which it does


class BellmanCritic(Critic):
    """With `easing`, each fit is a step in a false time, which grows longer as training goes on.

    `tuning` is for its Gauss-Newton steps. A `growing` batch starts with few points.
    """

    def __init__(
        self,
        network: ValueNetwork,
        batch_size: int,
        settings: Settings,
        guide: Policy | None,
        *,
        continuation: bool = False,
        growing: bool = False,
        tuning: dict[str, float] | None = None,
    ) -> None:
        super().__init__()
        self.network, self.settings, self.guide = network, settings, guide
        self.guided = min(0.5, max(0.125, GUIDED / (settings.iterations or math.inf)))
        self.myopic, self.continuation = MyopicGuess(network.problem), continuation
        self.growing, self.tuning = growing, tuning or {}
        self.allowance = (
            RATE_ALLOWANCE if continuation or not guide else self.myopic.allowance_for(guide)
        )
        self.sampler = Sampler(network.problem, network.scales, batch_size)

    def fitters(self) -> list[Fitter]:
        return [self.settings.fitter(self.network.mlp, **self.tuning)]

    def collect(self, policy: Policy, progress: float) -> Batch:
        t, x = map(parallel.shard, self.sampler(self._share(progress)))
        gradient, hessian = self.network.derivatives(t, x)
        approach_rate = (
            self.myopic.approach_rate(t, x, self.allowance)
            if self._is_stabilised(progress)
            else 0.0
        )
        hamiltonian = Hamiltonian.of(self.network.problem, t, x, gradient, hessian, approach_rate)
        return Batch(t, x, hamiltonian, gradient)

    def fit(
        self, batch: Batch, policy: Choice, fitters: list[Fitter], progress: float
    ) -> dict[str, float]:
        network, problem, (t, x, _, gradient) = self.network, self.network.problem, batch
        if guide := self._guide(progress):
            # Far from walls and from T the equation has other solutions, whose paths run away.
            policy = batch.hamiltonian.admit(guide(t, x))
        (drift, cost), sigma = problem.coefficients(t, x, policy), problem.noise(t, x, policy)
        self.sampler.advance(
            parallel.gather(drift), sigma if len(sigma) == 1 else parallel.gather(sigma)
        )
        weights, decay = (
            self._weights(t, x, dot(drift, gradient), cost),
            0 * cost + problem.discount,
        )
        if self.continuation:
            inverse_step = self.myopic.inverse_step(x, drift) * 1e-3 ** max(
                0.0, 2.5 * progress - 1.25
            )
            before = problem.terminal_cost(x) if guide else network(t, x)
            decay, cost = decay + inverse_step, cost + inverse_step * before
        stabilised = self.continuation or self._is_stabilised(progress)
        if stabilised and problem.average:
            sigma = sigma * boundary.noise_taper(problem.domain, x)[..., None]
        # At a window's edge V has to be right before it may count for less.
        relevance = 1.0 if stabilised else self.sampler.relevance(x)
        chunks = network.in_chunks(sigma, t, x, drift, cost, decay, weights * relevance)
        residuals = [self._residual(*chunk) for chunk in chunks]
        misses = [self._miss(t, x, weights)] if network.scales.rough else []
        if problem.domain.reflects:
            misses.append(boundary.neumann_residual(network, t, x, weights))
        if stabilised and problem.stationary:
            misses += boundary.artificial_boundary_residuals(network, t, x, weights)
        loss = fitters[0].fit(*residuals, *misses, progress=progress)
        if self.sampler.hot:
            remaining = torch.cat([residual() for residual in residuals])
            self.sampler.hot.follow(*map(parallel.gather, (t, x, remaining)))
        # The weights grow with V, so the loss alone would hide a blow-up.
        scales, height = network.scales, network(t, x) / network.size(x)
        size = parallel.gather(height - (0 if scales.envelope else scales.data_low)).abs().median()
        if size > (1e8 if self.continuation else 1e4) * (scales.value + scales.data_range):
            raise DivergedError(f"the value grew to {size:.3g}")
        return {"critic_loss": loss}

    def _share(self, progress: float) -> float:
        """Of the batch. While V is far off, a few points show the way as well as many."""
        if self.settings.batch_size or not self.growing:
            return 1.0
        return min(1.0, FIRST_SHARE + (1 - FIRST_SHARE) * (progress / GROWN) ** 2)

    def _is_stabilised(self, progress: float) -> bool:
        """Whether V may still be so wrong at the window's edge as to send paths out of it."""
        problem = self.network.problem
        at_risk = problem.domain.constrains or boundary.may_lose_paths(problem)
        return (
            at_risk
            and not problem.domain.bounded
            and progress < (0.8 if self.continuation else 0.3)
        )

    def _guide(self, progress: float) -> Policy | None:
        guided = progress < (EASED if self.continuation else self.guided) and not self.settings.eta
        return self.guide if guided else None

    def _residual(
        self,
        t: Tensor,
        x: Tensor,
        drift: Tensor,
        cost: Tensor,
        decay: Tensor,
        weight: Tensor,
        sigma: Tensor,
    ) -> Residual:
        """The weighted Bellman residual LV − ρV + f, as a function of the network's weights."""
        network, inputs = self.network, self.network.jets(t, x, drift, sigma)
        # An infinite cost says that the policy is wrong there, and nothing about V.
        weight, cost = (torch.where(cost.isinf(), 0, part) for part in (weight, cost))

        def residual() -> Tensor:
            value = network.head(inputs)
            rate = value.rate[:, 0] - decay * value.value[:, 0] + cost
            return weight * (rate - network.average(x) if network.problem.average else rate)

        return residual

    def _miss(self, t: Tensor, x: Tensor, weights: Tensor) -> Residual:
        """How far V is from rough data, which it cannot take exactly, where paths stop."""
        network, sampler, n = self.network, self.sampler, parallel.count(t)
        t, x = map(torch.cat, zip(map(parallel.gather, (t, x)), sampler.draw(n), strict=True))
        points = boundary_points(network, sampler.relevance, t, x, int(DIRICHLET_SHARE * n))
        t, x, due, weight = map(parallel.shard, points)
        weight = weight * (
            DIRICHLET_WEIGHT * parallel.gather(weights).median() / network.scales.time
        )
        inputs = network.inputs(t, x)
        return lambda: weight * (network.head(inputs)[:, 0] - due)

    def _weights(self, t: Tensor, x: Tensor, transport: Tensor, cost: Tensor) -> Tensor:
        """One over the size of the equation's terms, so that layers do not drown the interior."""
        problem, scales = self.network.problem, self.network.scales
        size = self.network.size(x)
        terms, floor = transport.abs().maximum(cost.abs() / 2) / size, 1e-3
        if scales.rough:
            # V could hide a jump in a shock, which its own steepness would excuse. So go by how
            # steep the noise lets it be, this far from T and from the walls.
            depths = problem.domain.walls(x).clamp(min=1e-6) / x.new_tensor(scales.wall_noise)
            left = (problem.horizon - t) / scales.time + 1e-4
            approach_rate = 1 / left + (scales.time * depths.pow(-2).sum(1)) ** 0.75
            terms, floor = 0.1 * approach_rate * scales.value / scales.time, 1.0
        on_paths = parallel.gather(terms)[self.sampler.on_paths].median()
        return torch.reciprocal(terms + 4 * on_paths + floor * scales.value / scales.time) / size
