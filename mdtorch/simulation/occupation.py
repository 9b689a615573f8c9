"""Integrals along a policy's paths."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.problem import Problem
from mdtorch.simulation.paths import Policy, Step, euler_step, time_grid, typical_duration, walk
from mdtorch.support.randomness import seeded, uniform

MOST_REFINEMENT = 8
MIXING_STEPS = 100
BUNDLE = 2**13  # numbers in the states of a bundle


def visits(
    problem: Problem, policy: Policy, t: Tensor, x: Tensor, steps: int, copies: int = 1
) -> Iterator[tuple[Step, Tensor]]:
    """The steps of a policy's paths, each with its weight in the trapezoid rule for ∫ dt."""
    # Each path has its own times, so that the rule's errors average out between paths.
    offsets = uniform(len(x) // copies).repeat(copies) - 0.5
    grid, last_dt = time_grid(problem, t, steps, offsets=offsets), x.new_zeros(len(x))
    times, alive = grid.mean(1).tolist(), []
    for step in walk(problem, policy, x, grid, copies):
        alive.append(float(step.weight.sum()))
        stretch = _stretch(times, alive) if problem.stationary and not problem.average else 1.0
        # The closing step has no policy, and so nothing to add up.
        yield step, step.weight * (step.dt + last_dt[step.rows]) * (step.dt > 0) * (stretch / 2)
        last_dt[step.rows] = step.dt


def bundled(steps: Iterable[tuple[Step, Tensor]]) -> Iterator[tuple[Step, Tensor]]:
    """Neighbouring steps as one, to save calls."""
    held: list[tuple[Step, Tensor]] = []
    for step, stay in steps:
        if held and (step.closing or (len(held) + 1) * step.x.numel() > BUNDLE):
            yield _joined(held)
            held = []
        held.append((step, stay))
    if held:
        yield _joined(held)


def _joined(held: list[tuple[Step, Tensor]]) -> tuple[Step, Tensor]:
    if len(held) == 1:
        return held[0]
    steps, stays = zip(*held, strict=True)
    fields: dict[str, Any] = dict(zip(Step._fields, zip(*steps, strict=True), strict=True))
    choice = Choice(*map(torch.cat, zip(*fields.pop("choice"), strict=True)))
    if any(len(step.sigma) < len(step.x) for step in steps):  # it is constant
        del fields["sigma"]
    del fields["closing"]
    joined: dict[str, Any] = {name: torch.cat(parts) for name, parts in fields.items()}
    return steps[0]._replace(choice=choice, **joined), torch.cat(stays)


@seeded(0)
def refinement(problem: Problem, policy: Policy, steps: int) -> int:
    """How many times more than `steps` it takes for Euler's steps not to overshoot.

    That is more than once over a horizon that is long beside the system's own time.
    """
    x, factor = problem.sample_start(64), 1
    while factor < MOST_REFINEMENT:
        grid, miss, stride = time_grid(problem, x.new_zeros(1), factor * steps), 0.0, 0.0
        for step, following in pairwise(walk(problem, policy, x, grid)):
            kept, weight = torch.isin(step.rows, following.rows), following.duration
            radii = problem.domain.chart.lengths(following.x)
            turn = (following.drift - step.drift[kept]) * step.dt[kept, None]
            bounce = step.push[kept].abs().minimum((step.drift * step.dt[:, None])[kept].abs())
            miss += float(weight @ ((turn.abs() + bounce) / radii).norm(dim=1))
            stride += float(weight @ (((following.x - step.x[kept]) / radii).norm(dim=1) + 0.03))
        if not miss > 0.6 * stride:
            break
        factor *= 2
    return factor


@seeded(0)
def mixing_time(problem: Problem, policy: Policy) -> Tensor:
    """The time in which the slowest coordinate loses most of its covariance with its start."""
    chart, x = problem.domain.chart, problem.domain.sample_all_depths(1024)
    first, t, clock = chart.to_unit(x), 0 * x[:, 0], x.new_zeros(())
    first, usual = first - first.mean(0), typical_duration(problem)
    for _ in range(MIXING_STEPS):
        choice, radii = policy(t, x), chart.lengths(x)
        drift, sigma = problem.coefficients(t, x, choice)[0], problem.noise(t, x, choice)
        rate = (drift / radii).abs() / 0.1 + sigma.square().sum(2) / radii.square() / 0.02
        dt = t + 1 / (rate.nan_to_num().quantile(0.75, dim=0).max() + 1 / usual)
        shock = problem.scatter(sigma, torch.randn(len(x), sigma.shape[2]).to(x))
        after = euler_step(problem.domain, x, drift, sigma, shock * dt.sqrt()[:, None], dt)[0]
        x, clock = torch.where(chart.to_unit(after).abs() < 3, after, x), clock + dt[0]
        if ((first * chart.to_unit(x)).mean(0) < first.var(0) / 4).all():
            break
    return clock


def _stretch(times: list[float], alive: list[float]) -> float:
    """Paths that outlast the walk would repeat its last steps, as they die out at a steady rate."""
    now, settled, late = len(alive) - 1, len(times) // 2, 3 * len(times) // 4
    if now < late:
        return 1.0
    span = (times[-1] + times[-2] - times[late] - times[late - 1]) / 2
    survival = (alive[now] / alive[settled]) ** (span / (times[now] - times[settled]))
    return 1 / max(1 - survival, 1e-3)
