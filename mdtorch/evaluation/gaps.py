"""Samples of the Hamiltonian gaps that a value function's own defect e hides."""

import torch
from torch import Tensor

from mdtorch.evaluation.defect import defect_slopes
from mdtorch.evaluation.greedy import Greedy, Places
from mdtorch.problem import Problem
from mdtorch.support.calculus import dot

REACH, RIDGE_REACH = 0.003, 0.06


def lag_gap(greedy: Greedy, places: Places, n: int) -> Tensor:
    """Samples of what V^u − V^û has beyond the gap seen at ∇V: ∇e along the drifts' difference."""
    solution, problem = greedy.solution, greedy.problem
    some, weights = places.draw(n, places.gap.abs().sqrt(), solution.precision)
    t, x = some.t, some.x
    own = problem.coefficients(t, x, solution.choice_at(t, x))[0] / problem.domain.radii.to(x)
    lag = (own - greedy.drift(t, x, some.slope))[None]
    reach = _reach(greedy, t, x, torch.nn.functional.normalize(lag, dim=2))
    return weights * defect_slopes(solution, solution.choice_at, t, x, lag, reach, repeats=1)[0, 0]


def hidden_gap(greedy: Greedy, places: Places, n: int, repeats: int) -> tuple[Tensor, float]:
    """Samples whose mean is V^û − V*, and what that mean would be with its noise left in.

    By the trapezoid rule û's gap is ½∇e·δb, where δb is how far ∇e turns the greedy drift. One
    set of paths gives δb and another gives ∇e along it, or their noise would count as gap.
    """
    solution, domain = greedy.solution, greedy.problem.domain
    places, weights = places.draw(n, places.promise, solution.precision)
    t, x, slope, nudge = places.t, places.x, places.slope, places.nudge

    # ∇e has a part along ∇V, and the rest, for which one random direction stands in.
    axes = torch.stack([slope, torch.randn_like(slope)][: domain.dim], 2)
    axes = torch.linalg.qr(axes)[0].permute(2, 0, 1)
    reach = _reach(greedy, t, x, axes)
    parts = defect_slopes(solution, greedy, t, x, axes, reach, repeats)
    halves = parts.view(2, -1, *parts.shape[1:], 1).mean(1) * axes
    halves = _neighbours(greedy.problem, t, x, reach) @ halves

    turn, error, drift = torch.zeros_like(x), torch.zeros_like(x), greedy.drift(t, x, slope)
    for first, second, count in zip(*halves, (1, domain.dim - 1), strict=False):
        # Tilt the slope by as much as this part is long without its noise, and scale the answer.
        part = (first + second) * (count / 2)
        length = (count * dot(first, second).clamp(min=0)).sqrt().maximum(nudge)
        gain = (length / part.norm(dim=1).maximum(1e-12 * nudge))[:, None]
        turn += (drift - greedy.drift(t, x, slope + gain * part)) / gain
        error += part
    gaps = defect_slopes(solution, greedy, t, x, turn[None], reach, repeats).mean(0)[0] / 2
    return weights * gaps, float((weights * dot(turn, error)).mean() / 2)


def _reach(greedy: Greedy, t: Tensor, x: Tensor, axes: Tensor) -> Tensor:
    """Half the length of a difference, as a share of the domain's radii.

    It is short in a boundary layer. It is long on a ridge that the policy flees on both sides,
    for paths part company there, and a short difference between them is mostly noise. Where
    ridges are common, paths from other points meet them too.
    """
    problem, radii = greedy.problem, greedy.problem.domain.radii.to(x)
    ends = x + 2 * RIDGE_REACH * radii * torch.cat([axes, -axes])
    points = t.repeat(len(ends)), problem.domain.clip(ends.flatten(0, 1))
    ahead, behind = (problem.coefficients(*points, greedy(*points))[0] / radii).view(2, *axes.shape)
    parting = dot(ahead - behind, axes) / (ahead.norm(dim=2) + behind.norm(dim=2) + 1e-30)
    ridge = parting.amax(0).clamp(min=0)
    reach = (RIDGE_REACH * ridge.maximum(ridge.mean())).clamp(min=REACH)
    return reach.minimum(problem.domain.walls(x).amin(1) / 8).clamp(min=1e-5)


def _neighbours(problem: Problem, t: Tensor, x: Tensor, reach: Tensor) -> Tensor:
    """Averages over points that a difference cannot tell apart, as is common along a switch."""
    unit, reach = problem.domain.to_unit(x).double(), reach[:, None]
    near = torch.cdist(unit, unit) <= reach
    near &= (t - t[:, None]).abs() <= reach * (problem.horizon - t)[:, None]
    return near.to(x) / near.sum(1, keepdim=True)
