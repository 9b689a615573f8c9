"""The local residual from V's values after short steps, as a second line of evidence.

It shows a kink, which V's derivatives do not, and owes nothing to `LinearEquation.residual`.
"""

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.simulation import Step
from mdtorch.solution import Solution
from mdtorch.support import uniform

REACH = 0.25  # Of a short step, as a share of the noise in a path's step.
REACH_WITH_OPTIONS = REACH / 4
# It costs four values of V for each noise, so it is taken at a share of the points that keeps to
# two noises a point. Beyond so many dimensions, that is four noises for all of a point's repeats.
FEW_DIMENSIONS = 10
INSIDE = 1.01  # In radii of the truncated domain.


def correction_by_values(solution: Solution, step: Step, local: Tensor, repeats: int) -> Tensor:
    """An unbiased sample of the residual by short steps, less the `local` one by derivatives."""
    problem = solution.equation.problem
    affordable = 2 if problem.domain.dim <= FEW_DIMENSIONS else 4 / repeats
    share = min(1.0, affordable / problem.noises_of(step.linear.sigma))
    is_drawn = uniform(len(step.x)) < share
    rows = (is_drawn & (step.dt > 0) & ~step.moved).nonzero()[:, 0]
    correction = torch.zeros_like(local)
    if len(rows):
        difference = _residual_by_values(solution, step, rows) - local[rows]
        correction[rows] = difference.nan_to_num().to(local) / share
    return correction


def is_known(equation: Equation, x: Tensor) -> Tensor:
    """Whether V counts at each state. Paths that act keep within the truncated domain."""
    return equation.problem.domain.chart.within(x, INSIDE) | (not equation.options)


def _residual_by_values(solution: Solution, step: Step, rows: Tensor) -> Tensor:
    """(E V after a time h − V)/h − ρV + f − λ, from two lengths of h, which cancel its error."""
    equation = solution.equation
    linear = step.linear
    sigma = equation.problem.matrix(linear.sigma.expand(len(step.x), -1, -1)[rows])
    is_live = sigma.flatten(0, 1).any(0)
    sigma = sigma[..., is_live] if is_live.any() else sigma[..., :1]
    at = [step.t[rows], step.x[rows], linear.drift[rows], sigma]
    dt = step.dt[rows]
    reach = REACH
    if equation.options:
        # ∇²V may be discontinuous where one begins to act. A step short enough needs float64.
        reach = REACH_WITH_OPTIONS
        at = [column.double() for column in at]
        dt = dt.double()

    here = solution._value_at(*at[:2])

    def rate_of_change(reach: float) -> Tensor:
        h = dt * reach**2 / sigma.shape[2]
        return (_mean_after(solution, h, *at) - here) / h

    coarse = rate_of_change(reach)
    generator = (4 * rate_of_change(reach / 2) - coarse) / 3
    return generator + linear.source[rows] - linear.discount[rows] * here - solution.ergodic_cost()


def _mean_after(
    solution: Solution, h: Tensor, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor
) -> Tensor:
    """The mean of V after a time h, from two states for each noise; NaN if one is outside."""
    problem = solution.equation.problem
    noises = sigma.shape[2]
    shocks = sigma.permute(2, 0, 1) * (noises * h).sqrt()[:, None]
    shocks = torch.cat([shocks, -shocks]) if sigma.any() else shocks
    after = (x + drift * h[:, None] + shocks).flatten(0, 1)
    is_inside = problem.domain.contains(after) & is_known(solution.equation, after)
    after = torch.where(is_inside[:, None], after, x.repeat(len(shocks), 1))
    later = (t if problem.stationary else t + h).repeat(len(shocks))
    values = torch.where(is_inside, solution._value_at(later, after).to(x), torch.nan)
    return values.view(len(shocks), -1).mean(0)
