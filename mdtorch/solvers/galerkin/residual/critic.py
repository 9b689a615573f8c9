"""The critic of a known model: fit V to the on-policy Bellman residual."""

import math

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.control.paths import Policy
from mdtorch.control.thrift import HASTE, Thrift
from mdtorch.errors import DivergedError
from mdtorch.solvers.galerkin.residual import sides
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.galerkin.residual.rough_points import rim_points
from mdtorch.solvers.galerkin.residual.sampling import Sampler
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.neural import parallel
from mdtorch.solvers.neural.critic import Batch, Critic
from mdtorch.solvers.neural.fitting import Fitter, Residual
from mdtorch.support.calculus import dot

FIRST_SHARE, GROWN = 0.2, 0.55  # of a growing batch, and of the run when that batch is whole
RIM_SHARE, RIM_WEIGHT = 0.3, 25.0  # of the points that hold V to rough data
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
        easing: bool = False,
        growing: bool = False,
        tuning: dict[str, float] | None = None,
    ) -> None:
        super().__init__()
        self.network, self.settings, self.guide = network, settings, guide
        self.guided = min(0.5, max(0.125, GUIDED / (settings.iterations or math.inf)))
        self.thrift, self.easing = Thrift(network.problem), easing
        self.growing, self.tuning = growing, tuning or {}
        self.haste = HASTE if easing or not guide else self.thrift.haste_for(guide)
        self.sampler = Sampler(network.problem, network.scales, batch_size)

    def fitters(self) -> list[Fitter]:
        return [self.settings.fitter(self.network.mlp, **self.tuning)]

    def collect(self, policy: Policy, progress: float) -> Batch:
        t, x = map(parallel.shard, self.sampler(self._share(progress)))
        slope, bend = self.network.derivatives(t, x)
        pace = self.thrift.pace(t, x, self.haste) if self._is_wary(progress) else 0.0
        hamiltonian = Hamiltonian.of(self.network.problem, t, x, slope, bend, pace)
        return Batch(t, x, hamiltonian, slope)

    def fit(
        self, batch: Batch, policy: Choice, fitters: list[Fitter], progress: float
    ) -> dict[str, float]:
        network, problem, (t, x, _, slope) = self.network, self.network.problem, batch
        if guide := self._guide(progress):
            # Far from walls and from T the equation has other solutions, whose paths run away.
            policy = batch.hamiltonian.admit(guide(t, x))
        (drift, cost), sigma = problem.coefficients(t, x, policy), problem.noise(t, x, policy)
        self.sampler.advance(
            parallel.gather(drift), sigma if len(sigma) == 1 else parallel.gather(sigma)
        )
        weights, decay = self._weights(t, x, dot(drift, slope), cost), 0 * cost + problem.discount
        if self.easing:
            inertia = self.thrift.inertia(x, drift) * 1e-3 ** max(0.0, 2.5 * progress - 1.25)
            before = problem.terminal_cost(x) if guide else network(t, x)
            decay, cost = decay + inertia, cost + inertia * before
        wary = self.easing or self._is_wary(progress)
        if wary and problem.average:
            sigma = sigma * sides.hush(problem.domain, x)[..., None]
        # At a window's edge V has to be right before it may count for less.
        relevance = 1.0 if wary else self.sampler.relevance(x)
        chunks = network.in_chunks(sigma, t, x, drift, cost, decay, weights * relevance)
        residuals = [self._residual(*chunk) for chunk in chunks]
        misses = [self._miss(t, x, weights)] if network.scales.rough else []
        if problem.domain.reflects:
            misses.append(sides.at_mirrors(network, t, x, weights))
        if wary and problem.stationary:
            misses += sides.at_the_windows_edge(network, t, x, weights)
        loss = fitters[0].fit(*residuals, *misses, progress=progress)
        if self.sampler.hot:
            remaining = torch.cat([residual() for residual in residuals])
            self.sampler.hot.follow(*map(parallel.gather, (t, x, remaining)))
        # The weights grow with V, so the loss alone would hide a blow-up.
        scales, height = network.scales, network(t, x) / network.size(x)
        size = parallel.gather(height - (0 if scales.envelope else scales.data_low)).abs().median()
        if size > (1e8 if self.easing else 1e4) * (scales.value + scales.data_range):
            raise DivergedError(f"the value grew to {size:.3g}")
        return {"critic_loss": loss}

    def _share(self, progress: float) -> float:
        """Of the batch. While V is far off, a few points show the way as well as many."""
        if self.settings.batch_size or not self.growing:
            return 1.0
        return min(1.0, FIRST_SHARE + (1 - FIRST_SHARE) * (progress / GROWN) ** 2)

    def _is_wary(self, progress: float) -> bool:
        """Whether V may still be so wrong at the window's edge as to send paths out of it."""
        problem = self.network.problem
        at_risk = problem.domain.constrains or sides.may_lose_paths(problem)
        return at_risk and not problem.domain.bounded and progress < (0.8 if self.easing else 0.3)

    def _guide(self, progress: float) -> Policy | None:
        guided = progress < (EASED if self.easing else self.guided) and not self.settings.eta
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
        rim = rim_points(network, sampler.relevance, t, x, int(RIM_SHARE * n))
        t, x, due, weight = map(parallel.shard, rim)
        weight = weight * (RIM_WEIGHT * parallel.gather(weights).median() / network.scales.time)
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
            pace = 1 / left + (scales.time * depths.pow(-2).sum(1)) ** 0.75
            terms, floor = 0.1 * pace * scales.value / scales.time, 1.0
        on_paths = parallel.gather(terms)[self.sampler.on_paths].median()
        return torch.reciprocal(terms + 4 * on_paths + floor * scales.value / scales.time) / size
