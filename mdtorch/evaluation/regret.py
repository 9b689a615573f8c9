"""How much more than the optimum a policy costs, estimated from its own value function.

The regret V^u − V* is what û, the greedy policy for V, would save, plus û's own regret. By the
performance difference lemma each is a gap in the Hamiltonian, summed along û's paths. The gaps are
at the slopes of the policies' true costs, which differ from ∇V by those of their defects e.
"""

import math

from torch import Tensor

from mdtorch.evaluation.gaps import hidden_gap, lag_gap
from mdtorch.evaluation.greedy import Greedy
from mdtorch.evaluation.points import positive_mean, standard_error, weighted_starts
from mdtorch.solution import Solution

PRECISION = 0.25  # the relative standard error at which sampling stops, for up to BATCH points
BATCH = 1024
MOST_REPEATS = 64


def estimate_regret(solution: Solution, n: int) -> float:
    """The mean regret at the start, relative to the value's size there."""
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
        lag.add(lag_gap(greedy, places, effort // 2), effort)
        gaps, with_noise = hidden_gap(greedy, places, max(effort // repeats, 8), repeats)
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
