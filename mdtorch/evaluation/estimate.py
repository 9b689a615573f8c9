"""An estimate of a solution's error that needs no reference.

With r the Bellman residual of V under its own policy u, the error e = V^u − V is E∫r dt along
that policy's paths. By the performance difference lemma V^u − V* is about E∫gap dt, where the
gap is how far u is from minimising the Hamiltonian at ∇V^u = ∇V + ∇e.
"""

import torch
from torch import Tensor

from mdtorch import checks
from mdtorch.calculus import dot
from mdtorch.evaluation.held import estimate_held
from mdtorch.evaluation.points import (
    model_of,
    resolved_mean,
    sample_points,
    sample_starts,
    squared_mean,
)
from mdtorch.hamiltonian import Hamiltonian
from mdtorch.mirror import minimise
from mdtorch.problem import Problem
from mdtorch.randomness import directions, seeded, uniform
from mdtorch.simulation import time_grid, walk
from mdtorch.solution import Solution

STEPS = 40


@torch.no_grad()
def estimate_error(
    solution: Solution, points: int | None = None, seed: int = 0
) -> dict[str, float]:
    """Estimate two errors from `points` starting points each.

    Returns:
        value: the relative L² distance from V to the true cost of its policy.
        regret: the policy's mean cost above the optimum at the start, relative to that of |V|.
    """
    problem = model_of(solution)
    if points is None:
        work = max(problem.domain.dim / 8, problem.actions.size / 200, 1)
        points = max(128, int(1024 / work))
    points = checks.integer("points", points, at_least=16)
    with seeded(seed):
        if solution.hold is not None:
            return estimate_held(solution, points // 2)
        value = _value_error(solution, problem, points)
        return {"value": value, "regret": _regret(solution, problem, points)}


def value_defect(
    solution: Solution, t: Tensor, x: Tensor, copies: int = 1, steps: int = STEPS
) -> Tensor:
    """One path's sample of e = V^u − V from each point."""
    problem, total = model_of(solution), x.new_zeros(len(x))
    # Each path has its own times, so that the quadrature's errors average out between paths.
    offsets = uniform(len(x) // copies).repeat(copies) - 0.5
    grid = time_grid(problem, t, steps, offsets=offsets)
    carried = torch.zeros_like(total)  # by the trapezoid rule, a residual serves two half steps
    for step in walk(problem, solution.choice_at, x, grid, copies):
        residual = solution.generator_at(step.t, step.x, step.drift, step.sigma) + step.cost
        if problem.discount:
            residual = residual - problem.discount * solution.value_at(step.t, step.x)
        # The closing step has no policy, and so no residual.
        defect = residual * step.weight * (step.dt + carried[step.rows]) * (step.dt > 0) / 2
        ending = step.stopping > 1e-6
        if ending.any():
            when, where = step.stop_time[ending].double(), step.stop_state[ending].double()
            if step.dt.any():  # V is steep there, so float32 is not near enough to the boundary
                where = problem.domain.nearest_boundary(where)
            due = problem.exit_cost(when, where) if step.dt.any() else problem.terminal_cost(where)
            defect[ending] += step.stopping[ending] * (due - solution.value_at(when, where)).to(x)
        total.index_add_(0, step.rows, defect)
        carried[step.rows] = step.dt
    # Paths that outlast the walk would go on gathering residual at the same rate.
    return total / (1 - step.unfinished.sum() / len(x)).clamp(min=0.01)


def _value_error(solution: Solution, problem: Problem, n: int, repeats: int = 4) -> float:
    t, x = (part.to(solution.precision) for part in sample_points(problem, n))
    samples = value_defect(solution, t.repeat(repeats), x.repeat(repeats, 1)).view(repeats, n)
    return float((squared_mean(samples) / solution.value_at(t, x).square().mean()).sqrt())


def _regret(solution: Solution, problem: Problem, n: int) -> float:
    starts = sample_starts(problem, n).to(solution.precision)
    zero = starts.new_zeros(n)
    visits = list(walk(problem, solution.choice_at, starts, time_grid(problem, zero, STEPS)))
    time_spent = torch.cat([step.duration for step in visits])
    chosen = torch.multinomial(time_spent, n, replacement=True)
    t = torch.cat([step.t for step in visits])[chosen]
    x = torch.cat([step.x for step in visits])[chosen]

    slope = solution.slope_at(t, x)
    hamiltonian = Hamiltonian.of(problem, t, x, slope)
    gap = hamiltonian(solution.choice_at(t, x)) - hamiltonian(minimise(hamiltonian, n))
    rate = gap.mean().clamp(min=0) + resolved_mean(_unseen_gap(solution, problem, t, x, slope))
    return float(rate * time_spent.sum() / solution.value_at(zero, starts).abs().sum())


def _unseen_gap(
    solution: Solution, problem: Problem, t: Tensor, x: Tensor, slope: Tensor
) -> Tensor:
    """Samples of ½∇eᵀM∇e, the gap that V's own error hides, where M = −∂(best drift)/∂∇V.

    For a random direction ξ that is the mean of ½(∇e·ξ)(∇e·Mξ), and each factor is a difference
    of e between neighbouring points that share their noise.
    """
    n, dim = x.shape
    radii = problem.domain.radii.to(x)
    probe = directions(n, dim).to(x) * dim**0.5
    size = (slope * radii).norm(dim=1, keepdim=True)
    nudge = 0.05 * (size + size.mean()) / dim**0.5 + 1e-20

    def best_drift(sign: int) -> Tensor:
        tilted = Hamiltonian.of(problem, t, x, slope + sign * nudge * probe / radii)
        return problem.coefficients(t, x, minimise(tilted, n))[0]

    response = (best_drift(-1) - best_drift(1)) / (2 * nudge * radii)
    along = torch.cat([probe, response])
    length, half = dot(along, along).sqrt()[:, None], 3e-3
    offset = half * radii * along / (length + 1e-30)
    ends = problem.domain.clip(torch.cat([x.repeat(2, 1) + offset, x.repeat(2, 1) - offset]))
    ahead, behind = value_defect(solution, t.repeat(4), ends, copies=2).chunk(2)
    first, second = ((ahead - behind) / (2 * half) * length[:, 0]).double().chunk(2)
    return first * second / 2
