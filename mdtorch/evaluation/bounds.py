"""A stopping value, bounded from both sides.

No policy does better than the optimum, so the policy's own cost is one bound. The other is the
dual's (Rogers, 2002): the cost of stopping with hindsight, less the martingale that V gives.
In a game the first is widened by what a better adversary would gain.
"""

import math

from torch import Tensor

from mdtorch.evaluation.estimate import Findings
from mdtorch.evaluation.exposure import BOUNDARY_ERROR
from mdtorch.evaluation.timing import DEVIATIONS
from mdtorch.evaluation.uncertainty import standard_error
from mdtorch.problem import Problem
from mdtorch.solution import Solution
from mdtorch.support import seeded

STARTS = 2**16
ROUNDING = 1e-5  # Of V: what float32 and the paths' steps leave out of either bound.


@seeded(0)
def stopping_bounds(solution: Solution, findings: Findings) -> tuple[float, float] | None:
    """The least and the most that the optimal value can be, in the mean over the start.

    It is None without dates or a stop, and with impulses or pushes, which hindsight cannot search.
    """
    problem = solution.problem
    if not isinstance(problem, Problem) or not problem.calendar or findings.has_nan:
        return None
    if not problem.has_a_stop or problem.moves_at_will or problem.events.impulses:
        return None

    is_listed = isinstance(problem.start, Tensor)
    x = problem.start if is_listed else problem.sample_start(STARTS)
    values = problem.as_costs(solution.value_in_users_terms(0 * x[:, 0], x))
    size = float(values.abs().mean())
    unseen = size * (BOUNDARY_ERROR * findings.exposure + ROUNDING)
    unseen += 0.0 if is_listed else DEVIATIONS * standard_error(values)
    regret = findings.regret
    of_the_action = size * max(
        regret.total.most - regret.unused.most - findings.timing.regret.most, 0
    )
    least = float(values.mean()) + findings.timing.least - of_the_action - unseen
    most = float(values.mean()) + findings.timing.most + unseen
    most += size * regret.unused.most
    low, high = sorted([problem.signed(least), problem.signed(most)])
    return low, high


def in_words(bounds: tuple[float, float]) -> str:
    """A sentence with the bounds, rounded outwards to the second digit of their distance."""
    low, high = bounds
    decimals = max(0, 1 - math.floor(math.log10(high - low or 1.0)))
    scale = 10**decimals
    low = math.floor(low * scale) / scale
    high = math.ceil(high * scale) / scale
    return (
        f"The optimal value at the start is bounded from both sides: it lies between "
        f"{low:.{decimals}f} and {high:.{decimals}f}."
    )
