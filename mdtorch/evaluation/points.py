"""The points on which solutions are judged."""

from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.problem import Problem
from mdtorch.solution import Solution
from mdtorch.task import Task


def sample_states(task: Task, n: int) -> Tensor:
    """Uniform in up to three dimensions. Above that uniform points would all hug the boundary."""
    return task.domain.sample(n) if task.domain.dim <= 3 else task.domain.sample_all_depths(n)


def sample_starts(problem: Problem, n: int) -> Tensor:
    return sample_states(problem, n) if problem.start is None else problem.sample_start(n)


def sample_points(task: Task, n: int) -> tuple[Tensor, Tensor]:
    """Times and states over the whole problem, or its start if it names one."""
    if isinstance(task, Problem) and task.start is not None:
        return 0 * task.sample_times(n), task.sample_start(n)
    return task.sample_times(n), sample_states(task, n)


def model_of(solution: Solution) -> Problem:
    if not isinstance(solution.problem, Problem):
        raise InputError("this needs a Problem's drift and costs, which a simulator does not have")
    return solution.problem


def relative(error: Tensor, truth: Tensor) -> float:
    """The relative L² error."""
    return float(error.norm() / truth.norm().clamp(min=1e-30))
