"""How much more than the optimum a policy costs.

By the performance difference lemma, that is how far its action is from minimising H at ∇V + ∇e,
summed along the optimal paths. Those of the policy that is greedy for V stand in for them.
"""

import math
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.evaluation.improvement import Improvement
from mdtorch.evaluation.points import local_sizes, resample, typical_at_least, weighted_starts
from mdtorch.evaluation.uncertainty import Estimate, standard_error
from mdtorch.simulation import Step, bundled, visits
from mdtorch.simulation.step_size import TRIAL_STEPS
from mdtorch.support import dot

STEPS = 80
# Sampling stops at this relative standard error, for up to so many points. More ask for less.
PRECISION = 0.25
BATCH = 1024
FEWEST_PLACES = 8
MOST_REPEATS = 64
FURTHER_LOOKS = 4  # For a regret that noise leaves on both sides of its limit.


class Regret(NamedTuple):
    """Means at the start, relative to the value's size there.

    Attributes:
        total: all of it.
        lag: the part that V itself shows, in that the policy is not greedy for it.
        elsewhere: the part that another minimum of H would save.
        timing: the part that is lost by acting too early or too late.
        unused: the part that an adversary leaves unused, and that a best reply would take.
    """

    total: Estimate
    lag: float = 0.0
    elsewhere: float = 0.0
    timing: float = 0.0
    unused: Estimate = Estimate()

    def with_the_adversarys(self, other: "Regret") -> "Regret":
        """The sum of the two players' regrets, which is the game's duality gap."""
        return Regret(
            total=self.total.plus(other.total),
            lag=self.lag + other.lag,
            elsewhere=self.elsewhere + other.elsewhere,
            timing=self.timing + other.timing,
            unused=other.total,
        )

    def with_timing(self, timing: Estimate) -> "Regret":
        return self._replace(total=self.total.plus(timing), timing=timing.best)


class Places(NamedTuple):
    """Points on the greedy policy's paths."""

    path: Tensor
    time_spent: Tensor
    t: Tensor
    x: Tensor
    scaled: Tensor  # ∇V in the chart's local units
    nudge: Tensor
    miss: Tensor  # this step's share of the greedy policy's cost beyond V
    excess: Tensor  # H at the solution's own action, less H at the greedy one
    promise: Tensor  # a guess at how much V's error misleads the policy

    def draw(self, n: int, favouring: Tensor, dtype: torch.dtype) -> tuple["Places", Tensor]:
        """Some places, with weights that make a mean over them an integral along the paths."""
        chosen, weights = resample(self.time_spent, favouring, n)
        return Places(self.path[chosen], *(part[chosen].to(dtype) for part in self[1:])), weights


def estimate_regret(
    improvement: Improvement,
    n: int,
    *,
    looks: int = 4,
    negligible: float = 0.0,
    steps: int = STEPS,
    limit: float = math.inf,
    local: bool = True,
) -> Regret:
    """The regret, from about `n` points in each of some `looks` at what ∇e adds to it.

    One that is surely `negligible` gets no second look, and one near the `limit` gets more.
    If `local`, the regret from a start whose cost is below the mean is relative to its own.
    """
    places = _survey(improvement, n // 2, steps, local)
    lag = float(places.time_spent @ places.excess)
    elsewhere = _saved_by_other_minima(improvement, places, n // 4)
    if not improvement.steers:
        return Regret(Estimate.exact(max(lag + elsewhere, 0.0)), lag, elsewhere)

    # An effort counts places times their repeats. The first is small, since ∇e often adds little.
    batch = min(n, BATCH)
    usual_looks = (looks - 1) * n // batch
    efforts = [batch // 2] + [4 * batch] * (usual_looks + FURTHER_LOOKS)
    repeats = 2
    hidden = 0.0
    noise = 0.0
    for look, effort in enumerate(efforts):
        count = max(effort // repeats, FEWEST_PLACES)
        samples, with_noise = _hidden_excess(improvement, places, count, repeats)
        share = effort / sum(efforts[: look + 1])
        hidden += share * (float(samples.mean()) - hidden)
        noise = math.hypot((1 - share) * noise, share * standard_error(samples))
        total = Estimate.positive(lag + elsewhere + hidden, noise)

        is_precise = not noise > PRECISION * (batch / n) ** 0.5 * total.best
        is_enough = is_precise or total.most < negligible or look >= usual_looks
        if is_enough and not total.straddles(limit):
            break
        # A product of two means is found best when the noise of each is as large as its signal.
        wanted = repeats * float(with_noise) / max(total.best, noise)
        repeats = 2 * max(1, math.ceil(min(wanted, MOST_REPEATS) / 2))
    return Regret(total, lag, elsewhere)


def _survey(improvement: Improvement, n: int, steps: int, local: bool) -> Places:
    """The places on `n` paths of the greedy policy. Their times are divided by V's size."""
    solution = improvement.solution
    defect = improvement.defect
    t, x, weights = weighted_starts(defect.problem, defect.value, n)
    # With fewer steps than the trial took, a stiff system would blow up.
    stride = max(defect.refinement // 2, math.ceil(defect.refinement * TRIAL_STEPS / steps))
    policy = improvement.greedy
    walk = visits(solution.equation, policy, t, x, stride * steps, allowed=solution.covers)
    seen = bundled(islice(walk, 0, None, stride))
    parts = [_places_of(improvement, step, stride * time_spent) for step, time_spent in seen]
    places = Places(*map(torch.cat, zip(*parts, strict=True)))

    # An early V can be far from any policy's cost, so it is corrected before dividing by it.
    costs = defect.value(t, x).to(x).index_add(0, places.path, places.miss)
    if defect.problem.average:
        costs = defect.average * (0 * costs).index_add(0, places.path, places.time_spent)
    size = weights @ costs.abs()
    if local:
        size = size.minimum(weights.sum() * local_sizes(costs, weights, size / weights.sum()))
    share = weights / size.clamp(min=1e-30)
    return places._replace(time_spent=places.time_spent * share[places.path])


def _places_of(improvement: Improvement, step: Step, time_spent: Tensor) -> Places:
    t = step.t
    x = step.x
    own, gradient = improvement.solution.choice_and_gradient_at(t, x)
    residual = improvement.defect.residual(step)
    excess = improvement.excess(t, x, gradient, own, over=step.choice)

    scaled = gradient * improvement.units(x)
    nudge = improvement.nudge(scaled)
    sensitivity = improvement.sensitivity(t, x, scaled, nudge) if improvement.steers else nudge
    promise = typical_at_least(residual.abs()) * sensitivity.sqrt()
    miss = residual * time_spent + improvement.defect.sudden_miss(step)
    return Places(step.rows, time_spent, t, x, scaled, nudge, miss, excess, promise)


def _saved_by_other_minima(improvement: Improvement, places: Places, n: int) -> float:
    some, weights = places.draw(n, places.excess.abs(), torch.float64)
    gradient = some.scaled / improvement.units(some.x)
    _, savings = improvement.search_widely(some.t, some.x, gradient)
    return float((weights * savings).mean())


def _hidden_excess(
    improvement: Improvement, places: Places, n: int, repeats: int
) -> tuple[Tensor, Tensor]:
    """Samples of what ∇e adds to H's excess, and what their mean would be with its noise left in.

    By the trapezoid rule that is ∇e along the policy's drift, less the mean of the greedy drifts
    for ∇V and for ∇V + ∇e. Two sets of paths give the two ∇e, or their noise would count too.
    """
    solution = improvement.solution
    places, weights = places.draw(n, places.promise, solution.precision)
    t = places.t
    x = places.x
    correction = improvement.correction(t, x, places.scaled, repeats)
    turn = torch.zeros_like(x)
    error = torch.zeros_like(x)
    for part, square in correction.parts():
        # ∇V is tilted by as much as this part is long without its noise, and the turn is scaled up.
        length = square.clamp(min=0).sqrt().maximum(places.nudge)
        turn += improvement.turn(t, x, places.scaled, part, length) * part.norm(dim=1, keepdim=True)
        error += part

    own_drift = improvement.drift(t, x, solution.choice_at(t, x))
    lag = own_drift - improvement.greedy_drift(t, x, places.scaled)
    slopes = improvement.defect.gradients(t, x, (lag + turn / 2)[None], correction.reach, repeats)
    return weights * slopes.mean(0)[0], (weights * dot(turn, error)).mean() / 2
