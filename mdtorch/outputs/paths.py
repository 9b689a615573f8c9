"""Sample paths of a solution's policy, with their actions and what they really cost."""

import importlib.util
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.errors import AccuracyWarning, InputError
from mdtorch.problem import Task
from mdtorch.simulation import ProblemSimulator, Simulator, accurate_steps, path_length, walk
from mdtorch.simulation.experience import greedy_behaviour
from mdtorch.solution import Solution, require_solution
from mdtorch.solution.disturbance import Match, match_against
from mdtorch.support import checks, require_memory, seeded, with_autograd

STRAYS = 0.05  # the share of the paths that may be where the policy was not solved
BIAS = 0.015  # of the default steps: the share of each that the change in the drift undoes


@dataclass(frozen=True)
class Paths:
    """n paths at k times, as NumPy arrays. One that has ended keeps its last state and action.

    Attributes:
        t: the times, (k,), among which is every date.
        x: the states, after any intervention or date at that time, (n, k, d).
        action: the actions, (n, k, p).
        accrued: the discounted cost or reward so far, (n, k).
        end_time: when each path stopped or exited, or else the last time, (n,).
        adversary_action: in a game, the adversary's actions, (n, k, q).
    """

    t: np.ndarray
    x: np.ndarray
    action: np.ndarray
    accrued: np.ndarray
    end_time: np.ndarray
    problem: Task = field(repr=False)
    adversary_action: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """The cost or reward that each path realised, discounted to the first time."""
        return self.accrued[:, -1]

    def to_pandas(self) -> Any:
        """A table with a row for each path and time, and a column for each state and action."""
        if not importlib.util.find_spec("pandas"):
            raise InputError("to_pandas: pandas is not installed. Run: pip install pandas")
        import pandas

        task, rows = self.problem, [range(len(self.x)), self.t]
        columns = [self.x, self.action, self.adversary_action, self.accrued[..., None]]
        values = np.concatenate(columns, 2)
        index = pandas.MultiIndex.from_product(rows, names=["path", "t"])
        names = [*task.state_names, *task.action_names, *task.adversary_names, task.stakes]
        return pandas.DataFrame(values.reshape(-1, len(names)), index, names)


class Move(NamedTuple):
    """One step of the paths numbered in `rows`. Those that it `ends` do so at the state `after`."""

    rows: Tensor
    x: Tensor
    action: Tensor
    cost: Tensor
    after: Tensor
    ends: Tensor
    at_once: Tensor  # whether it ends as it begins, by a decision


@with_autograd
@torch.no_grad()
def paths(
    solution: Solution,
    n: int,
    x: Any = None,
    t: float = 0.0,
    until: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    disturbance: Any = None,
) -> Paths:
    """Simulate `n` paths under a solution's policy.

    Args:
        x: one state, or states to take in turn. The default is the problem's start.
        t, until: the first and the last time. The default is the horizon or, without one, six
            times as long as it takes to cross the domain.
        steps: how many equal steps to take, which dates cut further. The default keeps Euler's
            bias near 1%. A learner's paths take its own steps.
        disturbance: in a game, what to play in place of the adversary's best reply: a constant, or
            a function of (t, x, a) with shape (n, q). The adversary then never stops.
    """
    found = simulated_paths(
        require_solution(solution), checks.integer("n", n), x, t, until, steps, seed, disturbance
    )
    if found.problem.has_choices and (share := _share_beyond_reach(solution, found)) > STRAYS:
        warnings.warn(
            f"until: at one time {share:.0%} of these paths are beyond the solution's "
            f"{solution.region}, where its policy may be far off. End them sooner, or solve again "
            "from a start that covers where they go",
            AccuracyWarning,
            stacklevel=4,
        )
    return found


def _share_beyond_reach(solution: Solution, found: Paths) -> float:
    if not (box := solution.artificial_boundary()):
        return 0.0
    x, running = torch.from_numpy(found.x), found.t < found.end_time[:, None]
    beyond = found.problem.domain.beside_artificial(box, x.flatten(0, 1), 1.0).view(x.shape[:2])
    return float((beyond.numpy() & running).mean(0).max())


def simulated_paths(
    solution: Solution,
    n: int,
    x: Any = None,
    t: float = 0.0,
    until: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    disturbance: Any = None,
) -> Paths:
    """The same as `paths`, wherever they go."""
    task = solution.problem
    if steps is not None:
        _require_room(task, n, checks.integer("steps", steps))
    with seeded(checks.integer("seed", seed, at_least=0)):
        times = path_times(solution, starting_states(solution, 64, x), t, until, steps)
        _require_room(task, n, len(times))
        found = moves(solution, starting_states(solution, n, x), times, disturbance)
        return _tabulated(task, n, times, found)


def _require_room(task: Task, n: int, steps: int) -> None:
    size = n * steps * (task.domain.dim + task.actions.dim + 1)
    require_memory(12 * size, f"{n:,} paths of {steps:,} steps", "Lower n or steps")


def starting_states(solution: Solution, n: int, x: Any = None) -> Tensor:
    task = solution.problem
    if not isinstance(task, Simulator):
        return solution.equation.problem.starts_from(x, n).to(solution.precision)
    if x is not None:
        raise InputError("x: a simulator chooses its own starts. Drop it")
    return torch.zeros(n, task.domain.dim)


def path_times(solution: Solution, x: Tensor, t: float, until: Any, steps: Any = None) -> Tensor:
    task, hold = solution.problem, solution.hold
    t = checks.number("t", t, at_least=0, at_most=0 if isinstance(task, Simulator) else math.inf)
    if until is None:
        until = t + path_length(solution.equation) if task.stationary else task.horizon
    until = checks.number("until, the last time", until, above=t, at_most=task.horizon)
    if hold and steps not in (None, round((until - t) / hold)):
        raise InputError(f"steps: this policy holds each action for {hold:g}. Drop it")
    if hold:
        first = math.floor(t / hold + 1e-6)
        return hold * torch.arange(first, max(round(until / hold), first + 1) + 1).double()
    if steps is None:
        steps = accurate_steps(solution.equation, solution.choice_at, x, (t, until), BIAS)
    times = torch.linspace(t, until, checks.integer("steps", steps) + 1, dtype=torch.float64)
    return task.calendar.merged_into(times)


def moves(
    solution: Solution, x: Tensor, times: Tensor, disturbance: Any = None, **manner: Any
) -> Iterator[tuple[int, Move]]:
    """Each step, with the number of the time at which it begins. The `manner` is for `walk`."""
    if solution.hold and disturbance is None:
        return _held(solution, x, times)
    return _walked(match_against(solution, disturbance), x, times, manner)


def _walked(
    match: Match, x: Tensor, times: Tensor, manner: dict[str, Any]
) -> Iterator[tuple[int, Move]]:
    problem = match.equation.problem.as_given()
    equation = replace(match.equation, problem=problem)
    early = times[-1] < problem.horizon
    index = 0
    manner = {"realised": True, "every_jump": True, **manner}
    for step in walk(equation, match.policy, x, times[:, None], **manner):
        choice = match.policy(step.t, step.x) if step.closing else step.choice
        action = problem.actions.action(problem.actions.narrow(choice.primal, x))
        action = problem.controls.action(step.t, step.x, action)
        cost = step.fee if step.closing and early else step.cost
        ends = ((step.end_weight > 0) | step.ends_at_once) & (not step.closing)
        at_once = step.ends_at_once if step.is_on_a_date else step.halts
        yield index, Move(step.rows, step.x, action, cost, step.end_state, ends, at_once)
        index += not step.is_on_a_date


def _held(solution: Solution, starts: Tensor, times: Tensor) -> Iterator[tuple[int, Move]]:
    task, done = solution.problem, 0
    blind = isinstance(task, Simulator)
    simulator = task if blind else ProblemSimulator(solution.equation, solution.hold)
    assert isinstance(simulator, Simulator)
    behaviour, actions = greedy_behaviour(simulator, solution.choice_at), simulator.actions
    while done < len(starts):  # a simulator may play few episodes at a time
        x = simulator.reset(len(starts) - done) if blind else starts.float()
        rows, first, done = torch.arange(len(x)), done, done + len(x)
        for index, time in enumerate(times.tolist()):
            t = torch.full([len(x)], time)
            taken = behaviour(t.clamp(max=simulator.horizon - simulator.dt), x)
            action = actions.points[taken] if isinstance(actions, Finite) else taken
            cost, after, ends = 0 * t, x, t < 0
            if index + 1 < len(times):
                cost, after, over, cut = simulator.step(rows, t, x, taken)
                cost, ends = cost * math.exp(-simulator.discount * (time - times[0])), over | cut
            yield index, Move(first + rows, x, action, cost, after, ends, t < 0)
            if not len(rows := rows[~ends]):
                break
            x = after[~ends]


def _tabulated(task: Task, n: int, times: Tensor, found: Iterator[tuple[int, Move]]) -> Paths:
    sizes, last = (task.domain.dim, sum(task.controls.dims), 1), len(times) - 1
    x, action, costs = (torch.zeros(n, len(times), size, dtype=torch.float64) for size in sizes)
    end_time = times[-1].repeat(n)
    for index, move in found:
        rows, ended = move.rows, move.rows[move.ends]
        x[rows, index], action[rows, index] = move.x.double(), move.action.double()
        costs[rows, min(index + 1, last), 0] += move.cost
        x[ended, index + 1 :] = move.after[move.ends, None].double()
        action[ended, index + 1 :] = action[ended, index, None]
        end_time[ended] = times[(index + ~move.at_once[move.ends]).clamp(max=last)]
    # Rounding to float32 may have left a state a little beyond a side that no path passes.
    x = x if task.domain.absorbs else task.domain.clip(x.flatten(0, 1)).view_as(x)
    accrued = costs[..., 0].cumsum(1) * (-1 if task.maximises else 1)
    own, opposed = action.split(task.controls.dims, 2)
    return Paths(
        t=times.numpy(),
        x=x.numpy(),
        action=own.numpy(),
        accrued=accrued.numpy(),
        end_time=end_time.numpy(),
        problem=task,
        adversary_action=opposed.numpy(),
    )
