"""The mean of a function of (t, x, a) under the law of a solution's paths."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter

import torch
from torch import Tensor

from mdtorch.grid.forward import Resolution
from mdtorch.outputs.distribution import Solve, laws_at
from mdtorch.outputs.long_run import is_running, path_count
from mdtorch.outputs.paths import Move, moves, starting_states
from mdtorch.problem import Problem
from mdtorch.simulation import accurate_steps
from mdtorch.solution import Solution
from mdtorch.support import seeded

Function = Callable[[Tensor, Tensor, Tensor], Tensor]
GROUPS = 16  # Of independent paths, whose means give the standard error.
BIAS = 0.04  # Of the longer steps, as in `accurate_steps`. Extrapolation cancels nearly all of it.
GRID_STEPS = 0.6  # The share of its usual steps that a law needs, if only its means count.
SPREADING = 8  # The states over which a node's mass is spread, as in `Resolution`.
POOL = 2**23  # The numbers that are drawn to find the mean of the start.
PATHS_FOR_A_SLOPE = 8  # The least for each coordinate, in the regression on the start.


@torch.no_grad()
@seeded(0)
def averages(
    solution: Solution, function: Function, times: Sequence[float], effort: float, solve: Solve
) -> Tensor:
    """Independent estimates (groups, times, m) of the mean at some rising times, or at infinity.

    A grid gives one estimate, with no noise. Paths use the same random numbers for every solution,
    so their means change smoothly with the model. `solve` finds a policy over a wider region.
    """
    if (on_grids := _on_grids(solution, function, times, min(effort, 1.0))) is not None:
        return on_grids[None]
    if times[-1] == math.inf:
        return _in_the_long_run(solution, function, effort, solve)[:, None]
    return _along_paths(solution, function, torch.tensor(times, dtype=torch.float64), effort)


def _on_grids(
    solution: Solution, function: Function, times: Sequence[float], effort: float
) -> Tensor | None:
    """By the forward equation on two grids, extrapolated to no spacing; if a grid holds the law."""
    start = partial(starting_states, solution)
    means: list[Tensor] = []
    # The long run has a grid of its own, whose error would be hidden if every effort shared it.
    least = round(1 / effort) if times[-1] == math.inf else 1
    spreading = SPREADING if len(times) == 1 else 1  # Over many times, staircases even out.
    for coarsening in (least, 2 * least):
        resolution = Resolution(GRID_STEPS * effort**2, coarsening, spreading)
        laws = solution.forward_equation(times, start, resolution)
        if laws is None:
            return means[0] if means else None
        at_times = zip(times, laws, strict=True)
        means.append(torch.stack([_weighted(solution, function, t, *law) for t, law in at_times]))
    fine, coarse = means
    order = 1 if solution.equation.traits.degenerate_axis else 2  # The scheme is upwind there.
    return fine + (fine - coarse) / (2**order - 1)


def _values(solution: Solution, function: Function, time: float, x: Tensor) -> Tensor:
    """The function at some states of a law. The action is 0 where a path has ended."""
    t = x.new_full([len(x)], 0.0 if time == math.inf else time)
    a = solution.actions_at(t.to(solution.precision), x.to(solution.precision))[0]
    return function(t, x, a.to(x).where(is_running(solution, x)[:, None], 0))


def _weighted(
    solution: Solution, function: Function, time: float, x: Tensor, weights: Tensor
) -> Tensor:
    is_reached = weights != 0  # The function need not be defined elsewhere.
    shares = weights[is_reached] / weights.sum()
    return shares @ _values(solution, function, time, x[is_reached])


def _in_the_long_run(solution: Solution, function: Function, effort: float, solve: Solve) -> Tensor:
    solutions = [solution]  # The last has a policy that holds wherever the law is.

    def solve_and_keep(wider: Problem) -> Solution:
        solutions.append(solve(wider))
        return solutions[-1]

    (law,) = laws_at(solution, [math.inf], solve_and_keep, effort)
    solution, x, weights = solutions[-1], torch.from_numpy(law.x), torch.from_numpy(law.weights)
    if (weights != weights[0]).any():
        return _weighted(solution, function, math.inf, x, weights)[None]
    return _grouping(len(x)) @ _values(solution, function, math.inf, x)


def _along_paths(solution: Solution, function: Function, wanted: Tensor, effort: float) -> Tensor:
    """By antithetic paths, at two lengths of step that are extrapolated to none."""
    dim = solution.problem.domain.dim
    count = max(path_count(dim, effort), PATHS_FOR_A_SLOPE * dim)
    count = 2 * GROUPS * math.ceil(count / (2 * GROUPS))
    x = starting_states(solution, count)
    estimators = _with_control_variates(_grouping(count), x.double(), _mean_start(solution))
    times = _long_steps(solution, x, wanted, min(effort, 1.0))
    numbers = (times - wanted[:, None]).abs().argmin(1)
    halved = torch.cat([times, (times[1:] + times[:-1]) / 2]).sort().values

    @seeded(1)
    def means(stride: int) -> Tensor:
        clouds = _clouds(solution, x, halved, stride, (2 // stride * numbers).tolist())
        at_times = zip(wanted, clouds, strict=True)
        return torch.stack([estimators @ function(t.repeat(count), *at) for t, at in at_times], 1)

    return 2 * means(stride=1) - means(stride=2)


def _long_steps(solution: Solution, x: Tensor, wanted: Tensor, effort: float) -> Tensor:
    """Times from 0 through the wanted ones and every date."""
    horizon = float(wanted[-1])
    with seeded(0):
        steps = accurate_steps(solution.equation, solution.choice_at, x, (0, horizon), BIAS)
    # Other steps would bring other random numbers, so their count should seldom change.
    longest = horizon / 2 ** math.floor(math.log2(effort * steps))
    ends = torch.cat([wanted.new_zeros(1), wanted]).unique()
    parts = [
        torch.linspace(first, last, math.ceil((last - first) / longest) + 1, dtype=ends.dtype)[1:]
        for first, last in zip(ends[:-1], ends[1:], strict=True)
    ]
    return solution.problem.calendar.merged_into(torch.cat([ends[:1], *parts]))


def _clouds(
    solution: Solution, starts: Tensor, times: Tensor, stride: int, numbers: list[int]
) -> Iterator[tuple[Tensor, Tensor]]:
    """The states and the actions of all paths after so many steps, for each of the `numbers`.

    A path that has ended keeps its last state, and its action is 0.
    """
    own = solution.problem.controls.dims[0]
    x = starts.double().clone()
    a = x.new_zeros(len(x), own)
    waiting = list(numbers)
    steps = moves(solution, starts, times, copies=2, antithetic=True, stride=stride)
    for index, at_one_time in groupby(steps, key=itemgetter(0)):
        # On a date a step of no length comes first, and may end some paths.
        *earlier, last = (move for _, move in at_one_time)
        for move in [*earlier, last]:
            x[move.rows], a[move.rows] = move.x.double(), move.action[:, :own].double()
            _end(x, a, move, move.ends if move is not last else move.at_once & move.ends)
        while waiting and waiting[0] <= index:
            waiting.pop(0)
            yield x.clone(), a.clone()
        _end(x, a, last, last.ends)
    yield from [(x, a)] * len(waiting)


def _end(x: Tensor, a: Tensor, move: Move, ends: Tensor) -> None:
    x[move.rows[ends]], a[move.rows[ends]] = move.after[ends].double(), 0.0


def _grouping(count: int) -> Tensor:
    """The matrix (groups, count) that takes each group's mean.

    Rows that are a multiple of `GROUPS` apart share a group, as dependent ones have to.
    """
    members = (torch.arange(count) % GROUPS == torch.arange(GROUPS)[:, None]).double()
    return members / members.sum(1, keepdim=True)


def _mean_start(solution: Solution) -> Tensor:
    problem = solution.equation.problem
    return problem.sample_start(POOL // max(problem.domain.dim, 8)).double().mean(0)


def _with_control_variates(grouping: Tensor, starts: Tensor, mean: Tensor) -> Tensor:
    """The same estimators, less what a regression puts down to the luck of the starts."""
    radii = starts.abs().amax(0) + 1e-300
    slopes = torch.linalg.pinv((starts - starts.mean(0)) / radii, atol=1e-4)
    return grouping - (grouping @ starts - mean) / radii @ slopes
