"""The defect e = V^u − V: what the policy u really costs, less what V says that it costs.

It is V's miss in each step, summed along u's paths.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.equation.jumps import Rule
from mdtorch.evaluation import misses
from mdtorch.evaluation.points import Estimate, Weighted, local_sizes, model_of, squared_mean
from mdtorch.simulation import Step, Visit, bundled, trial, visits
from mdtorch.solution import Solution
from mdtorch.support import uniform

STEPS = 40
PAIR_STEPS = 24  # more pairs are worth more than finer ones
PROBE = 0.25  # how far the short step reaches, as a share of the noise in a path's step
RESOLUTION = 2e-4  # the short step's own error, where the policy jumps


class Size(NamedTuple):
    """The L² size of e, relative to that of V."""

    total: Estimate
    residual: float  # as far as the Bellman residual shows it
    local: Estimate = Estimate()  # relative to V at each point instead
    average: float = 0.0  # the relative error of a long-run average

    @classmethod
    def of(cls, samples: Tensor, values: Tensor, weights: Tensor) -> "Size":
        """From samples (2, repeats, n) of e: by short steps, and by residuals."""
        square = (weights * values.square()).mean().clamp(min=1e-60)
        short, residual = (squared_mean(one).root() for one in samples * (weights / square).sqrt())
        sizes = local_sizes(values, weights, square.sqrt())
        local = squared_mean(samples[1] * weights.sqrt() / sizes)
        total = Estimate(*map(max, (part - RESOLUTION for part in short), residual))
        return cls(total, residual.best, local.root())


class ErgodicTally:
    """The rates of the misses and of the costs, once paths have had time to forget their start."""

    def __init__(self, equation: Equation) -> None:
        self.settled = equation.typical_time if equation.problem.average else math.inf
        self.clock = self.time = self.miss = self.gross = 0.0

    def add(self, step: Step, missed: Tensor, costs: Tensor) -> None:
        self.clock += float(step.dt.mean())
        if self.clock > self.settled:
            self.time += float(step.duration.sum())
            self.miss += float(missed.sum())
            self.gross += float(costs.abs().sum())

    def error(self, average: float) -> float:
        """Relative to the average, or where gains and losses cancel, to a tenth of their size."""
        return abs(self.miss) / max(abs(average) * self.time, self.gross / 10, 1e-300)


class Defect:
    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        # With the solver's own rule for a jump's sizes, that rule's error would not show.
        self.problem = model_of(solution).with_finer_jumps()
        self.equation = replace(solution.equation, problem=self.problem)
        self.trial = trial(
            self.equation, solution.choice_at, paths=256 if self.problem.domain.dim <= 16 else 64
        )
        self.refinement = self.trial.refinement
        self.average, self.height = solution.ergodic_cost(), solution.height_at

    def visited(self, n: int, finely: bool = True) -> tuple[Tensor, Tensor]:
        """Times and states where the policy goes from the start, in proportion to its stay."""
        steps: Iterable[Step] = self.trial.steps
        if finely:  # coarse steps overshoot a little, to places where no true path goes
            starts = self.problem.sample_start(n // 8)
            steps = (step for step, _ in self._visits(0 * starts[:, 0], starts, 2 * STEPS))
        found = [(one.t, one.x, one.duration * self.solution.covers(one.x)) for one in steps]
        t, x, stay = map(torch.cat, zip(*found, strict=True))
        chosen = torch.multinomial(stay.nan_to_num() + 1e-300, n, replacement=True)
        return t[chosen], x[chosen]

    def sizes(self, *regions: Weighted, repeats: int = 4, steps: int = STEPS) -> list[Size]:
        """For each region's times, states and weights, which are equally many."""
        t, x, weights = map(torch.cat, zip(*regions, strict=True))
        samples, late = x.new_zeros(2, repeats * len(x)), ErgodicTally(self.equation)
        walk = self._visits(t.repeat(repeats), x.repeat(repeats, 1), steps)
        for step, time_spent in walk if self.problem.average else bundled(walk):
            rates = self.rates(step, repeats)
            missed = rates.where(time_spent > 0, 0) * time_spent + self.shortfall(step)
            samples.index_add_(1, step.rows, missed)
            late.add(step, missed[1], step.under.cost * time_spent + step.lumps)
        if self.problem.average:  # V counts up to a constant
            samples = samples - (samples * weights.repeat(repeats)).mean(1, True) / weights.mean()
        parts = samples.view(2, repeats, -1), self.height(t, x), weights
        sizes = map(Size.of, *(part.chunk(len(regions), -1) for part in parts))
        return [size._replace(average=late.error(self.average)) for size in sizes]

    def gradients(self, t: Tensor, x: Tensor, along: Tensor, reach: Tensor, repeats: int) -> Tensor:
        """Samples (repeats, k, n) of ∇e · `along` (k, n, d), from pairs of paths with one noise.

        The pairs start `reach` to either side. Lengths are in the chart's local units.
        """
        domain = self.problem.domain
        scale = reach / (along.double().norm(dim=-1).to(x) + 1e-30)
        offset = along * scale[..., None] * domain.chart.units(x)
        ends = torch.cat([x + offset, x - offset]).repeat(1, repeats, 1)
        t, x = t.repeat(len(ends) * repeats), domain.clip(ends.flatten(0, 1))
        samples = x.new_zeros(len(x))
        # A system that needs many more steps has forgotten its start well before their end.
        walk = islice(self._visits(t, x, PAIR_STEPS, len(ends)), 2 * PAIR_STEPS + 1)
        for step, stay in bundled(walk):
            samples.index_add_(0, step.rows, self.residual(step) * stay + self.shortfall(step))
        ahead, behind = samples.view(2, len(along), repeats, -1)
        return (ahead - behind).transpose(0, 1) / (2 * scale)

    def residual(self, step: Step) -> Tensor:
        """Under the step's action. Neighbouring paths share the sizes of their jumps."""
        return torch.add(*self._residuals(step, "common"))

    def rates(self, step: Step, repeats: int = 4) -> Tensor:
        """The same (2, n), with drawn sizes: by short steps, and from V's derivatives."""
        rate, jumps = self._residuals(step, "own")
        return torch.stack([self._from_values(step, rate, repeats), rate]) + jumps

    def shortfall(self, step: Step) -> Tensor:
        """The misses that come at once, times their weight."""
        acting = misses.of_acting(self.solution, step).where(self._is_known(step.origin), 0)
        return self._boundary_miss(step) + acting

    def _boundary_miss(self, step: Step) -> Tensor:
        """What the paths that stop in this step are charged beyond V, times their weight.

        With it comes what V changes by as a reflecting boundary pushes a path back, and its price.
        """
        problem, extra, ending = self.problem, torch.zeros_like(step.t), step.stopping > 1e-6
        if ending.any():
            when, where = step.stop_time[ending].double(), step.stop_state[ending].double()
            if not step.closing:  # V is steep there, so float32 is not near enough to the boundary
                where = problem.domain.nearest_boundary(where)
            excess = self.equation.dirichlet_residual(self.solution, when, where, step.closing)
            extra[ending] = step.stopping[ending] * excess.to(extra)
        return extra + misses.of_reflection(self.equation, self.solution, step)

    def _is_known(self, x: Tensor) -> Tensor:
        """Where paths act, they stay well within a truncated domain that a long step may leave."""
        return self.problem.domain.chart.within(x, 1.01) | (not self.problem.intervenes)

    def _residuals(self, step: Step, rule: Rule) -> tuple[Tensor, Tensor]:
        """The local part and the jumps'. That is their mean, so a rare one counts on every path."""
        v = self.solution.expansion_at(step.t, step.x, step.under.drift, step.under.sigma)
        jumps = self.equation.jump_term(step.t, step.x, step.choice, self.solution, v.value, rule)
        return self.equation.residual(v, step.under), jumps

    def _visits(self, t: Tensor, x: Tensor, steps: int, copies: int = 1) -> Iterator[Visit]:
        solution, steps = self.solution, self.refinement * steps
        return visits(self.equation, solution.choice_at, t, x, steps, copies, solution.covers)

    def _from_values(self, step: Step, residual: Tensor, repeats: int) -> Tensor:
        """The residual from V's values after short steps.

        That shows a kink, which V's derivatives do not, and owes nothing to `Equation.residual`.
        It costs four values for each noise, so beyond a few it corrects a share of the points.
        """
        noises = 2 if self.problem.domain.dim <= 10 else 4 / repeats
        share = min(1.0, noises / self.problem.noises_of(step.under.sigma))
        rows = ((uniform(len(step.x)) < share) & (step.dt > 0) & ~step.moved).nonzero()[:, 0]
        if not len(rows):
            return residual
        t, x, drift, dt = (part[rows] for part in (step.t, step.x, step.under.drift, step.dt))
        sigma = self.problem.matrix(step.under.sigma.expand(len(step.x), -1, -1)[rows])
        probe = PROBE
        if self.problem.intervenes:
            # ∇²V may jump where one begins to act. A step short enough for that needs float64.
            probe /= 4
            t, x, drift, dt, sigma = (part.double() for part in (t, x, drift, dt, sigma))
        here = self.solution._value_at(t, x)
        short = (dt * reach**2 / sigma.shape[2] for reach in (probe, probe / 2))
        coarse, fine = ((self._mean_after(t, x, drift, sigma, h) - here) / h for h in short)
        rate = (4 * fine - coarse) / 3 + step.under.cost[rows] - step.under.discount[rows] * here
        rate = rate - self.average
        return residual.index_add(
            0, rows, (rate - residual[rows]).nan_to_num().to(residual) / share
        )

    def _mean_after(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor, h: Tensor) -> Tensor:
        """The mean of V after a time h, from two states for each noise; NaN if one is outside."""
        problem, noises = self.problem, sigma.shape[2]
        shocks = sigma.permute(2, 0, 1) * (noises * h).sqrt()[:, None]
        after = (x + drift * h[:, None] + torch.cat([shocks, -shocks])).flatten(0, 1)
        inside = problem.domain.contains(after) & self._is_known(after)
        after = torch.where(inside[:, None], after, x.repeat(2 * noises, 1))
        later = (t if problem.stationary else t + h).repeat(2 * noises)
        values = torch.where(inside, self.solution._value_at(later, after).to(x), torch.nan)
        return values.view(2 * noises, -1).mean(0)
