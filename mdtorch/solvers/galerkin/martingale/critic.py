"""The martingale critic of a known model: regress V and ∇V on what the policy's paths cost."""

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.control.paths import Policy
from mdtorch.solvers.galerkin.martingale.network import WideNetwork
from mdtorch.solvers.galerkin.martingale.targets import Targets, targets_along
from mdtorch.solvers.galerkin.martingale.tracks import Tracker
from mdtorch.solvers.neural import parallel
from mdtorch.solvers.neural.critic import Batch, Critic
from mdtorch.solvers.neural.soap import Soap

DESCENTS = 12  # on each batch of paths
HIDDEN_SLOPE = 0.02  # V cannot miss without ∇V missing, even if ∇V's target does not show it
BLIND = 0.03  # the weight of ∇V's target where the costs jump, which it cannot see
ENDLESS = (
    0.05  # that of V's target under an average, whose misses add up for as long as a path runs
)
FADING = 0.1  # of the kinks, so that those which only cancel each other go
SEARCH_EVERY, SEARCH_UNTIL = 5, 0.6  # for new directions: in iterations, and as a share of them


class MartingaleCritic(Critic):
    rounds: Tensor

    def __init__(
        self, network: WideNetwork, batch_size: int, learning_rate: float, actor_points: int
    ) -> None:
        super().__init__()
        self.network, self.learning_rate = network, learning_rate
        self.actor_points = actor_points
        self.tracker = Tracker(network.problem, batch_size, network.clock.layer)
        self.register_buffer("rounds", torch.tensor(0))

    def fitters(self) -> list[Soap]:
        return [Soap(self.network.parameters())]

    def collect(self, policy: Policy, progress: float) -> Batch:
        network, tracks = self.network, self.tracker(policy)
        # The paths followed the policy as they went, so these points are for the actor alone.
        some = torch.multinomial((tracks.weight.flatten() > 0).float(), self.actor_points, True)
        t, x = tracks.t.flatten()[some], tracks.x.flatten(0, 1)[some]
        hamiltonian = Hamiltonian.of(network.problem, t, x, *network.derivatives(t, x))
        return Batch(t, x, hamiltonian, tracks)

    def fit(
        self, batch: Batch, policy: Choice, fitters: list[Soap], progress: float
    ) -> dict[str, float]:
        network, (targets, excess) = self.network, targets_along(batch.data, self.network)
        if network.problem.average:  # late in the run, a running mean
            network.long_run += excess * min(1.0, 4.1 - 4 * progress)
        value_error = targets.mean(self._unlevelled(targets, targets.value_miss).square())
        slope_error = parallel.mean(self._lengths(targets.slope_miss), targets.slope_weight)
        slope_error = slope_error + HIDDEN_SLOPE * value_error
        slope_size = targets.mean(self._lengths(targets.slope))
        slope_loss = slope_error / slope_size.maximum(slope_error)
        self._adapt(targets, slope_error + 1e-8 * slope_size, progress)

        # Each kind of miss counts by its own size. V's counts for more where ∇V is hard to hold.
        value_weight = (
            (0.1 + 2 * slope_loss) / value_error * (ENDLESS if network.problem.average else 1)
        )
        slope_weight = (BLIND if network.problem.roughness.jumps else 1) / slope_error
        rate = self.learning_rate * ((1 - progress) ** 2 + 1e-4)
        for rows in torch.randperm(len(targets.t)).tensor_split(DESCENTS):
            fitters[0].descend(self._loss(targets.rows(rows), value_weight, slope_weight), rate)
            network.heights.mul_(1 - FADING * rate)

        # Late in the run the level moves part of the way alone, which averages out its noise.
        held_back = max(0.0, 4 * progress - 3.1) * targets.value_miss
        miss = targets.value - held_back - network(targets.t, targets.x)
        network.levels += self._level(targets, miss)
        return {"critic_loss": float(slope_loss.sqrt())}

    def _adapt(self, targets: Targets, error: Tensor, progress: float) -> None:
        """Size the steps by what there is to learn, and aim idle directions at it."""
        network = self.network
        lesson = 5 * (error / len(network.spread)).sqrt()
        network.resize(network.size.maximum(lesson / 2) if self.rounds else lesson)
        self.rounds += 1
        if self.rounds % SEARCH_EVERY == 0 and progress < SEARCH_UNTIL:
            network.redirect(parallel.gather(targets.slope_miss * targets.slope_weight[:, None]))

    @torch.enable_grad()
    def _loss(self, targets: Targets, value_weight: Tensor, slope_weight: Tensor) -> Tensor:
        value, slope = self.network.value_and_slope(targets.t, targets.x)
        with parallel.among(1):  # a process's own rows give a level as good, with no message
            values = targets.weight @ self._unlevelled(targets, value - targets.value).square()
        slopes = targets.slope_weight @ self._lengths(slope - targets.slope)
        return value_weight * values + slope_weight * slopes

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
