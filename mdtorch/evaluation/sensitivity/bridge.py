"""The chance that a path has touched a stopping region between two of its steps.

A late stop costs V only the square of its delay, but a derivative of V is off by the delay itself.
"""

import torch
from torch import Tensor

from mdtorch.equation import ClosedForm
from mdtorch.equation.options.stop import Stop
from mdtorch.equation.terms.play import FIXED
from mdtorch.simulation import Step
from mdtorch.solution import Solution

LEAST_CHANCE = 1e-4


class Bridge:
    """It follows some paths, and takes from each the share that a Brownian bridge would stop."""

    def __init__(self, solution: Solution, paths: int) -> None:
        self.solution = solution
        self.stops = solution.equation.options.stops
        self.survival = torch.ones(paths, dtype=solution.precision)
        # For each stop, a path's last distance from its region over the length of the last step.
        self.margins = torch.full((len(self.stops), paths), torch.inf, dtype=solution.precision)

    def cross(self, step: Step) -> tuple[Tensor, list[Tensor]]:
        """The share of each path that reaches a step, and those that each stop took on the way."""
        survival = self.survival[step.rows]
        taken = []
        for stop, margins in zip(self.stops, self.margins, strict=True):
            waits = ~(step.halts | step.moved | step.closing | step.is_on_a_date)
            distance = self._distance(stop, step).where(waits, torch.inf)
            chance = torch.exp(-2 * margins[step.rows] * distance).nan_to_num()
            taken.append(survival * chance * (chance > LEAST_CHANCE))
            survival = survival - taken[-1]
            margins[step.rows] = distance / step.dt
        self.survival[step.rows] = survival
        return survival, taken

    def _distance(self, stop: Stop, step: Step) -> Tensor:
        """That to the stopping region, in the noise of a unit of time.

        By smooth pasting, the gap between V and the stop's cost is the square of that distance
        times what it costs to delay a stop. The gap's slope tells the distance too, and is less
        upset by V's error. But it also vanishes midway between two regions, so the larger counts.
        """
        solution = self.solution
        t = step.t
        x = step.x
        cost = ClosedForm(stop.cost)
        payoff = solution.equation.balance(cost, t, x, step.choice, FIXED, solution)
        delay = stop.sign * payoff.residual
        gap = stop.sign * (payoff.value - solution._value_at(t, x))
        slope = (cost._gradient_at(t, x) - solution._gradient_at(t, x))[:, None].to(x)
        steepness = (slope @ solution.equation.problem.matrix(step.linear.sigma)).norm(dim=(1, 2))
        distance = (gap.clamp(min=0) / delay).sqrt().maximum(steepness / (2 * delay))
        return distance.where(delay > 0, torch.inf).to(x)
