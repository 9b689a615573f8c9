"""The defect by nested simulation, for a V that was fitted to its values alone.

Such a V is accurate while its second derivatives are not, so its Bellman residual is mostly noise.
Its miss over a whole stage is measured instead: the mean cost of many inner paths, less V. This is
the estimator of Haugh and Kogan (2004) and of Andersen and Broadie (2004).
"""

import copy
from collections.abc import Iterator
from functools import cached_property, partial

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.evaluation.defect import STEPS, Defect, DefectSize
from mdtorch.evaluation.points import Weighted
from mdtorch.problem.stage import Stage
from mdtorch.simulation import Step, Visit, time_grid, walk
from mdtorch.simulation.expectation import costs_to_come, steps_for_costs
from mdtorch.support import loops

# The inner pairs of an outer path, if each takes one step. Its stages share them by their lengths.
INNER_PAIRS = 2048
FEW_POINTS = 128  # At which the defect's size takes that many. At more, it takes fewer.
FEWEST_PAIRS = 2


class NestedDefect(Defect):
    """A stage's miss stands in for the residual at its first step, which lasts a unit of time."""

    paths_for_bounds = 512  # The inner paths' noise widens the bounds.

    pairs: float = INNER_PAIRS

    def sizes(self, *regions: Weighted, repeats: int = 4, steps: int = STEPS) -> list[DefectSize]:
        thinner = copy.copy(self)
        thinner.pairs = INNER_PAIRS * FEW_POINTS / sum(len(region.t) for region in regions)
        return Defect.sizes(thinner, *regions, repeats=repeats, steps=steps)

    def visits(
        self, equation: Equation, t: Tensor, x: Tensor, steps: int, copies: int = 1
    ) -> Iterator[Visit]:
        """The first step of each stage, and the steps of the dates."""
        times = time_grid(equation, t, steps * self.refinement)
        policy = self.solution.choice_at
        is_first = True
        for step in walk(equation, policy, x, times, copies=copies, allowed=self.solution.covers):
            if step.is_on_a_date:
                yield step._replace(arriving_weight=0 * step.weight), 0 * step.weight
            elif is_first and not step.closing:
                yield step, step.weight
            is_first = step.is_on_a_date

    def both_residuals(self, step: Step, repeats: int = 4) -> Tensor:
        """The stage's miss from each point, twice."""
        miss = torch.zeros_like(step.t)
        if not step.is_on_a_date:
            stages = [partial(self._miss, k) for k in range(self.problem.calendar.stages)]
            numbers = self.problem.calendar.stage_of(step.t)
            (miss,) = loops.by_group(numbers, stages, [step.t, step.x], [miss])
        return miss.expand(2, -1)

    def sudden_miss(self, step: Step) -> Tensor:
        """Nothing, since the inner paths have met all that is sudden."""
        return torch.zeros_like(step.t)

    def _miss(self, number: int, t: Tensor, x: Tensor) -> list[Tensor]:
        equation, steps = self._stages[number]
        stage = equation.problem
        assert isinstance(stage, Stage)
        share = stage.horizon / self.problem.horizon
        pairs = max(FEWEST_PAIRS, round(self.pairs * share / steps / self.problem.events.work))
        own_time = (t - stage.begin).clamp(min=0).float()
        inner = own_time.repeat(pairs), x.float().repeat(pairs, 1)
        costs = costs_to_come(equation, *inner, steps)
        return [costs.view(pairs, -1).mean(0).to(t) - self.value(t, x)]

    @cached_property
    def _stages(self) -> list[tuple[Equation, int]]:
        """The equation of each stage, and the steps of its inner paths."""
        states = self.visited(1024, finely=False)[1]
        stages = [
            self.equation.of_stage(number, states, self.solution._value_at)
            for number in range(self.problem.calendar.stages)
        ]
        longest = max(stages, key=lambda equation: equation.problem.horizon)
        steps = steps_for_costs(longest)
        return [(equation, steps) for equation in stages]
