"""The Euler-Maruyama step and its jumps. Every path in the package moves by them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.errors import InputError
from mdtorch.problem import Problem
from mdtorch.problem.landing import land
from mdtorch.support import seeded, uniform

FEW_JUMPS, MOST_JUMPS = 24, 5000  # of one kind in a step: of a solver's path, and of a user's


class Move(NamedTuple):
    after: Tensor
    shock: Tensor  # σ dW
    push: Tensor  # of a reflecting boundary
    contact: Tensor  # where that was given


def euler_step(
    problem: Problem,
    x: Tensor,
    drift: Tensor,
    sigma: Tensor,
    dt: Tensor,
    noise: Tensor | None = None,
) -> Move:
    """It may end beyond an absorbing boundary, and is folded back at the other kinds."""
    domain = problem.domain
    noise = torch.randn(len(x), problem.noises_of(sigma)).to(x) if noise is None else noise
    shock = problem.scatter(sigma, noise) * dt.sqrt()[:, None]
    variances = sigma.square().sum(2) * dt[:, None] if domain.constrains else shock
    free = domain.advance(x, drift * dt[:, None], shock, variances)
    after = domain.fold(free)
    if not domain.reflects:
        return Move(after, shock, torch.zeros_like(x), after)
    contact = domain.clip(free)
    return Move(after, shock, 2 * (after - contact) * domain.contains(after)[:, None], contact)


class Leap(NamedTuple):
    after: Tensor
    lump: Tensor  # with the exit cost of a path that `escapes`
    escapes: Tensor
    intensity: Tensor  # the mean count of the most frequent kind of jump


def jump_step(
    problem: Problem,
    at: Sequence[Tensor],
    after: Tensor,
    dt: Tensor,
    draws: Tensor | None = None,
    *,
    every_jump: bool = False,
) -> Leap:
    """The states `after` a step, once each kind of jump in turn has had the time `dt`.

    A rate is that at (t, x, a) until the path has jumped, and then that where it has landed. Rows
    with the same number among the `draws` get the same random numbers. A solver's own paths take
    a few jumps of a kind at most, since a poor policy may ask for millions. Paths that a user sees
    take `every_jump`.
    """
    (t, x, a), none = at, torch.zeros_like(dt)
    lump, escapes, intensity = none.clone(), none > 0, none
    if not problem.jumps:
        return Leap(after, lump, escapes, intensity)
    a, after, latest = a.to(x), after.clone(), x.clone()
    draws = torch.arange(len(x)) if draws is None else draws.cpu()
    key, n = int(torch.randint(2**31, ())), int(draws.max()) + 1
    for number, jump in enumerate(problem.jumps):
        rate = jump.rate(t, latest, a).nan_to_num().clamp(min=0)
        intensity = intensity.maximum((rate * dt).clamp(max=MOST_JUMPS))
        rows, left = torch.arange(len(x), device=x.device), dt * ~escapes
        with seeded(key, number):
            for count in range(MOST_JUMPS + 1 if every_jump else FEW_JUMPS):
                left = left + uniform(n)[draws].to(x)[rows].log() / rate
                comes = (left > 0) & ~escapes[rows]
                rows, left = rows[comes], left[comes]
                if not len(rows):
                    break
                if count == MOST_JUMPS:
                    raise _too_many(jump.name)
                z = jump.draw(n)[draws].to(x) if jump.size else t
                own = t[rows], after[rows], a[rows], z[rows]
                after[rows], happens, escapes[rows] = land(problem, own[1], jump.to(*own))
                lump[rows] += jump.cost(*own) * happens / problem.unit
                latest[rows] = after[rows].where(~escapes[rows, None], x[rows])
                rate = jump.rate(t[rows], latest[rows], a[rows]).nan_to_num().clamp(min=0)
    if escapes.any():
        lump[escapes] += problem.exit_cost(t[escapes], after[escapes])
    return Leap(after, lump, escapes, intensity)


def _too_many(name: str) -> InputError:
    return InputError(
        f"steps: {name} comes more than {MOST_JUMPS:,} times in one step of a path. Raise steps, "
        "or in an environment shorten dt. Jumps so frequent are better written as a diffusion"
    )


def exit_chance(
    domain: Domain, before: Tensor, after: Tensor, edge: Tensor, sigma: Tensor, dt: Tensor
) -> Tensor:
    """The chance that a Brownian bridge between two states touched the boundary near `edge`.

    Looking at the ends of steps alone would miss exits, with an error of order √dt.
    """
    first, last = domain.wall_distances([before, after], edge, sigma)
    return 1 - (-torch.expm1(-2 * first * last / dt[:, None].clamp(min=1e-30))).prod(-1)
