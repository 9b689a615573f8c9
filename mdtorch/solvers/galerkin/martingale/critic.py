"""The martingale critic of a known model: regress V and ∇V on what the policy's paths cost."""

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.control.paths import Policy
from mdtorch.solvers.galerkin.martingale.network import WideNetwork
from mdtorch.solvers.galerkin.martingale.targets import Targets, targets_along
from mdtorch.solvers.galerkin.martingale.tracks import Tracker, Tracks
from mdtorch.solvers.neural import parallel
from mdtorch.solvers.neural.critic import Batch, Critic
from mdtorch.solvers.neural.soap import Soap
from mdtorch.support.knobs import K

DESCENTS = K("DS", 12)  # on each batch of paths
ACTOR_POINTS = 256
HIDDEN_SLOPE = 0.02  # V cannot miss without ∇V missing, even if ∇V's target does not show it
BLIND = K("BL", 0.03)  # the weight of ∇V's target where the costs jump, which it cannot see
FADING = K("WDC", 0.1)  # of the kinks, so that those which only cancel each other go


class MartingaleCritic(Critic):
    def __init__(self, network: WideNetwork, batch_size: int, learning_rate: float) -> None:
        super().__init__()
        self.network, self.learning_rate = network, learning_rate
        self.tracker = Tracker(network.problem, batch_size, network.clock.layer)

    def fitters(self) -> list[Soap]:
        return [Soap(self.network.parameters())]

    def collect(self, policy: Policy, progress: float) -> Batch:
        network, tracks = self.network, self.tracker(policy)
        # The paths took the mirror step as they went, so these points are for the actor alone.
        some = torch.randint(tracks.t.numel(), (ACTOR_POINTS,))
        t, x = tracks.t.flatten()[some], tracks.x.flatten(0, 1)[some]
        hamiltonian = Hamiltonian.of(network.problem, t, x, network.slope(t, x))
        return Batch(network.features(t, x), hamiltonian, tracks)

    def fit(
        self, batch: Batch, policy: Choice, fitters: list[Soap], progress: float
    ) -> dict[str, float]:
        network, targets = self.network, targets_along(batch.data, self.network)
        value_error = targets.mean(self._unlevelled(targets, targets.value_miss).square())
        slope_error = parallel.mean(self._lengths(targets.slope_miss), targets.slope_weight)
        slope_error = slope_error + HIDDEN_SLOPE * value_error
        slope_size = targets.mean(self._lengths(targets.slope))
        slope_loss = slope_error / slope_size.maximum(slope_error)
        # Steps are sized by what there is to learn, which the first misses show.
        lesson = 4 * ((slope_error + 1e-8 * slope_size) / len(network.spread)).sqrt()
        network.resize(lesson if progress == 0 else network.size.maximum(lesson / 2))
        # Each kind of miss counts by its own size. V's counts for more where ∇V is hard to hold.
        value_weight = (K("VW", 0.1) + K("VA", 2.0) * slope_loss) / value_error
        slope_weight = (BLIND if network.problem.roughness.jumps else 1) / slope_error

        rate = self.learning_rate * ((1 - progress) ** K("DE", 2.0) + K("LF", 1e-4))
        for rows in torch.randperm(len(targets.t)).tensor_split(DESCENTS):
            some = targets.rows(rows)
            with torch.enable_grad():
                value, slope = network.value_and_slope(some.t, some.x)
                loss = (
                    value_weight * some.weight @ self._unlevelled(some, value - some.value).square()
                )
                loss += slope_weight * some.slope_weight @ self._lengths(slope - some.slope)
            fitters[0].descend(loss, rate)
            network.heights *= 1 - FADING * rate
        # The level's noise averages out over the last iterations.
        miss = targets.value - network(targets.t, targets.x)
        network.levels += self._level(
            targets, miss - max(0.0, 4 * progress - 3.1) * targets.value_miss
        )
        return {
            "critic_loss": float(slope_loss.sqrt()),
            "size": float(network.size),
            "steps": float(self.tracker.steps),
        }

    def _lengths(self, slopes: Tensor) -> Tensor:
        return (slopes * self.network.spread.to(slopes)).square().sum(1)

    def _level(self, targets: Targets, miss: Tensor) -> Tensor:
        """The part of a miss that depends on time alone. It is large, so it is fitted exactly."""
        clock = self.network.clock(targets.t).double()
        weighted = clock.T * targets.weight
        sums = parallel.total(weighted @ torch.cat([clock, miss.detach()[:, None]], 1))
        ridge = (1e-9 * sums.trace() + 1e-30) * torch.eye(len(sums)).to(sums)
        return torch.linalg.solve(sums[:, :-1] + ridge, sums[:, -1])

    def _unlevelled(self, targets: Targets, miss: Tensor) -> Tensor:
        return miss - self.network.clock(targets.t) @ self._level(targets, miss).to(miss)
