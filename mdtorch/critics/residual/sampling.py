"""Where the Bellman residual is evaluated."""

import torch
from torch import Tensor, nn

from mdtorch.equation.strategy import ON_A_PATH, Strategy
from mdtorch.networks.ansatz import Ansatz
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.truncation import visited
from mdtorch.problem import Problem
from mdtorch.simulation import euler_step, jump_rates, jump_step, step_rates
from mdtorch.support import log_uniform, on_rows, uniform

ASIDE = {False: 0.03, True: 0.3}  # the least relevance, by whether the problem is smooth
ESCAPE_RADIUS = 2.0  # of a particle, in radii of the truncated domain unless that is logarithmic
FEWEST = 400  # points
CHANCE = 0.4  # that a particle takes an impulse or a push in one step
ON_FACE = 0.1  # the share of the fresh points


class Sampler(nn.Module):
    """Fresh points over the whole domain and in its layers, and particles that follow the policy.

    Each particle takes a step per batch, so the paths cost no rollouts.
    """

    t: Tensor
    x: Tensor

    def __init__(self, network: Ansatz, batch_size: int, guess: Guess | None) -> None:
        super().__init__()
        equation, problem = network.equation, network.problem
        self.problem, self.traits, self.scales = problem, equation.traits, network.scales
        particles = int(batch_size * (0.3 if problem.start is None else 0.6))
        self.fresh, adaptive = batch_size - particles, batch_size // 5 * self.traits.weak_boundary
        self.fresh, particles = self.fresh - adaptive // 2, particles - (adaptive + 1) // 2
        self.visits = None
        if guess and problem.start is not None:
            self.visits = visited(guess.leading(equation), guess.policy)
        t, x = self._seeds(particles)
        self.register_buffer("t", t.float())
        self.register_buffer("x", x.float())
        self.adaptive = AdaptivePoints(problem, *self.draw(adaptive)) if adaptive else None
        self.on_paths = slice(particles)

    def forward(self, share: float = 1.0) -> tuple[Tensor, Tensor]:
        """A share of the batch. The particles take turns."""
        share = min(1.0, max(share, FEWEST / (self.fresh + len(self.t))))
        self.on_paths = rows = slice(round(share * len(self.t)))
        parts = [(self.t[rows], self.x[rows]), self.draw(round(share * self.fresh))]
        parts += [(self.adaptive.t, self.adaptive.x)] if self.adaptive else []
        t, x = map(torch.cat, zip(*parts, strict=True))
        return t, x

    def relevance(self, x: Tensor) -> Tensor:
        """Less far from the paths, or kinks that no path meets would use up the network."""
        if self.problem.start is None or (self.problem.domain.bounded and self.traits.smooth):
            return torch.ones_like(x[:, 0])
        unit, particles = map(self.problem.domain.chart.to_unit, (x, self.x))
        deviations = ((unit - particles.mean(0)) / (particles.std(0) + 0.02)).abs().amax(1)
        return (1 / (1 + (deviations / 3) ** 6)).lerp(x.new_ones(()), ASIDE[self.traits.smooth])

    def draw(self, n: int) -> tuple[Tensor, Tensor]:
        return self._times(n).to(self.t), self._states(n).to(self.x)

    def _seeds(self, n: int) -> tuple[Tensor, Tensor]:
        """Points on the initial policy's paths, which a particle would take long to reach."""
        if self.visits is None:
            return self.problem.sample_times(n), self.problem.sample_start(n)
        chosen = torch.randint(len(self.visits.t), (n,))
        return self.visits.t[chosen], self.visits.x[chosen]

    def _times(self, n: int) -> Tensor:
        if self.problem.stationary:
            return torch.zeros(n)
        late = uniform(n) < 0.5
        left = torch.where(late, log_uniform(n, self.scales.terminal_layer / 3), uniform(n))
        return self.scales.time * (1 - left)

    def _states(self, n: int) -> Tensor:
        domain, kind = self.problem.domain, uniform(n, 1)
        inner = domain.sample_all_depths(n)
        depth = log_uniform(n, self.scales.boundary_layer / 2)[:, None]
        if self.problem.pushes and self.traits.degenerate_boundary:
            depth = torch.where(kind < ON_FACE, 1e-6, depth)  # only there can no push go on
        near = torch.lerp(domain.boundary_from(inner), inner, depth)
        x = torch.where(kind < 0.4, near, torch.where(kind < 0.7, domain.sample(n), inner))
        x = torch.where(domain.contains(x)[:, None], x, inner)
        return self._on_constraints(x) if domain.constrains else x

    def _on_constraints(self, x: Tensor) -> Tensor:
        """Some states go on and near the constraints in reach, where V has its own law."""
        faces, n = self.problem.domain.constraints, len(x)
        which, kind = torch.randint(len(faces.axes), (n,)), uniform(n, 1)
        depth = (kind > ON_FACE) * log_uniform(n, 1e-2)[:, None]
        moved = (self.problem.domain.chart.gaps[which, None] == 0) & (kind < 2 * ON_FACE)
        return torch.where(moved, faces.onto(x, which).lerp(x, depth), x)

    def intervene(self, strategy: Strategy | None) -> None:
        """Particles hesitate and never stop, since V is wanted where one acts too."""
        assert strategy is not None

        def moved(t: Tensor, x: Tensor) -> list[Tensor]:
            taken = strategy.decide(t, x, ON_A_PATH)
            return [torch.where(taken.ends[:, None], x, taken.after)]

        (self.x,) = on_rows(strategy.ready(self.x, CHANCE), moved, [self.t, self.x], [self.x])

    def advance(self, drift: Tensor, sigma: Tensor, actions: Tensor) -> None:
        """Move the particles, under the terms that the policy gave to their batch."""
        problem, scales = self.problem, self.scales
        t, x = self.t[self.on_paths], self.x[self.on_paths]
        n = len(t)
        left = 1 - t / problem.horizon
        step = scales.time * (0.3 * (left + scales.terminal_layer)).clamp(max=0.06)
        dt = step * (0.5 + uniform(n).to(t))  # uneven, so that particles share no grid of times
        drift, sigma, chart = drift[self.on_paths], sigma[self.on_paths], problem.domain.chart
        # Over a long horizon a step would cross the domain, so the state moves for less of it.
        at = t, x, actions[self.on_paths]
        rate = step_rates(problem, x, drift, sigma, reach=0.15).amax(1) + jump_rates(problem, at)
        moving = dt if problem.stationary and problem.domain.absorbs else dt.minimum(1 / rate)
        x = jump_step(problem, at, euler_step(problem, x, drift, sigma, moving).after, moving).after
        if problem.stationary:
            running = uniform(n).to(t) > 0.03  # a path that never leaves must still start afresh
        else:
            t = t + dt
            running = t < problem.horizon
        near = chart.within(x, torch.where(chart.stretched, 1.001, ESCAPE_RADIUS).to(x))
        running &= problem.domain.contains(x) & near
        anywhere = problem.stationary and not problem.intervenes
        fresh = self._seeds(n)[1] if anywhere else problem.sample_start(n)
        x = torch.where(running[:, None], x, fresh.to(x))
        self.t = torch.cat([self.t[n:], torch.where(running, t, 0)])
        self.x = torch.cat([self.x[n:], x])


class AdaptivePoints(nn.Module):
    """Residual-based sampling: kinks and jumps are too thin for random points to find."""

    t: Tensor
    x: Tensor

    def __init__(self, problem: Problem, t: Tensor, x: Tensor) -> None:
        super().__init__()
        self.problem = problem
        self.register_buffer("t", t.float())
        self.register_buffer("x", x.float())

    def follow(self, t: Tensor, x: Tensor, residuals: Tensor) -> None:
        """The batch ends with these points, which count for less, or they would collapse."""
        problem, domain, n = self.problem, self.problem.domain, len(self.t)
        odds = residuals.abs().nan_to_num(posinf=0).cpu() + 1e-12
        odds[-n:] *= 0.3
        chosen = torch.multinomial(odds, n, replacement=True)
        t, x = t[chosen], x[chosen]
        lengths = domain.chart.lengths(x).cpu()
        reach = 0.1 * log_uniform(n, 0.01)[:, None] * lengths / domain.dim**0.5
        moved = domain.snap(x + (reach * torch.randn(x.shape)).to(x))
        self.x = torch.where(domain.contains(moved)[:, None], moved, x)
        if not problem.stationary:
            left = (problem.horizon - t) * (0.5 * torch.randn(n)).exp().to(t)
            self.t = (problem.horizon - left).clamp(min=0)
