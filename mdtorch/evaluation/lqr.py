"""The paper's baseline: the regulator that ignores both the boundary and the action limits."""

from typing import Any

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


class LQRPolicy(Solution):
    """V = xᵀP(t)x + c(t) from the Riccati equation, and its action cut to the action set."""

    kind = "lqr"

    def __init__(self, problem: Problem, times: Tensor, p: Tensor, c: Tensor, gain: Tensor) -> None:
        super().__init__(problem)
        self.times, self.p, self.c, self.gain = times, p, c, gain

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return dot(x, (self._at(self.p, t) @ x[..., None])[..., 0]) + self._at(self.c, t)

    def choice_at(self, t: Tensor, x: Tensor) -> Choice:
        actions = self.problem.actions
        wanted = -(self._at(self.gain, t) @ x[..., None])[..., 0]
        if isinstance(actions, Finite):
            dual = -1e6 * (torch.cdist(wanted, actions.points.to(x)) / actions.points.abs().max())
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
    """For b = Ax + Ba, f = xᵀQx + aᵀRa, g = xᵀGx and constant σ, read off the problem itself."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem; got {type(problem).__name__}")
    problem.require_terms(("horizon", "average"), "the LQR baseline")
    t, x, a = problem.examples()
    dim, both = problem.domain.dim, torch.cat([x, a], 1)
    linear = torch.linalg.lstsq(both, problem.drift(t, x, a)).solution.T
    cost = with_hessian(lambda y: problem.running_cost(t, y[:, :dim], y[:, dim:]), both)[2][0] / 2
    final = with_hessian(problem.terminal_cost, x)[2][0] / 2
    state_cost, action_cost, sigma = cost[:dim, :dim], cost[dim:, dim:], problem.diffusion(t, x)
    fits = [
        (both @ linear.T, problem.drift(t, x, a)),
        (dot(x @ state_cost, x) + dot(a @ action_cost, a), problem.running_cost(t, x, a)),
        (dot(x @ final, x), problem.terminal_cost(x)),
        (sigma[:1].expand_as(sigma), sigma),
    ]
    quadratic = all((fit - true).norm() <= 1e-4 * true.norm() for fit, true in fits)
    plain = problem.domain.kinds <= {"exit"} and not (problem.stationary or problem.controls_noise)
    if not (quadratic and plain) or torch.linalg.eigvalsh(action_cost)[0] <= 0:
        raise InputError(
            "the LQR baseline needs a finite horizon, b = Ax + Ba, f = xᵀQx + aᵀRa with R > 0, "
            "g = xᵀGx, a constant diffusion, and no boundary but exits"
        )
    feedback = torch.linalg.solve(action_cost, linear[:, dim:].T)
    flow, pull = linear[:, :dim].numpy(), (linear[:, dim:] @ feedback).numpy()
    covariance = (sigma[0] @ sigma[0].T).numpy()

    def riccati(_: float, packed: np.ndarray) -> np.ndarray:
        p = packed[:-1].reshape(dim, dim)
        change = state_cost.numpy() + flow.T @ p + p @ flow - p @ pull @ p
        return np.append(change, np.trace(covariance @ p)) - problem.discount * packed

    left = problem.horizon * np.linspace(0, 1, 1001) ** 3
    last = np.append(final.numpy(), 0)
    path = solve_ivp(riccati, (0, left[-1]), last, t_eval=left, rtol=1e-9, atol=1e-12)
    table = torch.from_numpy(path.y.T).flip(0)
    p = table[:, :-1].reshape(-1, dim, dim)
    times = problem.horizon - torch.from_numpy(left).flip(0)
    return LQRPolicy(snapshot(problem), times, p, table[:, -1], feedback @ p).pinned()
