"""The paper's baseline: the regulator that ignores both the boundary and the action limits."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.errors import InputError
from mdtorch.problem import Problem
from mdtorch.solution import Solution
from mdtorch.solution.snapshot import snapshot
from mdtorch.support import dot, with_autograd, with_hessian

SURE = 1e6  # Z falls by so much over the range of finite actions, which picks the nearest.
TOLERANCE = 1e-4  # How nearly a problem has to be linear and quadratic.
TIMES = 1001  # Of the table. They crowd towards T, where P changes fastest.


class Matrices(NamedTuple):
    """b = Ax + Ba, f = xᵀQx + aᵀRa, g = xᵀGx, and a constant σ."""

    a: Tensor
    b: Tensor
    q: Tensor
    r: Tensor
    g: Tensor
    sigma: Tensor


class LQRPolicy(Solution):
    """V = xᵀP(t)x + c(t) from the Riccati equation, and its action cut to the action set."""

    kind = "lqr"

    def __init__(self, problem: Problem, times: Tensor, p: Tensor, c: Tensor, gain: Tensor) -> None:
        super().__init__(problem)
        self.times = times
        self.p = p
        self.c = c
        self.gain = gain

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return dot(x, (self._at(self.p, t) @ x[..., None])[..., 0]) + self._at(self.c, t)

    def choice_at(self, t: Tensor, x: Tensor) -> Choice:
        """The point of the set that is nearest to the regulator's action."""
        actions = self.problem.actions
        wanted = -(self._at(self.gain, t) @ x[..., None])[..., 0]
        if isinstance(actions, Finite):
            dual = -SURE * (torch.cdist(wanted, actions.points.to(x)) / actions.points.abs().max())
            return actions.choose(dual.to(x))
        return actions.lift(actions.project(wanted))

    def state(self) -> dict[str, Any]:
        raise InputError("the LQR baseline is not saved. Call lqr_baseline(problem) again")

    def _at(self, table: Tensor, t: Tensor) -> Tensor:
        index = torch.searchsorted(self.times, t.detach().double().contiguous())
        index = index.clamp(1, len(table) - 1)
        share = (t - self.times[index - 1]) / (self.times[index] - self.times[index - 1])
        share = share.view(-1, *[1] * (table.ndim - 1))
        return torch.lerp(table[index - 1], table[index], share).to(t)


@with_autograd
def lqr_baseline(problem: Problem) -> Solution:
    """The unconstrained regulator of a linear-quadratic problem, with its action cut to the set."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem; got {type(problem).__name__}")
    problem.require_terms(("horizon", "average"), "the LQR baseline")
    matrices = _matrices(problem)
    feedback = torch.linalg.solve(matrices.r, matrices.b.T)
    left = problem.horizon * np.linspace(0, 1, TIMES) ** 3
    table = _riccati(matrices, feedback, problem.discount, left).flip(0)
    p = table[:, :-1].reshape(-1, *matrices.g.shape)
    times = problem.horizon - torch.from_numpy(left).flip(0)
    return LQRPolicy(snapshot(problem), times, p, table[:, -1], feedback @ p).pinned()


def _matrices(problem: Problem) -> Matrices:
    """Those that a problem's own functions show. It refuses one that they do not describe."""
    t, x, a = problem.examples()
    dim = problem.domain.dim
    both = torch.cat([x, a], 1)
    drift = problem.drift(t, x, a)
    sigma = problem.diffusion(t, x)
    linear = torch.linalg.lstsq(both, drift).solution.T
    *_, running = with_hessian(lambda y: problem.running_cost(t, y[:, :dim], y[:, dim:]), both)
    *_, terminal = with_hessian(problem.terminal_cost, x)
    q = running[0, :dim, :dim] / 2
    r = running[0, dim:, dim:] / 2
    g = terminal[0] / 2

    fits = [
        (both @ linear.T, drift),
        (dot(x @ q, x) + dot(a @ r, a), problem.running_cost(t, x, a)),
        (dot(x @ g, x), problem.terminal_cost(x)),
        (sigma[:1].expand_as(sigma), sigma),
    ]
    is_quadratic = all((fit - true).norm() <= TOLERANCE * true.norm() for fit, true in fits)
    is_plain = problem.domain.kinds <= {"exit"} and not (
        problem.stationary or problem.controls_noise
    )
    if not (is_quadratic and is_plain) or torch.linalg.eigvalsh(r)[0] <= 0:
        raise InputError(
            "the LQR baseline needs a finite horizon, b = Ax + Ba, f = xᵀQx + aᵀRa with R > 0, "
            "g = xᵀGx, a constant diffusion, and no boundary but exits"
        )
    return Matrices(linear[:, :dim], linear[:, dim:], q, r, g, sigma[0])


def _riccati(matrices: Matrices, feedback: Tensor, discount: float, left: np.ndarray) -> Tensor:
    """A row of P's entries and then c, at each of the times that are `left`."""
    a = matrices.a.numpy()
    pull = (matrices.b @ feedback).numpy()
    covariance = (matrices.sigma @ matrices.sigma.T).numpy()

    def rate(_: float, row: np.ndarray) -> np.ndarray:
        p = row[:-1].reshape(a.shape)
        change = matrices.q.numpy() + a.T @ p + p @ a - p @ pull @ p
        return np.append(change, np.trace(covariance @ p)) - discount * row

    last = np.append(matrices.g.numpy(), 0)
    path = solve_ivp(rate, (0, left[-1]), last, t_eval=left, rtol=1e-9, atol=1e-12)
    return torch.from_numpy(path.y.T)
