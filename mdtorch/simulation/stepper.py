"""The Euler-Maruyama step and its jumps. Every path in the package moves by them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.problem import Problem
from mdtorch.problem.landing import land
from mdtorch.support import seeded, uniform

MOST_JUMPS = 24  # of one kind in a step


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
    problem: Problem, at: Sequence[Tensor], after: Tensor, dt: Tensor, draws: Tensor | None = None
) -> Leap:
    """Poisson's counts of each jump at the rates of (t, x, a), taken from the state `after`.

    Rows with the same number among the `draws` get the same random numbers.
    """
    (t, x, a), none = at, torch.zeros_like(dt)
    lump, escapes, intensity = none.clone(), none > 0, none
    if not problem.jumps:
        return Leap(after, lump, escapes, intensity)
    after = after.clone()
    a, draws = a.to(x), torch.arange(len(x)) if draws is None else draws.cpu()
    key, n = int(torch.randint(2**31, ())), int(draws.max()) + 1
    for number, jump in enumerate(problem.jumps):
        mean = (jump.rate(t, x, a) * dt).nan_to_num().clamp(0, MOST_JUMPS / 3)
        luck, chance = seeded(key, number)(uniform)(n)[draws].to(x), torch.exp(-mean)
        intensity = intensity.maximum(mean)
        for count in range(1, MOST_JUMPS):
            luck, chance = luck - chance, chance * mean / count
            if not len(rows := ((luck > 0) & (mean > 0) & ~escapes).nonzero()[:, 0]):
                break
            z = seeded(key, number, count)(jump.draw)(n)[draws].to(x) if jump.size else t
            own = t[rows], after[rows], a[rows], z[rows]
            after[rows], happens, escapes[rows] = land(problem, own[1], jump.to(*own))
            lump[rows] += jump.cost(*own) * happens / problem.unit
    if escapes.any():
        lump[escapes] += problem.exit_cost(t[escapes], after[escapes])
    return Leap(after, lump, escapes, intensity)


def exit_chance(
    domain: Domain, before: Tensor, after: Tensor, edge: Tensor, sigma: Tensor, dt: Tensor
) -> Tensor:
    """The chance that a Brownian bridge between two states touched the boundary near `edge`.

    Looking at the ends of steps alone would miss exits, with an error of order √dt.
    """
    first, last = domain.wall_distances([before, after], edge, sigma)
    return 1 - (-torch.expm1(-2 * first * last / dt[:, None].clamp(min=1e-30))).prod(-1)
