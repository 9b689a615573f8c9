"""Euler-Maruyama paths, which stop at walls and are folded back at other sides."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.domains import Domain
from mdtorch.problem import Problem
from mdtorch.support.memory import keep_heap

Policy = Callable[[Tensor, Tensor], Choice]
DURATIONS = 6  # typical ones, for which a path runs if there is no horizon


class Step(NamedTuple):
    """One step of the paths numbered in `rows`, which are those that still run.

    `weight` is the chance of having survived so far, times the discount. `stopping` is the part
    of it that ends in this step, at `stop_state` and `stop_time`, for `stop_cost`. A
    reflecting side gives a path a `push`, at `contact`.
    """

    rows: Tensor
    t: Tensor
    x: Tensor
    dt: Tensor
    choice: Choice
    drift: Tensor
    cost: Tensor
    sigma: Tensor
    shock: Tensor
    weight: Tensor
    duration: Tensor  # the weighted time spent in the step, by which to multiply a rate
    stopping: Tensor
    stop_time: Tensor
    stop_state: Tensor
    stop_cost: Tensor
    push: Tensor
    contact: Tensor
    closing: bool = False  # a zero dt does not tell, for short steps can round to that too

    @property
    def unfinished(self) -> Tensor:
        """The weight of paths that are still running when the times run out."""
        return (self.weight - self.stopping) * self.closing


def exit_chance(
    domain: Domain, before: Tensor, after: Tensor, edge: Tensor, sigma: Tensor, dt: Tensor
) -> Tensor:
    """The chance that a Brownian bridge between two states touched the boundary near `edge`.

    Looking at the ends of steps alone would miss exits, with an error of order √dt.
    """
    # A wall's level over its mean slope on the way out is the distance, in units of the noise.
    at_edge = domain.wall_noise(edge, sigma) + 1e-15
    first, last = (
        2 * domain.walls(x).clamp(min=0) / (domain.wall_noise(x, sigma) + at_edge)
        for x in (before, after)
    )
    return 1 - (-torch.expm1(-2 * first * last / dt[:, None].clamp(min=1e-30))).prod(-1)


def euler_step(
    domain: Domain, x: Tensor, drift: Tensor, sigma: Tensor, shock: Tensor, dt: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The next state, the push of a mirror that went into it, and where that was given."""
    variances = sigma.square().sum(2) * dt[:, None] if domain.constrains else shock
    free = domain.advance(x, drift * dt[:, None], shock, variances)
    after = domain.fold(free)
    if not domain.reflects:
        return after, torch.zeros_like(x), after
    contact = domain.clip(free)
    return after, 2 * (after - contact) * domain.contains(after)[:, None], contact


def walk(
    problem: Problem,
    policy: Policy,
    x: Tensor,
    times: Tensor,
    copies: int = 1,
    allowed: Callable[[Tensor], Tensor] | None = None,
) -> Iterator[Step]:
    """Follow a policy from states `x` over each path's own `times`, (steps + 1, n or 1).

    An exit between steps takes its share of a path's weight rather than ending it at random.
    The noise does not depend on the policy, so one seed gives common random numbers. If `x`
    stacks several `copies` of a batch, they all get the same noise. A path is dropped, unpaid,
    at the first state that is not `allowed`.
    """
    keep_heap()
    n, domain = len(x), problem.domain
    rows, weight, times = torch.arange(n), x.new_ones(n), times.to(x).expand(-1, n)
    for index in range(len(times) - 1):
        clock, dt = times[index, rows], (times[index + 1] - times[index])[rows]
        t = 0 * clock if problem.stationary else clock
        choice = policy(t, x)
        drift, cost = problem.coefficients(t, x, choice)
        sigma = problem.noise(t, x, choice)
        noise = torch.randn(n // copies, sigma.shape[2]).to(x)[rows % (n // copies)]
        shock = problem.scatter(sigma, noise) * dt.sqrt()[:, None]
        after, push, contact = euler_step(domain, x, drift, sigma, shock, dt)

        stop_time = t if problem.stationary else t + dt / 2
        stop_state, leaving, stop_cost = after, torch.zeros_like(t), torch.zeros_like(t)
        if domain.absorbs:
            stop_state = domain.nearest_boundary(after)
            leaving = exit_chance(domain, x, after, stop_state, sigma, dt)
            stop_cost = problem.exit_cost(stop_time, stop_state)
        decay = torch.exp(-problem.discount * dt / 2)
        staying = weight * decay.square() * (1 - leaving)
        yield Step(
            *(rows, t, x, dt, choice, drift, cost, sigma, shock, weight),
            duration=weight * decay * (1 - leaving / 2) * dt,
            stopping=weight * decay * leaving,
            stop_time=stop_time,
            stop_state=stop_state,
            stop_cost=stop_cost,
            push=push,
            contact=contact,
        )
        running = ((staying > 1e-7) & (allowed(after) if allowed else True)).nonzero()[:, 0]
        rows, x, weight = (part.index_select(0, running) for part in (rows, after, staying))
        if not len(rows):
            return
    # A last step of no length. At T the survivors stop; without a horizon they would go on.
    t, still = times[-1, rows] * (not problem.stationary), torch.zeros_like(x)
    none, choice = torch.zeros_like(t), choice.rows(running)
    sigma = problem.noise(t, x, choice)
    yield Step(
        *(rows, t, x, none, choice, still, none, sigma, still, weight),
        duration=none,
        stopping=none if problem.stationary else weight,
        stop_time=t,
        stop_state=x,
        stop_cost=problem.terminal_cost(x),
        push=still,
        contact=x,
        closing=True,
    )


def time_grid(
    problem: Problem, start: Tensor, steps: int, graded: bool = True, offsets: Tensor | None = None
) -> Tensor:
    """Times (steps + 1, n). Graded ones crowd near T, and near a start that may lie in a layer.

    `offsets` (n,) move each path's inner times by that fraction of a step.
    """
    share = torch.linspace(0, 1, steps + 1, dtype=torch.float64)[:, None]
    if offsets is not None:
        share = share + offsets / steps * ((share > 0) & (share < 1))
    if problem.stationary:
        return 0 * start + DURATIONS * typical_duration(problem) * (share**2.5 if graded else share)
    if graded:
        share = share**3 * (10 - 15 * share + 6 * share**2)
    return start + (problem.horizon - start).clamp(min=0) * share


def longest_time(problem: Problem) -> float:
    """How far ahead costs count."""
    time = min(problem.horizon, 1 / problem.discount if problem.discount else torch.inf)
    return time if time < torch.inf else typical_duration(problem)


def typical_duration(problem: Problem) -> float:
    """The time that noise or drift takes to cross the domain, cut short by the discount."""
    if problem.truncation and problem.truncation.mixing_time is not None:
        return float(problem.truncation.mixing_time)
    t, x, a = problem.examples()
    radii = problem.domain.chart.lengths(x)
    spread, speed = problem.variances(t, x) / radii.square(), problem.drift(t, x, a) / radii
    if problem.domain.absorbs:  # one axis is enough to leave by
        rate = spread.sum(1).mean() + speed.norm(dim=1).mean()
    elif problem.domain.kinds or problem.average:  # the slowest axis, under a leisurely policy
        rates = spread.median(0).values + speed.abs().quantile(0.1, dim=0)
        rate = rates.clamp(min=float(rates.max()) / 10).min()
    else:  # open space is crossed along all of them
        rate = spread.mean() + speed.norm(dim=1).mean() / problem.domain.dim**0.5
    return 1 / (float(rate) + problem.discount + 1e-30)
