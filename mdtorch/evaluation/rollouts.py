"""The cost of a policy, by Monte Carlo."""

from dataclasses import dataclass
from typing import Any

import torch
from scipy.special import ndtri
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.evaluation.points import model_of
from mdtorch.evaluation.uncertainty import standard_error
from mdtorch.simulation import time_grid, walk, with_pulses
from mdtorch.solution import Solution, require_solution
from mdtorch.solution.disturbance import Match, match_against
from mdtorch.support import checks, dot, require_memory, seeded, with_autograd


@dataclass(frozen=True)
class Costs:
    """An estimate of a mean cost or reward. Subtract two from one seed to compare policies.

    The `samples` have had most of their noise taken off, so their spread is not that of the
    outcomes. For the distribution of profit and loss, use `md.paths(solution, n).total`.
    """

    samples: Tensor
    bias: float = 0.0  # about how far the time step has moved the mean

    @property
    def mean(self) -> float:
        return float(self.samples.mean())

    @property
    def standard_error(self) -> float:
        return standard_error(self.samples)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the true mean, widened by twice the `bias`."""
        level = checks.number("level", level, above=0, at_most=1)
        half = float(ndtri((1 + level) / 2)) * self.standard_error + 2 * abs(self.bias)
        return self.mean - half, self.mean + half

    def __repr__(self) -> str:
        return (
            f"Costs(mean={self.mean:.6g}, standard_error={self.standard_error:.2g}, "
            f"bias={self.bias:.2g}; for the spread of outcomes use md.paths(...).total)"
        )

    def __sub__(self, other: "Costs") -> "Costs":
        return Costs(self.samples - other.samples, self.bias - other.bias)


@with_autograd
@torch.no_grad()
def simulate(
    solution: Solution,
    x: Any = None,
    t: float = 0.0,
    *,
    paths: int = 8192,
    steps: int = 100,
    graded: bool = True,
    seed: int = 0,
    control_variate: bool | Solution = True,
    disturbance: Any = None,
) -> Costs:
    """The cost of a solution's policy by Euler-Maruyama, with a correction for exits between steps.

    Under a long-run average, each sample is the cost of a unit of time. The same paths are run
    again in steps twice as long, and the change in their mean is the `bias`.

    Args:
        x: one state, or states to take in turn. The default is the problem's start.
        graded: shorten the first and last steps, rather than keep them equal.
        control_variate: subtract ∫∇V·σ dW, which has mean zero and carries most of the noise.
            Pass another solution to use its V.
        disturbance: in a game, what to play in place of the adversary, as in `md.paths`.
    """
    problem = model_of(require_solution(solution))
    paths = checks.integer("paths", paths, at_least=2)
    steps = checks.integer("steps", steps)
    needed = 64 * (steps + paths * (problem.domain.dim + problem.actions.size))
    require_memory(needed, f"{paths:,} paths of {steps:,} steps", "Lower paths or steps")
    start = torch.tensor([checks.number("t", t, at_least=0, at_most=problem.horizon)])
    equation = solution.equation
    match = match_against(solution, disturbance)
    times = with_pulses(equation, time_grid(equation, start, steps, graded=graded))

    @seeded(checks.integer("seed", seed, at_least=0))
    def costs(stride: int) -> Tensor:
        totals = _path_costs(
            solution, match, problem.starts_from(x, paths), times, stride, control_variate
        )
        return problem.signed(totals) + problem.baseline(float(t))

    samples = costs(stride=1)
    return Costs(samples, float((costs(stride=2) - samples).mean()))


def _path_costs(
    solution: Solution,
    match: Match,
    x: Tensor,
    times: Tensor,
    stride: int,
    control_variate: bool | Solution,
) -> Tensor:
    """The normalised cost of one path from each state, with V for whatever outlasts the times."""
    gradients: list[Tensor] = []  # It holds the control variate's ∇V at the step in hand.

    def policy(t: Tensor, x: Tensor) -> Choice:
        if control_variate is True and match.equation is solution.equation:
            choice, gradient = solution.choice_and_gradient_at(t, x)
            gradients.append(gradient)
            return choice
        if control_variate:
            v = control_variate if isinstance(control_variate, Solution) else solution
            gradients.append(v._gradient_at(t, x))
        return match.policy(t, x)

    total = torch.zeros(len(x), dtype=torch.float64)
    for step in walk(match.equation, policy, x.float(), times, stride=stride, every_jump=True):
        cost = step.cost
        if gradients:
            cost = cost - step.weight * dot(gradients.pop(), step.shock)
        if step.unfinished.any():
            cost = cost + step.unfinished * solution.height_at(step.t, step.x)
        total.index_add_(0, step.rows, cost.double())
    if solution.problem.average:  # With V at both ends, the rest grows at the average from t = 0.
        return (total - solution.height_at(0 * x[:, 0], x)) / float(times[-1, 0])
    return total
