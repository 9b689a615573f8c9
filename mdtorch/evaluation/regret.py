"""How much more than the optimum a policy costs.

By the performance difference lemma, that is how far its action is from minimising H at ∇V + ∇e,
summed along the optimal paths. Those of the policy that is greedy for V stand in for them.
"""

import math
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.evaluation import points
from mdtorch.evaluation.improvement import Improvement
from mdtorch.evaluation.points import Estimate, resample, standard_error, typical_at_least
from mdtorch.simulation import Step, bundled, visits
from mdtorch.support import dot

STEPS = 80
PRECISION = 0.25  # the relative standard error at which sampling stops, for up to BATCH points
BATCH = 1024
MOST_REPEATS, FURTHER_LOOKS = 64, 4


class Regret(NamedTuple):
    """Means at the start, relative to the value's size there."""

    total: Estimate
    lag: float = 0.0  # the part that V itself shows: the policy is not greedy for it
    elsewhere: float = 0.0  # the part that another minimum of H would save
    timing: float = 0.0  # the part that is lost by acting too early or too late

    def with_timing(self, timing: Estimate) -> "Regret":
        total = Estimate(*map(sum, zip(self.total, timing, strict=True)))
        return self._replace(total=total, timing=timing.best)


class Places(NamedTuple):
    """Points on the greedy policy's paths."""

    path: Tensor
    time_spent: Tensor
    t: Tensor
    x: Tensor
    gradient: Tensor
    nudge: Tensor
    miss: Tensor  # this step's share of the greedy policy's cost beyond V
    gap: Tensor  # H at the solution's own action, less H at the greedy one
    promise: Tensor  # a guess at how much V's error misleads the policy

    def draw(self, n: int, favouring: Tensor, dtype: torch.dtype) -> tuple["Places", Tensor]:
        """Some places, with weights that make a mean over them an integral along the paths."""
        chosen, weights = resample(self.time_spent, favouring, n)
        return Places(self.path[chosen], *(part[chosen].to(dtype) for part in self[1:])), weights


def estimate_regret(
    improvement: Improvement,
    n: int,
    looks: int = 4,
    negligible: float = 0.0,
    steps: int = STEPS,
    limit: float = math.inf,
    local: bool = True,
) -> Regret:
    """One that is surely `negligible` gets no second look, and one near the `limit` gets more.

    If `local`, the regret from a start whose cost is below the mean is relative to its own.
    """
    places = _survey(improvement, n // 2, steps, local)
    lag = float(places.time_spent @ places.gap)
    some, weights = places.draw(n // 4, places.gap.abs(), torch.float64)
    gradient = some.gradient / improvement.units(some.x)
    savings = improvement.search_widely(some.t, some.x, gradient)[1]
    elsewhere = float((weights * savings).mean())

    if not improvement.steers:
        return Regret(Estimate(*[max(lag + elsewhere, 0.0)] * 2), lag, elsewhere)

    # A quick look is enough when ∇e adds little. Effort counts places times their repeats.
    batch, repeats, spent, hidden, noise = min(n, BATCH), 2, 0, 0.0, 0.0
    usual = (looks - 1) * n // batch
    for look, effort in enumerate([batch // 2, *[4 * batch] * (usual + FURTHER_LOOKS)]):
        gaps, with_noise = _hidden_gaps(improvement, places, max(effort // repeats, 8), repeats)
        share = effort / (spent := spent + effort)
        hidden += share * (float(gaps.mean()) - hidden)
        noise = math.hypot((1 - share) * noise, share * standard_error(gaps))
        total = Estimate.positive(lag + elsewhere + hidden, noise)
        precise = not noise > PRECISION * (batch / n) ** 0.5 * total.best
        if (precise or total.most < negligible or look >= usual) and not total.straddles(limit):
            break
        # A product of two means is found best when the noise of each is as large as its signal.
        wanted = repeats * float(with_noise) / max(total.best, noise)
        repeats = 2 * max(1, math.ceil(min(wanted, MOST_REPEATS) / 2))
    return Regret(total, lag, elsewhere)


def _survey(improvement: Improvement, n: int, steps: int, local: bool) -> Places:
    solution, defect, greedy = improvement.solution, improvement.defect, improvement.greedy

    def inspect(step: Step, time_spent: Tensor) -> Places:
        t, x = step.t, step.x
        (own, gradient), rate = solution.choice_and_gradient_at(t, x), defect.residual(step)
        hamiltonian = improvement.hamiltonian(t, x, gradient)
        gap, gradient = hamiltonian(own) - hamiltonian(step.choice), gradient * improvement.units(x)
        nudge = improvement.nudge(gradient)
        sensitivity = (
            improvement.sensitivity(t, x, gradient, nudge) if improvement.steers else nudge
        )
        promise = typical_at_least(rate.abs()) * sensitivity.sqrt()
        miss = rate * time_spent + defect.shortfall(step)
        return Places(step.rows, time_spent, t, x, gradient, nudge, miss, gap, promise)

    zero, starts, weights = points.weighted_starts(defect.problem, defect.height, n)
    stride = max(1, defect.refinement // 2)
    walk = visits(solution.equation, greedy, zero, starts, stride * steps, 1, solution.covers)
    found = [inspect(step, stride * stay) for step, stay in bundled(islice(walk, 0, None, stride))]
    places = Places(*map(torch.cat, zip(*found, strict=True)))
    # An early V can be far from any policy's cost, so correct it before dividing by it.
    costs = defect.height(zero, starts).to(starts).index_add(0, places.path, places.miss)
    if defect.problem.average:
        costs = defect.average * (0 * costs).index_add(0, places.path, places.time_spent)
    size = weights @ costs.abs()
    if local:
        size = size.minimum(
            weights.sum() * points.local_sizes(costs, weights, size / weights.sum())
        )
    share = weights / size.clamp(min=1e-30)
    return places._replace(time_spent=places.time_spent * share[places.path])


def _hidden_gaps(improvement: Improvement, places: Places, n: int, repeats: int) -> list[Tensor]:
    """Samples of what ∇e adds to the gap, and what their mean would be with its noise left in.

    By the trapezoid rule that is ∇e along the policy's drift, less the mean of the greedy drifts
    for ∇V and for ∇V + ∇e. Two sets of paths give the two ∇e, or their noise would count as gap.
    """
    solution = improvement.solution
    places, weights = places.draw(n, places.promise, solution.precision)
    t, x, gradient = places.t, places.x, places.gradient
    correction = improvement.correction(t, x, gradient, repeats)
    turn, error = x.new_zeros(2, *x.shape)
    for part, square in correction.parts():
        # Tilt ∇V by as much as this part is long without its noise, and scale the answer.
        length = square.clamp(min=0).sqrt().maximum(places.nudge)
        turn += improvement.turn(t, x, gradient, part, length) * part.norm(dim=1, keepdim=True)
        error += part
    lag = improvement.drift(t, x, solution.choice_at(t, x)) - improvement.drift_at(t, x, gradient)
    gaps = improvement.defect.gradients(t, x, (lag + turn / 2)[None], correction.reach, repeats)
    return [weights * gaps.mean(0)[0], (weights * dot(turn, error)).mean() / 2]
