"""A first sketch of ∇V over the window: affine in the state, and blind to noise and walls.

It is marched back from T, so it is the branch of the equation that steers paths in, not away.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import RK23
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.mirror_step import minimise
from mdtorch.preparation.short_time import terminal_gradient
from mdtorch.problem import Problem
from mdtorch.simulation.paths import longest_time
from mdtorch.support.calculus import dot, value_and_gradient
from mdtorch.support.randomness import seeded

DEVIATIONS = 3.0  # of the paths, in the radius of their window
FULL = 128  # above so many dimensions, each slope follows its own coordinate alone
MOST_STEPS = 120
FAR_STEP = 1e12  # the size of the actions may not be known yet


@dataclass(frozen=True)
class AffineGuess:
    """`tables` (times, rows, d) hold ∇V · spread: a constant, then its change with each unit."""

    problem: Problem
    centre: Tensor
    spread: Tensor
    left: Tensor
    tables: Tensor

    def table(self, t: Tensor) -> Tensor:
        left = (self.problem.horizon - t.double().cpu()).clamp(0, float(self.left[-1]))
        after = torch.searchsorted(self.left, left).clamp(1, len(self.left) - 1)
        share = (left - self.left[after - 1]) / (self.left[after] - self.left[after - 1])
        return self.tables[after - 1].lerp(self.tables[after], share[:, None, None])

    def gradient(self, t: Tensor, x: Tensor) -> Tensor:
        table = self.table(t[:1] if (t == t[:1]).all() else t)
        unit = (x.cpu() - self.centre) / self.spread
        return ((table[:, 0] + change(table, unit)) / self.spread).to(x)

    def policy(self, t: Tensor, x: Tensor) -> Choice:
        return _greedy(self.problem, t, x, self.gradient(t, x))

    def around(self, problem: Problem) -> "AffineGuess":
        return affine_guess(problem)


@torch.no_grad()
@seeded(0)
def affine_guess(problem: Problem) -> AffineGuess:
    centre, radii = problem.frame()
    spread, dim, longest = radii / DEVIATIONS, len(centre), longest_time(problem)
    half = torch.randn(128 + 2 * dim * (dim <= FULL), dim, dtype=torch.float64)
    x = problem.domain.clip(centre + spread * torch.cat([half, -half]).clamp(-2.9, 2.9))
    unit = (x - centre) / spread
    first = _affine_fit(unit, terminal_gradient(problem, x) * spread)

    def rate(left: float, flat: np.ndarray) -> np.ndarray:
        """∇H, with ∇V's own change along the drift."""
        table = torch.from_numpy(flat).view(first.shape)[None]
        t = x.new_full([len(x)], 0 if problem.stationary else max(problem.horizon - left, 0))
        gradient = (table[:, 0] + change(table, unit)) / spread
        choice = _greedy(problem, t, x, gradient)

        def hamiltonian(x: Tensor) -> Tensor:
            drift, cost = problem.coefficients(t, x, choice)
            return dot(drift, gradient) + cost

        turn = (value_and_gradient(hamiltonian, x)[1] - problem.discount * gradient) * spread
        turn = turn + change(table, problem.coefficients(t, x, choice)[0] / spread)
        return _affine_fit(unit, turn.nan_to_num(0, 0, 0)).flatten().numpy()

    start, end = first.flatten().numpy(), min(problem.horizon, 3 * longest)
    size = np.abs(start).mean() + np.abs(rate(0, start)).mean() * longest / 100 + 1e-100
    march = RK23(rate, 0, start, end, rtol=1e-2, atol=1e-4 * size)
    left, tables = [0.0], [first]
    while march.status == "running" and len(left) <= MOST_STEPS / problem.step_effort**0.5:
        if march.step() is None:
            left.append(march.t)
            tables.append(torch.from_numpy(march.y).view(first.shape))
    left.append(2 * end)  # what has not settled by then stays as it is
    return AffineGuess(
        problem,
        centre,
        spread,
        torch.tensor(left, dtype=torch.float64),
        torch.stack([*tables, tables[-1]]),
    )


def _greedy(problem: Problem, t: Tensor, x: Tensor, gradient: Tensor) -> Choice:
    hamiltonian = Hamiltonian.of(problem, t, x, gradient)
    if problem.actions.bounded:
        return minimise(hamiltonian, len(x))
    return minimise(hamiltonian, len(x), length=FAR_STEP)


def change(table: Tensor, unit: Tensor) -> Tensor:
    """How far the slopes of one table, or of one for each row, move with these units."""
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
