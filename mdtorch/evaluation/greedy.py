"""The policy that is greedy for a solution's value, and a survey of the places it goes."""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.control.mirror import EXACT_STEP, minimise
from mdtorch.control.paths import Step
from mdtorch.evaluation.defect import residual, shortfall, visits
from mdtorch.evaluation.points import model_of, resample
from mdtorch.solution import Solution
from mdtorch.support.randomness import directions

STEPS = 80
NUDGE = 0.05  # a relative change in ∇V that is small, yet often moves a policy that jumps


class Places(NamedTuple):
    """Points on the greedy policy's paths. Lengths are in units of the domain's radii."""

    path: Tensor
    time_spent: Tensor
    t: Tensor
    x: Tensor
    slope: Tensor
    nudge: Tensor
    defect: Tensor  # this step's share of V^û − V, where û is the greedy policy
    gap: Tensor  # H at the solution's own action, less H at the greedy one
    promise: Tensor  # a guess at how much V's error misleads the policy

    def draw(self, n: int, favouring: Tensor, dtype: torch.dtype) -> tuple["Places", Tensor]:
        """Some places, with weights that make a mean over them an integral along the paths."""
        chosen, weights = resample(self.time_spent, favouring, n)
        return Places(self.path[chosen], *(part[chosen].to(dtype) for part in self[1:])), weights


class Greedy:
    def __init__(self, solution: Solution) -> None:
        self.solution, self.problem = solution, model_of(solution)

    def __call__(self, t: Tensor, x: Tensor) -> Choice:
        return self._answer(t, x, self.solution.slope_at(t, x))

    def drift(self, t: Tensor, x: Tensor, slope: Tensor) -> Tensor:
        """Its drift if ∇V were `slope`, both in units of the domain's radii."""
        radii = self.problem.domain.radii.to(x)
        return self.problem.coefficients(t, x, self._answer(t, x, slope / radii))[0] / radii

    def survey(self, t: Tensor, x: Tensor) -> Places:
        found = [self._inspect(*visit) for visit in visits(self.solution, self, t, x, steps=STEPS)]
        return Places(*map(torch.cat, zip(*found, strict=True)))

    def _inspect(self, step: Step, time_spent: Tensor) -> Places:
        solution, t, x = self.solution, step.t, step.x
        (own, slope), rate = solution.choice_and_slope_at(t, x), residual(solution, step)
        hamiltonian = Hamiltonian.of(self.problem, t, x, slope)
        gap = hamiltonian(own) - hamiltonian(step.choice)

        slope = slope * self.problem.domain.radii
        nudge = NUDGE * _above_median(slope.norm(dim=1)) + 1e-20
        promise = _above_median(rate.abs()) * self._sensitivity(t, x, slope, nudge).sqrt()
        defect = rate * time_spent + shortfall(solution, step)
        return Places(step.rows, time_spent, t, x, slope, nudge, defect, gap, promise)

    def _sensitivity(self, t: Tensor, x: Tensor, slope: Tensor, nudge: Tensor) -> Tensor:
        """How fast the drift turns with the slope. The long probes find switches that are near."""
        sizes = nudge * nudge.new_tensor([1, 8, -1, -8])[:, None]
        tilted = (slope + sizes[..., None] * directions(*slope.shape)).flatten(0, 1)
        drifts = self.drift(t.repeat(4).float(), x.repeat(4, 1).float(), tilted.float())
        one, other = drifts.view(2, 2, *x.shape)
        return ((one - other).norm(dim=2) / sizes[:2]).sum(0)

    def _answer(self, t: Tensor, x: Tensor, slope: Tensor) -> Choice:
        return minimise(Hamiltonian.of(self.problem, t, x, slope), len(x), length=EXACT_STEP)


def _above_median(sizes: Tensor) -> Tensor:
    """A local size that does not vanish where the quantity happens to cross zero."""
    return sizes + sizes.median()
