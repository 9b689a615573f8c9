"""The martingale critic for a deep network, whose targets for ∇V are the paths' costates."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from mdtorch.actions import Choice
from mdtorch.critics.base import Batch
from mdtorch.critics.martingale.adjoint import carried_back
from mdtorch.critics.martingale.critic import LAST_SHARE, MartingaleCritic
from mdtorch.critics.martingale.rollouts import Rollouts, RolloutSampler
from mdtorch.critics.martingale.targets import Targets
from mdtorch.equation import Policy
from mdtorch.support import dot, parallel

ROWS = 256  # Of a descent. Fewer would leave the time to Python, and more would buy little.
LEVELLING_ROWS = 2**14  # Enough to solve for the trend once more, after the descents.
STEADY_SHARE = 0.25  # Of a run, before the learning rate begins to fall.
STATIONARY_STEPS = 96  # The least, since a path without a horizon lasts for several typical times.
EVEN_TIMES = 0.5  # A terminal layer so thick that the paths' steps are nearly even.
MOST_RETRIES = 3  # Of a batch whose steps were far too long.
TOO_LONG = 1.7  # Steps are far too long if the sampler asks for so many times more.

# Where the rows are drawn. Paths may soon settle, and then by time alone few would be on the way.
BY_DISTANCE = 0.55
AT_THE_START = 0.15
ASTRAY = 0.7  # The relative error in ∇V on the policy's paths, at which all rows are anchors.
FAR_OUT = 2.0  # In radii. The network is so steep out there that one point would turn it.

# Misses, in medians. Beyond the knee one counts by its size, not by its square. A path that goes
# wrong may miss by any amount, so none is believed beyond the limit.
KNEE = 3.0
LIMIT = 30.0


class Budget(NamedTuple):
    """How a run is spent."""

    warm_up: float  # the share of it in which to fit the optimised paths
    anchors: float  # the least share of the rows that come from them later
    steps: int  # the least, of a path
    points: float  # that are simulated, for each row that is drawn


# With fewer steps, Euler's paths would spiral out of an oscillation.
WEAK_NOISE = Budget(warm_up=0.25, anchors=0.25, steps=48, points=0.55)
# The optimised paths are only a rough guide, and it takes many paths to average the noise out.
STRONG_NOISE = Budget(warm_up=0.1, anchors=0.0, steps=24, points=1.2)


class Rows(NamedTuple):
    """Points with their targets, and the two ways in which a miss in ∇V is measured there."""

    t: Tensor
    x: Tensor
    value: Tensor
    gradient: Tensor
    lengths: Tensor  # of the axes
    steering: Tensor  # a random direction in which the action can move the state

    def squares(self, value_miss: Tensor, gradient_miss: Tensor) -> Tensor:
        """The squared misses (n, 3): of V, of ∇V, and of the part of ∇V that the policy reads."""
        in_gradient = (gradient_miss * self.lengths).square().sum(1)
        in_steering = dot(gradient_miss, self.steering).square()
        return torch.stack([value_miss.square(), in_gradient, in_steering], 1)


class CostateCritic(MartingaleCritic):
    """Regression on the policy's costs and costates, with many small steps on each batch.

    In its warm-up it fits optimised paths instead, if the start has some. It serves for coupled,
    nonlinear problems in up to a few dozen dimensions.
    """

    def setup(self) -> list[Optimizer]:
        """The one optimiser, of all the network's weights."""
        optimisers = super().setup()
        paths = self.plan.paths
        self.budget = WEAK_NOISE if paths and paths.are_right else STRONG_NOISE
        self.sampler = RolloutSampler(
            self.equation,
            points=round(self.budget.points * self.plan.batch_size),
            layer=EVEN_TIMES,
            least_steps=STATIONARY_STEPS if self.problem.stationary else self.budget.steps,
            visited=paths.x.flatten(0, 1) if paths else None,
        )
        return optimisers

    def collect(self, policy: Policy, progress: float) -> Batch:
        """Points on the optimised paths in the warm-up, and after it on the policy's own."""
        if self.plan.paths and progress < self.budget.warm_up:
            t, x, *_ = self._on_optimised_paths(self._actor_points)
            return Batch(t, x, self.equation.sampled.hamiltonian(t, x, self.network))
        for _ in range(MOST_RETRIES):
            steps = int(self.sampler.steps)
            batch = super().collect(policy, progress)
            if self.sampler.steps < TOO_LONG * steps:
                break
        return batch

    @torch.no_grad()
    def fit(self, batch: Batch, choice: Choice, progress: float) -> float:
        """∇V's relative error, before many descents on the batch's targets."""
        network = self.network
        targets = self._drawn(batch.data, progress)
        if not self.rounds:
            network.resize(parallel.gather(targets.value).std(), is_first=True)
        self.rounds += 1

        believed = self._believed(self._levelled(targets))
        rows = self._rows(believed)
        squares = rows.squares(believed.value_miss, believed.gradient_miss)
        weights = _tempered(squares)
        weights = weights / ((weights * squares).mean(0) + 1e-30)
        if not self.budget.anchors:  # Without noise, V alone would not shape the policy.
            weights[:, 1:] *= self.gradient_weight
        first_rate = self.plan.learning_rate or network.learning_rate
        rate = first_rate * (min(1, (1 - progress) / (1 - STEADY_SHARE)) + LAST_SHARE)
        for chosen in torch.randperm(len(rows.t)).split(ROWS):
            some = Rows(*(column[chosen] for column in rows))
            with torch.enable_grad():
                value, gradient = network.value_and_gradient(some.t, some.x)
                misses = some.squares(some.value - value, some.gradient - gradient)
                loss = (weights[chosen] * misses).mean()
            self.optimiser.descend(loss, rate)
        last = believed.rows(torch.randint(len(rows.t), (LEVELLING_ROWS,)))
        self._levelled(last._replace(value_miss=last.value - network(last.t, last.x)))
        return self._relative_error(believed)

    def _carried(self, rollouts: Rollouts, k: int, gradient: Tensor, onward: Tensor) -> Tensor:
        return carried_back(self.equation, self.network, rollouts, k, gradient, onward)

    def _drawn(self, rollouts: Rollouts | None, progress: float) -> Targets:
        """The targets of an iteration, which all have the same weight."""
        n = self.plan.batch_size
        if rollouts is None:
            return self._on_optimised_paths(n)
        chances = self._chances(rollouts).flatten()
        chosen = torch.multinomial(chances, len(parallel.shard(torch.empty(n))), replacement=True)
        targets = self._targets(rollouts, progress).rows(chosen)
        if not self.budget.anchors:
            return targets
        # A policy that goes astray teaches nothing of the optimum, and V would follow it.
        astray = self._relative_error(self._believed(targets)) / ASTRAY
        anchors = self._on_optimised_paths(round(n * min(max(astray**2, self.budget.anchors), 1)))
        kept = targets.rows(torch.arange(len(anchors.t), len(targets.t)))
        return Targets(*map(torch.cat, zip(kept, anchors, strict=True)))

    def _relative_error(self, targets: Targets) -> float:
        """The mean length of the misses in ∇V, over that of the targets."""
        lengths = self._lengths(targets.x)
        parts = targets.gradient_miss, targets.gradient
        sums = parallel.total(torch.stack([(part * lengths).norm(dim=1).sum() for part in parts]))
        return float(sums[0] / (sums.max() + 1e-30))

    def _chances(self, rollouts: Rollouts) -> Tensor:
        """That of each point on the paths to be drawn: by distance, by time, and at the start."""
        x = rollouts.x.flatten(0, 1)
        is_near = self.problem.domain.chart.within(x, FAR_OUT).view_as(rollouts.weight)
        weight = rollouts.weight * is_near
        move = rollouts.drift * rollouts.dt[..., None] + rollouts.shock
        units = self.problem.domain.chart.units(x).expand_as(x).view_as(move)
        travel = weight * (move / units).norm(dim=2).nan_to_num(0, 0, 0)
        travel = travel / (travel.sum(0) + 1e-30)
        chances = BY_DISTANCE * travel / (travel.sum() + 1e-30)
        chances += (1 - BY_DISTANCE - AT_THE_START) * weight / (weight.sum() + 1e-30)
        chances[0] += AT_THE_START / chances.shape[1]
        return chances

    def _on_optimised_paths(self, n: int) -> Targets:
        assert self.plan.paths
        sample = self.plan.paths.sample(self.equation, n)
        t, x, value, gradient = (parallel.shard(column).to(self.network.size) for column in sample)
        own_value, own_gradient = self.network.value_and_gradient(t, x)
        one = torch.ones_like(t)
        return Targets(t, x, one, one, value, gradient, value - own_value, gradient - own_gradient)

    def _levelled(self, targets: Targets) -> Targets:
        """The targets with their misses in V, once the trend in time has been solved for."""
        miss = targets.value_miss
        centre = miss.median()
        deviation = (miss - centre) * _belief((miss - centre).abs())
        weighted = targets._replace(weight=_tempered(deviation.square()))
        trend = self._trend(weighted, centre + deviation)
        self.network.constant += trend
        explained = self.network.time_functions(targets.t, targets.x) @ trend.to(miss)
        return targets._replace(value_miss=miss - explained)

    def _believed(self, targets: Targets) -> Targets:
        """The targets, with each no farther from the network than the limit."""
        value = targets.value - targets.value_miss
        belief = _belief(targets.value_miss.abs(), (value - value.median()).abs())
        value_miss = belief * targets.value_miss

        gradient = targets.gradient - targets.gradient_miss
        lengths = self._lengths(targets.x)
        sizes = ((part * lengths).norm(dim=1) for part in (targets.gradient_miss, gradient))
        gradient_miss = _belief(*sizes)[:, None] * targets.gradient_miss
        return targets._replace(
            value=value + value_miss,
            gradient=gradient + gradient_miss,
            value_miss=value_miss,
            gradient_miss=gradient_miss,
        )

    def _rows(self, targets: Targets) -> Rows:
        t = targets.t
        x = targets.x
        one, other = (self.problem.actions.sample(len(x)).to(x) for _ in range(2))
        steering = (self.problem.drift(t, x, one) - self.problem.drift(t, x, other)).nan_to_num(
            0, 0, 0
        )
        return Rows(t, x, targets.value, targets.gradient, self._lengths(x), steering)

    def _lengths(self, x: Tensor) -> Tensor:
        """Those by which ∇V is weighed. Beside a constraint they shrink with the depth."""
        domain = self.problem.domain
        return (domain.chart.units(x) * domain.continuous.to(x)).expand_as(x)


def _tempered(squares: Tensor) -> Tensor:
    """Huber's weights for some squared misses, by columns."""
    return (1 + squares / (KNEE**2 * squares.median(0).values + 1e-30)).rsqrt()


def _belief(misses: Tensor, sizes: Tensor | float = 0.0) -> Tensor:
    """The share of each miss that is within the limit, plus the size of what it is a miss in."""
    return ((LIMIT * misses.median() + sizes) / (misses + 1e-30)).clamp(max=1)
