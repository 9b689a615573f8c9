"""The defect e = V^u − V: what the policy u really costs, less what V says that it costs.

It is V's miss in each step, summed along u's paths.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation import DRAWN, Equation, Expansion, LinearEquation, Quadrature
from mdtorch.equation.options.kinks import contact_near
from mdtorch.evaluation import misses
from mdtorch.evaluation.points import Weighted, local_sizes, model_of
from mdtorch.evaluation.short_steps import REACH_WITH_OPTIONS, correction_by_values, is_known
from mdtorch.evaluation.uncertainty import Estimate, squared_mean
from mdtorch.simulation import Step, Trial, Visit, bundled, trial, visits
from mdtorch.solution import Solution

STEPS = 40
PAIR_STEPS = 24  # More pairs are worth more than finer ones.
# The trial paths also serve to find rivals and to see if V is infinite. Beyond so many dimensions
# they are expensive, and are fewer.
TRIAL_PATHS = 256
FEW_TRIAL_PATHS = 64
EXPENSIVE_DIM = 16
POINTS_ON_A_PATH = 8  # That are drawn from it. More would not be independent.
RESOLUTION = 2e-4  # The short steps' own error, where the policy is discontinuous.
LEAST_AVERAGE = 10  # An average counts as no less than one part in so many of the gross costs.
COMMON = Quadrature("common")


class DefectSize(NamedTuple):
    """The L² size of e, relative to that of V.

    Attributes:
        total: by the larger of the two lines of evidence, V's values and its derivatives.
        residual: as far as the Bellman residual shows it.
        local: relative to V at each point instead.
        average: the relative error of a long-run average.
        overstated: by how much V is above its policy's cost on average, if it is.
        understated: the same, if it is below.
    """

    total: Estimate
    residual: float
    local: Estimate = Estimate()
    average: float = 0.0
    overstated: float = 0.0
    understated: float = 0.0

    @classmethod
    def of(cls, samples: Tensor, values: Tensor, weights: Tensor) -> "DefectSize":
        """The size from samples (2, repeats, n) of e: by short steps, and by residuals."""
        mean_square = (weights * values.square()).mean().clamp(min=1e-60)
        scaled = samples * (weights / mean_square).sqrt()
        by_values, by_residuals = (squared_mean(line).root() for line in scaled)
        sizes = local_sizes(values, weights, overall=mean_square.sqrt())
        local = squared_mean(samples[1] * weights.sqrt() / sizes).root()
        total = by_values.plus(-RESOLUTION).at_least(by_residuals)
        mean = (weights * samples[1]).mean() / (weights.mean() * mean_square).sqrt()
        over, under = (float(side.clamp(min=0)) for side in (-mean, mean))
        return cls(total, by_residuals.best, local, overstated=over, understated=under)


class ErgodicTally:
    """The misses and the costs of some paths, after the time that they take to `settle`."""

    def __init__(self, settle: float) -> None:
        self.settle = settle
        self.clock = 0.0
        self.time = 0.0
        self.miss = 0.0
        self.gross = 0.0

    def add(self, step: Step, missed: Tensor, costs: Tensor) -> None:
        self.clock += float(step.dt.mean())
        if self.clock > self.settle:
            self.time += float(step.duration.sum())
            self.miss += float(missed.sum())
            self.gross += float(costs.abs().sum())

    def error(self, average: float) -> float:
        """The misses relative to the average, or where gains and losses cancel, to their size."""
        return abs(self.miss) / max(abs(average) * self.time, self.gross / LEAST_AVERAGE, 1e-300)


class Defect:
    """The means to sample e for one solution.

    Attributes:
        value: V, less the constant that an endless problem leaves open.
    """

    paths_for_bounds = 256

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        # With the solver's own rule for a jump's sizes, that rule's error would not show.
        self.problem = model_of(solution).with_finer_jumps()
        self.equation = replace(solution.equation, problem=self.problem)
        self.average = solution.ergodic_cost()
        self.value = solution.height_at

    @cached_property
    def trial(self) -> Trial:
        """Paths from the start, in steps that do not overshoot."""
        paths = TRIAL_PATHS if self.problem.domain.dim <= EXPENSIVE_DIM else FEW_TRIAL_PATHS
        return trial(self.equation, self.solution.choice_at, paths=paths)

    @property
    def refinement(self) -> int:
        """By how much those steps are shorter than the usual ones."""
        return self.trial.refinement

    def visits(
        self, equation: Equation, t: Tensor, x: Tensor, steps: int, copies: int = 1
    ) -> Iterator[Visit]:
        """The steps of paths that act by this equation's strategy, and what each counts for."""
        policy = self.solution.choice_at
        steps *= self.refinement
        return visits(equation, policy, t, x, steps, copies=copies, allowed=self.solution.covers)

    def visited(self, n: int, *, finely: bool = True) -> tuple[Tensor, Tensor]:
        """`n` times and states where the policy goes from the start, in proportion to its stay."""
        steps: Iterable[Step] = self.trial.steps
        if finely:  # Coarse steps overshoot a little, to places where no true path goes.
            starts = self.problem.sample_start(n // POINTS_ON_A_PATH)
            fine = Defect.visits(self, self.equation, 0 * starts[:, 0], starts, 2 * STEPS)
            steps = (step for step, _ in fine)
        rows = [(step.t, step.x, step.duration * self.solution.covers(step.x)) for step in steps]
        t, x, stay = map(torch.cat, zip(*rows, strict=True))
        chosen = torch.multinomial(stay.nan_to_num() + 1e-300, n, replacement=True)
        return self.problem.calendar.just_after(t[chosen]), x[chosen]

    def over_a_path(self, rate: Estimate) -> Estimate:
        """What a cost in each unit of time adds up to, relative to the value at the start."""
        if self.problem.average:
            return rate.times(1 / (abs(self.average) + 1e-300))
        return rate.times(self.duration / self.size_at_start)

    @property
    def duration(self) -> float:
        """The mean discounted time for which a path runs."""
        steps = self.trial.steps
        return sum(float(step.duration.sum()) for step in steps) / len(steps[0].x)

    @property
    def size_at_start(self) -> float:
        """The mean |V| there."""
        first = self.trial.steps[0]
        return float(self.value(first.t, first.origin).abs().mean()) + 1e-300

    def sizes(self, *regions: Weighted, repeats: int = 4, steps: int = STEPS) -> list[DefectSize]:
        """The size of e in each of some equally large regions, from so many paths a point."""
        t, x, weights = map(torch.cat, zip(*regions, strict=True))
        is_ergodic = self.problem.average
        samples = x.new_zeros(2, repeats * len(x))
        tally = ErgodicTally(self.equation.typical_time if is_ergodic else math.inf)
        walk = self.visits(self.equation, t.repeat(repeats), x.repeat(repeats, 1), steps)
        for step, time_spent in walk if is_ergodic else bundled(walk):
            residuals = self.both_residuals(step, repeats).where(time_spent > 0, 0)
            missed = residuals * time_spent + self.sudden_miss(step)
            samples.index_add_(1, step.rows, missed)
            tally.add(step, missed[1], costs=step.linear.source * time_spent + step.lumps)
        if is_ergodic:  # V counts up to a constant.
            samples = samples - (samples * weights.repeat(repeats)).mean(1, True) / weights.mean()

        columns = samples.view(2, repeats, -1), self.value(t, x), weights
        sizes = map(DefectSize.of, *(column.chunk(len(regions), -1) for column in columns))
        return [size._replace(average=tally.error(self.average)) for size in sizes]

    def gradients(self, t: Tensor, x: Tensor, along: Tensor, reach: Tensor, repeats: int) -> Tensor:
        """Samples (repeats, k, n) of ∇e · `along` (k, n, d), from pairs of paths with one noise.

        The pairs start `reach` to either side. Lengths are in the chart's local units.
        """
        domain = self.problem.domain
        scale = reach / (along.double().norm(dim=-1).to(x) + 1e-30)
        offset = along * scale[..., None] * domain.chart.units(x)
        starts = torch.cat([x + offset, x - offset]).repeat(1, repeats, 1)
        copies = len(starts)
        x = domain.clip(starts.flatten(0, 1))
        walk = self.visits(self.equation, t.repeat(copies * repeats), x, PAIR_STEPS, copies)

        samples = x.new_zeros(len(x))
        # A system that needs many more steps has forgotten its start well before their end.
        most = None if self.problem.calendar else 2 * PAIR_STEPS + 1
        for step, time_spent in bundled(islice(walk, most)):
            missed = self.residual(step) * time_spent + self.sudden_miss(step)
            samples.index_add_(0, step.rows, missed)
        ahead, behind = samples.view(2, len(along), repeats, -1)
        return (ahead - behind).transpose(0, 1) / (2 * scale)

    def residual(self, step: Step) -> Tensor:
        """The Bellman residual under a step's action. All paths share the sizes of their jumps."""
        linear, v = self._linearised(step, COMMON)
        return linear.residual(v).masked_fill(self._is_beside_a_kink(step), 0)

    def both_residuals(self, step: Step, repeats: int = 4) -> Tensor:
        """The residual (2, n) by V's values after short steps, and by V's derivatives."""
        if step.is_on_a_date:  # It has no length.
            return step.t.new_zeros(2, len(step.t))
        linear, v = self._linearised(step, DRAWN)
        by_derivatives = linear.residual(v)
        local = step.linear.residual(v)
        correction = correction_by_values(self.solution, step, local, repeats)
        both = torch.stack([by_derivatives + correction, by_derivatives])
        return both.masked_fill(self._is_beside_a_kink(step), 0)

    def sudden_miss(self, step: Step) -> Tensor:
        """The weighted misses that come at once: at an end, a reflection, a decision or a date."""
        if step.is_on_a_date:
            of_the_date = misses.of_a_date(self.equation, self.solution, step)
            return of_the_date.where(is_known(self.equation, step.origin), 0)
        of_acting = misses.of_acting(self.solution, step)
        of_acting = of_acting.where(is_known(self.equation, step.origin), 0)
        of_ending = misses.of_ending(self.equation, self.solution, step)
        return of_ending + misses.of_reflection(self.solution, step) + of_acting

    def _is_beside_a_kink(self, step: Step) -> Tensor:
        """Whether a path is all but sure to stop on one at once, and so pays its gap instead."""
        options = self.equation.options
        reach = 2 * (REACH_WITH_OPTIONS * step.dt.sqrt()).clamp(min=options.kink_width)
        is_beside = torch.zeros_like(step.halts)
        for stop in options.kinked_stops:
            is_beside |= contact_near(
                stop, self.solution, step.t, step.x, reach, options.kink_width
            ).pays
        return is_beside

    def _linearised(self, step: Step, quadrature: Quadrature) -> tuple[LinearEquation, Expansion]:
        """The policy's whole equation at a step, and V's expansion for it.

        That holds the mean of the jumps, so a rare one counts on every path.
        """
        transitions = self.equation.transitions(step.t, step.x, step.choice, quadrature)
        linear = replace(step.linear, transitions=transitions)
        return linear, linear.expand(self.solution, step.t, step.x)
