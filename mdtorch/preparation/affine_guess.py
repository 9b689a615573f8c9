"""An initial guess at ∇V that is affine in the state, and blind to noise and boundaries.

It is a Riccati equation fitted by least squares. Marched back from T, it finds the stabilising
solution, which steers paths in and not away.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from scipy.integrate import RK23
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import LONGEST_STEP, Derivatives, Equation
from mdtorch.equation.work import mirror_step_work
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.short_time import terminal_gradient
from mdtorch.problem.stage import Stage
from mdtorch.support import caps, dot, seeded, value_and_gradient

DEVIATIONS = 3.0  # of the paths, in the radius of their truncated domain
FULL = 128  # above so many dimensions, each component follows its own coordinate alone
MOST_STEPS = 120
FAR_STEP = 1e12  # the size of the actions may not be known yet


@dataclass(frozen=True)
class AffineGuess:
    """`tables` (times, rows, d) hold ∇V · spread: a constant, then its change with each unit."""

    equation: Equation
    centre: Tensor
    spread: Tensor
    left: Tensor
    tables: Tensor

    def table(self, t: Tensor) -> Tensor:
        left = (self.equation.problem.horizon - t.double().cpu()).clamp(0, float(self.left[-1]))
        after = torch.searchsorted(self.left, left).clamp(1, len(self.left) - 1)
        share = (left - self.left[after - 1]) / (self.left[after] - self.left[after - 1])
        return self.tables[after - 1].lerp(self.tables[after], share[:, None, None])

    def gradient(self, t: Tensor, x: Tensor) -> Tensor:
        table = self.table(t[:1] if (t == t[:1]).all() else t)
        unit = (x.cpu() - self.centre) / self.spread
        return ((table[:, 0] + change(table, unit)) / self.spread).to(x)

    def policy(self, t: Tensor, x: Tensor) -> Choice:
        return _greedy(self.equation, t, x, self.gradient(t, x))

    def during(self, stage: Equation) -> "AffineGuess":
        """The same guess between two dates, on that stage's own clock."""
        assert isinstance(stage.problem, Stage)
        whole = self.equation.problem
        later = whole.horizon - float(whole.calendar.ends[stage.problem.number + 1])
        is_own = self.left > later + whole.calendar.rounding if later else self.left >= 0
        left = self.left[is_own] - later
        left[0] = 0
        return replace(self, equation=stage, left=left, tables=self.tables[is_own])

    def guess(self, level: float = 0.0) -> Guess:
        """With the quadratic V that has this `level` at the centre."""

        def value(t: Tensor, x: Tensor) -> Tensor:
            centre = self.centre.to(x)
            rise = dot(self.gradient(t, (x + centre) / 2), x - centre)
            return self.equation.problem.unit * (level + rise)

        return Guess("an affine ∇V", self.policy, value)


@torch.no_grad()
@seeded(0)
def affine_guess(equation: Equation) -> AffineGuess:
    problem, (centre, radii) = equation.problem, equation.problem.frame()
    spread, dim = radii / DEVIATIONS, len(centre)
    half = torch.randn(128 + 2 * dim * (dim <= FULL), dim, dtype=torch.float64)
    x = problem.domain.clip(centre + spread * torch.cat([half, -half]).clamp(-2.9, 2.9))
    unit = (x - centre) / spread
    first = _affine_fit(unit, terminal_gradient(problem, x) * spread)

    def rate(left: float, flat: np.ndarray) -> np.ndarray:
        """∇H, with ∇V's own change along the drift."""
        table = torch.from_numpy(flat).view(first.shape)[None]
        t = x.new_full([len(x)], 0 if problem.stationary else max(problem.horizon - left, 0))
        gradient = (table[:, 0] + change(table, unit)) / spread
        choice = _greedy(equation, t, x, gradient)

        def hamiltonian(x: Tensor) -> Tensor:
            linear = equation.local_part(t, x, choice)
            return dot(linear.drift, gradient) + linear.source

        linear = equation.local_part(t, x, choice)
        turn = value_and_gradient(hamiltonian, x)[1] - linear.discount[:, None] * gradient
        turn = turn * spread + change(table, linear.drift / spread)
        return _affine_fit(unit, turn.nan_to_num(0, 0, 0)).flatten().numpy()

    ends = _times_left(equation)
    left, tables = list[float](), list[Tensor]()
    for since, until in pairwise(ends):
        first = _before_any_date(equation, problem.horizon - since, first, x, centre, spread)
        own_left, own_tables = _marched(equation, rate, first, since, until)
        if left:  # A date has a table for each of its two sides.
            own_left[0] += problem.calendar.margin
        left += own_left
        tables += own_tables
        first = tables[-1]
    # The last table holds from then on.
    times = torch.tensor([*left, 2 * ends[-1]], dtype=torch.float64)
    return AffineGuess(equation, centre, spread, times, torch.stack([*tables, tables[-1]]))


def _times_left(equation: Equation) -> list[float]:
    """The time to the horizon at the ends of the stages, from the last stage to the first."""
    problem = equation.problem
    if problem.calendar:
        return (problem.horizon - problem.calendar.ends).flip(0).tolist()
    return [0.0, min(problem.horizon, 3 * equation.effective_horizon)]


def _marched(
    equation: Equation, rate: Callable, first: Tensor, since: float, until: float
) -> tuple[list[float], list[Tensor]]:
    """The times that are left and the tables, as the `rate` takes the `first` back in time."""
    start = first.flatten().numpy()
    travel = np.abs(rate(since, start)).mean() * equation.effective_horizon
    size = np.abs(start).mean() + travel / 100 + 1e-100
    march = RK23(rate, since, start, until, rtol=1e-2, atol=1e-4 * size)
    left, tables = [since], [first]
    while march.status == "running" and len(left) <= MOST_STEPS / mirror_step_work(equation) ** 0.5:
        if march.step() is None:
            left.append(march.t)
            tables.append(torch.from_numpy(march.y).view(first.shape))
    caps.note("the affine guess", march.status != "finished")
    return left, tables


def _before_any_date(
    equation: Equation, time: float, table: Tensor, x: Tensor, centre: Tensor, spread: Tensor
) -> Tensor:
    """The table just before a time. Only sure jumps count, since it does not know V's level."""
    t = torch.full_like(x[:, 0], time)
    if not equation.problem.calendar.is_on_a_date(t[:1]):
        return table

    def quadratic(t: Tensor, x: Tensor) -> Tensor:
        unit = (x - centre) / spread
        return dot(table[0] + change(table[None], unit) / 2, unit)

    before = partial(equation.options.dates.value_once_decided, t, value=quadratic)
    gradient = value_and_gradient(before, x)[1].nan_to_num(0, 0, 0)
    return _affine_fit((x - centre) / spread, gradient * spread)


def _greedy(equation: Equation, t: Tensor, x: Tensor, gradient: Tensor) -> Choice:
    length = LONGEST_STEP if equation.problem.actions.bounded else FAR_STEP
    return equation.greedy(t, x, Derivatives(gradient), length)


def change(table: Tensor, unit: Tensor) -> Tensor:
    """How far the gradients of one table, or of one for each row, move with these units."""
    if unit.shape[1] > FULL:
        return unit * table[:, 1]
    return unit @ table[0, 1:] if len(table) == 1 else (unit[:, None] @ table[:, 1:])[:, 0]


def _affine_fit(unit: Tensor, gradients: Tensor) -> Tensor:
    """By least squares. A fit that explains little more than chance would is mostly left out."""
    given, wanted = unit - unit.mean(0), gradients - gradients.mean(0)
    if unit.shape[1] > FULL:
        matrix = (given * wanted).sum(0, keepdim=True) / given.square().sum(0)
    else:
        matrix = torch.linalg.solve(given.T @ given, given.T @ wanted)
        matrix = (matrix + matrix.T) / 2
    table = torch.cat([gradients.mean(0, keepdim=True), matrix])[None]
    explained = change(table, given).square().sum() / (wanted.square().sum() + 1e-300)
    table[0, 1:] *= (2 * (explained - len(matrix) / len(unit))).clamp(0, 1)
    table[:, 0] -= change(table, unit.mean(0, keepdim=True))
    return table[0]
