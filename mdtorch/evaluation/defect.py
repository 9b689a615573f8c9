"""The defect e = V^u − V of a value function, which is its residual summed along u's paths."""

from collections.abc import Iterator

import torch
from torch import Tensor

from mdtorch.control.paths import Policy, Step, time_grid, walk
from mdtorch.evaluation.points import model_of
from mdtorch.solution import Solution
from mdtorch.support.randomness import uniform

PAIR_STEPS = 24  # more pairs are worth more than finer ones


def defect(
    solution: Solution, policy: Policy, t: Tensor, x: Tensor, steps: int, copies: int = 1
) -> Tensor:
    """One path's sample of e from each point. Stacked `copies` of a batch share their noise."""
    total = x.new_zeros(len(x))
    for step, time_spent in visits(solution, policy, t, x, steps, copies):
        part = residual(solution, step) * time_spent + shortfall(solution, step)
        total.index_add_(0, step.rows, part)
    return total


def defect_slopes(
    solution: Solution,
    policy: Policy,
    t: Tensor,
    x: Tensor,
    along: Tensor,
    reach: Tensor,
    repeats: int,
) -> Tensor:
    """Samples (repeats, k, n) of ∇e · `along` (k, n, d), from pairs of paths with one noise.

    The pairs start `reach` to either side. Lengths are in units of the domain's radii.
    """
    domain = solution.problem.domain
    scale = reach / (along.double().norm(dim=-1).to(x) + 1e-30)
    offset = along * scale[..., None] * domain.radii.to(x)
    ends = torch.cat([x + offset, x - offset]).repeat(1, repeats, 1)
    starts = t.repeat(len(ends) * repeats), domain.clip(ends.flatten(0, 1))
    samples = defect(solution, policy, *starts, PAIR_STEPS, copies=len(ends))
    ahead, behind = samples.view(2, len(along), repeats, len(x))
    return (ahead - behind).transpose(0, 1) / (2 * scale)


def visits(
    solution: Solution, policy: Policy, t: Tensor, x: Tensor, steps: int, copies: int = 1
) -> Iterator[tuple[Step, Tensor]]:
    """The steps of a policy's paths, each with its weight in the trapezoid rule for ∫ dt."""
    problem = model_of(solution)
    # Each path has its own times, so that the rule's errors average out between paths.
    offsets = uniform(len(x) // copies).repeat(copies) - 0.5
    grid, last_dt = time_grid(problem, t, steps, offsets=offsets), x.new_zeros(len(x))
    times, alive = grid.mean(1).tolist(), []
    for step in walk(problem, policy, x, grid, copies):
        alive.append(float(step.weight.sum()))
        stretch = _stretch(times, alive) if problem.stationary else 1.0
        # The closing step has no policy, and so nothing to add up.
        yield step, step.weight * (step.dt + last_dt[step.rows]) * (step.dt > 0) * (stretch / 2)
        last_dt[step.rows] = step.dt


def _stretch(times: list[float], alive: list[float]) -> float:
    """Paths that outlast the walk would repeat its last steps, as they die out at a steady rate."""
    now, settled, late = len(alive) - 1, len(times) // 2, 3 * len(times) // 4
    if now < late:
        return 1.0
    window = (times[-1] + times[-2] - times[late] - times[late - 1]) / 2
    survival = (alive[now] / alive[settled]) ** (window / (times[now] - times[settled]))
    return 1 / max(1 - survival, 1e-3)


def residual(solution: Solution, step: Step) -> Tensor:
    """The Bellman residual LV − ρV + f under the step's action."""
    rate = solution.generator_at(step.t, step.x, step.drift, step.sigma) + step.cost
    discount = solution.problem.discount
    return rate - discount * solution.value_at(step.t, step.x) if discount else rate


def shortfall(solution: Solution, step: Step) -> Tensor:
    """What the paths that stop in this step are charged beyond V, times their weight."""
    problem, extra, ending = model_of(solution), torch.zeros_like(step.t), step.stopping > 1e-6
    if ending.any():
        when, where = step.stop_time[ending].double(), step.stop_state[ending].double()
        if not step.closing:  # V is steep there, so float32 is not near enough to the boundary
            where = problem.domain.nearest_boundary(where)
        due = problem.terminal_cost(where) if step.closing else problem.exit_cost(when, where)
        extra[ending] = step.stopping[ending] * (due - solution.value_at(when, where)).to(extra)
    return extra
