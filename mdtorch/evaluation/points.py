"""The points on which solutions are judged."""

import torch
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


def resolved_mean(samples: Tensor) -> Tensor:
    """The mean of a positive quantity, but no less than the samples can tell from zero."""
    return torch.maximum(samples.mean(), samples.std() / len(samples) ** 0.5)


def squared_mean(samples: Tensor) -> Tensor:
    """The mean over columns of E[column]². Products of different rows leave out the variance."""
    samples, repeats = samples.double(), len(samples)
    products = samples.sum(0).square() - samples.square().sum(0)
    return resolved_mean(products / (repeats * (repeats - 1)))
