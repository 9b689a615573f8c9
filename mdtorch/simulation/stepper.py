"""The Euler-Maruyama step and its jumps. Every path in the package moves by them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.errors import InputError
from mdtorch.problem import Problem
from mdtorch.problem.jumps import CheckedJump
from mdtorch.problem.landing import land
from mdtorch.support import seeded, uniform

# The most jumps of one kind in a step. A solver's own paths take few, since a poor policy may ask
# for millions. Paths that a user sees take them all, or are refused.
FEW_JUMPS = 24
MOST_JUMPS = 5000


class Move(NamedTuple):
    """What diffusion does to some states in one step."""

    after: Tensor
    shock: Tensor  # σ dW
    reflection: Tensor  # by how much a reflecting boundary moved the state back
    contact: Tensor  # where it did so; elsewhere the state after the step


class Leap(NamedTuple):
    """What jumps do to some states in one step."""

    after: Tensor
    cost: Tensor  # with the exit cost of a path that escapes
    escapes: Tensor  # whether a jump took it beyond an exit
    expected: Tensor  # the expected number of the most frequent kind


def euler_step(
    problem: Problem,
    x: Tensor,
    drift: Tensor,
    sigma: Tensor,
    dt: Tensor,
    noise: Tensor | None = None,
) -> Move:
    """The move to x + b dt + σ √dt · noise, where the `noise` is standard normal.

    It may end beyond an absorbing boundary, and is folded back at the other kinds.
    """
    domain = problem.domain
    if noise is None:
        noise = torch.randn(len(x), problem.noises_of(sigma)).to(x)
    shock = problem.scatter(sigma, noise) * dt.sqrt()[:, None]
    # Only the multiplicative step beside a constraint reads the variances.
    variances = sigma.square().sum(2) * dt[:, None] if domain.constrains else shock
    unfolded = domain.advance(x, drift * dt[:, None], shock, variances)
    after = domain.fold(unfolded)
    if not domain.reflects:
        return Move(after, shock, reflection=torch.zeros_like(x), contact=after)
    contact = domain.clip(unfolded)
    reflection = 2 * (after - contact) * domain.contains(after)[:, None]
    return Move(after, shock, reflection, contact)


def exit_chance(
    domain: Domain, before: Tensor, after: Tensor, edge: Tensor, sigma: Tensor, dt: Tensor
) -> Tensor:
    """The chance that a Brownian bridge between two states touched the boundary near `edge`.

    Looking at the ends of steps alone would miss exits, with an error of order √dt.
    """
    first, last = domain.wall_distances([before, after], edge, sigma)
    misses_each_wall = -torch.expm1(-2 * first * last / dt[:, None].clamp(min=1e-30))
    return 1 - misses_each_wall.prod(-1)


def jump_step(
    problem: Problem,
    at: Sequence[Tensor],
    after: Tensor,
    dt: Tensor,
    streams: Tensor | None = None,
    *,
    every_jump: bool = False,
) -> Leap:
    """The leap from the states `after` a diffusion, once each kind of jump has had the time `dt`.

    Args:
        at: the (t, x, a) at which the step began.
        streams: rows with the same number get the same random numbers.
        every_jump: take all of them, and not just the first few.
    """
    paths = _JumpingPaths(problem, at, after, dt)
    if problem.jumps:
        paths.take_all(torch.arange(len(after)) if streams is None else streams.cpu(), every_jump)
    return Leap(paths.after, paths.cost, paths.escapes, paths.expected)


class _JumpingPaths:
    """Paths in the course of one step's jumps.

    An intensity is that at the step's start until the path has jumped, and then that where it has
    landed.
    """

    def __init__(self, problem: Problem, at: Sequence[Tensor], after: Tensor, dt: Tensor) -> None:
        self.problem = problem
        self.t, self.x, self.a = at
        self.dt = dt
        self.after = after
        self.latest = self.x  # where the intensities are evaluated
        self.cost = torch.zeros_like(dt)
        self.expected = torch.zeros_like(dt)
        self.escapes = self.cost > 0

    def take_all(self, streams: Tensor, every_jump: bool) -> None:
        """Let each kind of jump in turn have the whole step."""
        self.a = self.a.to(self.x)
        self.after = self.after.clone()
        self.latest = self.latest.clone()
        key = int(torch.randint(2**31, ()))
        for number, jump in enumerate(self.problem.jumps):
            with seeded(key, number):
                self._take(jump, streams, most=MOST_JUMPS + 1 if every_jump else FEW_JUMPS)
        if (out := self.escapes).any():
            self.cost[out] += self.problem.exit_cost(self.t[out], self.after[out])

    def _take(self, jump: CheckedJump, streams: Tensor, most: int) -> None:
        """Take one kind, after exponential waiting times, until the step's time is used up."""
        draws = int(streams.max()) + 1
        rows = torch.arange(len(self.x), device=self.x.device)
        intensity = self._intensity(jump, rows)
        self.expected = self.expected.maximum((intensity * self.dt).clamp(max=MOST_JUMPS))
        time_left = self.dt * ~self.escapes
        for taken in range(most):
            time_left = time_left + uniform(draws)[streams].to(self.x)[rows].log() / intensity
            comes = (time_left > 0) & ~self.escapes[rows]
            rows = rows[comes]
            time_left = time_left[comes]
            if not len(rows):
                return
            if taken == MOST_JUMPS:
                raise _too_many(jump.name)
            sizes = jump.draw(draws)[streams].to(self.x) if jump.size else self.t
            self._land(jump, rows, sizes[rows])
            intensity = self._intensity(jump, rows)

    def _land(self, jump: CheckedJump, rows: Tensor, sizes: Tensor) -> None:
        before = self.after[rows]
        arguments = self.t[rows], before, self.a[rows], sizes
        after, happens, escapes = land(self.problem, before, jump.to(*arguments))
        self.after[rows] = after
        self.escapes[rows] = escapes
        self.cost[rows] += jump.cost(*arguments) * happens / self.problem.unit
        self.latest[rows] = after.where(~escapes[:, None], self.x[rows])

    def _intensity(self, jump: CheckedJump, rows: Tensor) -> Tensor:
        return jump.rate(self.t[rows], self.latest[rows], self.a[rows]).nan_to_num().clamp(min=0)


def _too_many(name: str) -> InputError:
    return InputError(
        f"steps: {name} comes more than {MOST_JUMPS:,} times in one step of a path. Raise steps, "
        "or in an environment shorten dt. Jumps so frequent are better written as a diffusion"
    )
