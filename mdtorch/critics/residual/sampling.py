"""Where the Bellman residual is evaluated."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mdtorch.critics.points import fresh_points
from mdtorch.critics.residual.adaptive import AdaptivePoints
from mdtorch.equation import LinearEquation, Strategy
from mdtorch.equation.strategy import ON_A_PATH
from mdtorch.networks import Ansatz
from mdtorch.optimisers import Residual
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.truncation import Visits, visited
from mdtorch.simulation import euler_step, jump_rates, jump_step, step_rates
from mdtorch.support import on_rows, parallel, uniform

# The shares of a batch. Paths matter more if the problem names a start.
PARTICLES = 0.3
PARTICLES_FROM_A_START = 0.6
ADAPTIVE = 5  # One point in so many, if the data are not smooth.
FEWEST = 400  # The points of a growing batch. Fewer would not pin the network down.

# A particle's step is a share of the time that is left, so that it slows down in the terminal
# layer, and is never more than a share of the whole or of the domain's radius.
STEP_SHARE = 0.3
LONGEST_STEP = 0.06
STEP_REACH = 0.15
RENEWAL = 0.03  # Without a horizon, a particle that never leaves still has to start afresh.
ESCAPE_RADIUS = 2.0  # In radii of the truncated domain. A logarithmic axis has no such margin.
LOGARITHMIC_ESCAPE_RADIUS = 1.001
ACTING_CHANCE = 0.4  # That a particle takes an impulse or a push in one step.

# Relevance falls off at three deviations from the particles, to a floor.
RELEVANCE_POWER = 6
LEAST_SPREAD = 0.02  # Of the particles, in radii.
LEAST_RELEVANCE = 0.03
LEAST_RELEVANCE_IF_SMOOTH = 0.3


class Sampler(nn.Module):
    """Fresh points over the whole domain and in its layers, and particles that follow the policy.

    Each particle takes a step per batch, so the paths cost no rollouts.

    Attributes:
        t, x: the particles.
        on_paths: their rows in the last batch.
    """

    t: Tensor
    x: Tensor

    def __init__(
        self, network: Ansatz, batch_size: int, guess: Guess | None, visits: Visits | None = None
    ) -> None:
        super().__init__()
        self.equation = equation = network.equation
        self.problem = network.problem
        self.traits = equation.traits
        self.scales = network.scales
        has_a_start = self.problem.start is not None

        adaptive = batch_size // ADAPTIVE if self.traits.weak_boundary else 0
        particles = int(batch_size * (PARTICLES_FROM_A_START if has_a_start else PARTICLES))
        self.fresh = batch_size - particles - adaptive // 2
        particles -= (adaptive + 1) // 2

        self.visits = visits
        if guess and has_a_start and visits is None:
            self.visits = visited(guess.leading(equation), guess.policy)
        t, x = self._seeds(particles)
        self.register_buffer("t", t.float())
        self.register_buffer("x", x.float())
        self.adaptive = AdaptivePoints(self.problem, *self.draw(adaptive)) if adaptive else None
        self.on_paths = slice(particles)

    def forward(self, share: float = 1.0) -> tuple[Tensor, Tensor]:
        """The times and the states of a `share` of the batch. The particles take turns."""
        share = min(1.0, max(share, FEWEST / (self.fresh + len(self.t))))
        self.on_paths = slice(round(share * len(self.t)))
        parts = [(self.t[self.on_paths], self.x[self.on_paths])]
        parts.append(self.draw(round(share * self.fresh)))
        if self.adaptive:
            parts.append((self.adaptive.t, self.adaptive.x))
        t, x = map(torch.cat, zip(*parts, strict=True))
        return t, x

    def draw(self, n: int) -> tuple[Tensor, Tensor]:
        """`n` fresh times and states."""
        t, x = fresh_points(self.equation, self.scales, n)
        return t.to(self.t), x.to(self.x)

    def relevance(self, x: Tensor) -> Tensor:
        """A weight that falls away from the paths, or kinks there would use up the network."""
        domain = self.problem.domain
        if self.problem.start is None or (domain.bounded and self.traits.smooth):
            return torch.ones_like(x[:, 0])
        particles = domain.chart.to_unit(self.x)
        offsets = domain.chart.to_unit(x) - particles.mean(0)
        deviations = (offsets / (particles.std(0) + LEAST_SPREAD)).abs().amax(1)
        least = LEAST_RELEVANCE_IF_SMOOTH if self.traits.smooth else LEAST_RELEVANCE
        return (1 / (1 + (deviations / 3) ** RELEVANCE_POWER)).lerp(x.new_ones(()), least)

    def intervene(self, strategy: Strategy) -> None:
        """Move the particles that act. They hesitate and never stop, as V is wanted there too."""

        def moved(t: Tensor, x: Tensor) -> list[Tensor]:
            decision = strategy.decide(t, x, ON_A_PATH)
            return [torch.where(decision.ends[:, None], x, decision.after)]

        is_ready = strategy.is_ready(self.x, ACTING_CHANCE)
        (self.x,) = on_rows(is_ready, moved, [self.t, self.x], [self.x])

    def advance(self, linear: LinearEquation, actions: Tensor) -> None:
        """Move the last batch's particles a step, given the policy's equation on that batch."""
        rows = self.on_paths
        drift = parallel.gather(linear.drift)[rows]
        sigma = linear.sigma if len(linear.sigma) == 1 else parallel.gather(linear.sigma)[rows]
        t, x = self._stepped(
            self.t[rows], self.x[rows], parallel.gather(actions)[rows], drift, sigma
        )
        t, x = self._renewed(t, x)
        self.t = torch.cat([self.t[len(t) :], t])
        self.x = torch.cat([self.x[len(x) :], x])

    def follow(self, t: Tensor, x: Tensor, residuals: Sequence[Residual]) -> None:
        """Move any adaptive points to where the `residuals` of the last batch are still large."""
        if self.adaptive:
            remaining = torch.cat([residual() for residual in residuals])
            self.adaptive.follow(*map(parallel.gather, (t, x, remaining)))

    def _stepped(
        self, t: Tensor, x: Tensor, actions: Tensor, drift: Tensor, sigma: Tensor
    ) -> tuple[Tensor, Tensor]:
        problem = self.problem
        left = 1 - t / problem.horizon
        share = (STEP_SHARE * (left + self.scales.terminal_layer)).clamp(max=LONGEST_STEP)
        # Uneven steps keep the particles from sharing a grid of times.
        dt = self.scales.time * share * (0.5 + uniform(len(t)).to(t))

        # Over a long horizon a step would cross the domain, so the state moves for less of it.
        at = t, x, actions
        rate = step_rates(problem, x, drift, sigma, STEP_REACH).amax(1) + jump_rates(problem, at)
        runs_until_exit = problem.stationary and problem.domain.absorbs
        moving_time = dt if runs_until_exit else dt.minimum(1 / rate)
        diffused = euler_step(problem, x, drift, sigma, moving_time).after
        after = jump_step(problem, at, diffused, moving_time).after
        return t if problem.stationary else t + dt, after

    def _renewed(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The same particles, with new ones in place of those that have ended or strayed."""
        problem = self.problem
        chart = problem.domain.chart
        goes_on = uniform(len(t)).to(t) > RENEWAL if problem.stationary else t < problem.horizon
        radii = torch.where(chart.stretched, LOGARITHMIC_ESCAPE_RADIUS, ESCAPE_RADIUS).to(x)
        goes_on &= problem.domain.contains(x) & chart.within(x, radii)
        if problem.stationary and not self.equation.options:
            _, fresh = self._seeds(len(x))
        else:
            fresh = problem.sample_start(len(x))
        return torch.where(goes_on, t, 0), torch.where(goes_on[:, None], x, fresh.to(x))

    def _seeds(self, n: int) -> tuple[Tensor, Tensor]:
        """Points on the initial policy's paths, which a particle would take long to reach."""
        if self.visits is None:
            return self.problem.sample_times(n), self.problem.sample_start(n)
        chosen = torch.randint(len(self.visits.t), (n,))
        return self.visits.t[chosen], self.visits.x[chosen]
