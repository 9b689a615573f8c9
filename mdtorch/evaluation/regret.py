"""How much more than the optimum a policy costs, estimated from its own value function.

The regret V^u − V* is what û, the greedy policy for V, would save, plus û's own regret. By the
performance difference lemma each is a gap in the Hamiltonian, summed along û's paths. The gaps are
at the slopes of the policies' true costs, which differ from ∇V by those of their defects e.
"""

import math

import torch
from torch import Tensor

from mdtorch.calculus import dot
from mdtorch.evaluation.defect import defect_slopes
from mdtorch.evaluation.greedy import Greedy, Places
from mdtorch.evaluation.points import positive_mean, standard_error, weighted_starts
from mdtorch.problem import Problem
from mdtorch.solution import Solution

PRECISION = 0.25  # the relative standard error at which sampling stops, for up to BATCH points
BATCH = 1024
MOST_REPEATS = 64
REACH, RIDGE_REACH = 0.003, 0.06


def estimate_regret(solution: Solution, n: int) -> float:
    """The mean regret at the start, relative to the mean size of the value there."""
    greedy = Greedy(solution)
    zero, starts, weights = weighted_starts(greedy.problem, solution.value_at, n // 2)
    places = greedy.survey(zero, starts)
    # An early V can be far from any policy's cost, so correct it before dividing by it.
    value = solution.value_at(zero, starts).to(starts)
    size = weights @ value.index_add(0, places.path, places.defect).abs()
    share = weights / size.clamp(min=1e-30)
    places = places._replace(time_spent=places.time_spent * share[places.path])
    seen = float(places.time_spent @ places.gap)

    # A quick look is enough when little is hidden. Effort counts places times their repeats.
    batch, repeats, lag, hidden = min(n, BATCH), 2, _Tally(), _Tally()
    for effort in (batch // 2, *[4 * batch] * (3 * n // batch)):
        lag.add(_lag_gap(greedy, places, effort // 2), effort)
        gaps, with_noise = _hidden_gap(greedy, places, max(effort // repeats, 8), repeats)
        hidden.add(gaps, effort)
        noise = math.hypot(lag.noise, hidden.noise)
        regret = max(seen + lag.mean + positive_mean(hidden.mean, hidden.noise), noise)
        if not noise > PRECISION * (batch / n) ** 0.5 * regret:
            break
        # A product of two means is found best when the noise of each is as large as its signal.
        repeats = 2 * max(1, math.ceil(min(repeats * with_noise / regret, MOST_REPEATS) / 2))
    return regret


class _Tally:
    """A mean over batches of samples, each counted by the effort that it took."""

    def __init__(self) -> None:
        self.effort, self.mean, self.noise = 0, 0.0, 0.0

    def add(self, samples: Tensor, effort: int) -> None:
        self.effort += effort
        share = effort / self.effort
        self.mean += share * (float(samples.mean()) - self.mean)
        self.noise = math.hypot((1 - share) * self.noise, share * standard_error(samples))


def _lag_gap(greedy: Greedy, places: Places, n: int) -> Tensor:
    """Samples of what V^u − V^û has beyond the gap seen at ∇V: ∇e along the drifts' difference."""
    solution, problem = greedy.solution, greedy.problem
    some, weights = places.draw(n, places.gap.abs().sqrt(), solution.precision)
    t, x = some.t, some.x
    own = problem.coefficients(t, x, solution.choice_at(t, x))[0] / problem.domain.radii.to(x)
    lag = (own - greedy.drift(t, x, some.slope))[None]
    reach = _reach(greedy, t, x, torch.nn.functional.normalize(lag, dim=2))
    return weights * defect_slopes(solution, solution.choice_at, t, x, lag, reach, repeats=1)[0, 0]


def _hidden_gap(greedy: Greedy, places: Places, n: int, repeats: int) -> tuple[Tensor, float]:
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
