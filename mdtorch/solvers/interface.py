"""What every solver is, and the circumstances in which it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import torch

from mdtorch.errors import InputError
from mdtorch.problem import Problem
from mdtorch.problem.task import Task
from mdtorch.solution import Solution
from mdtorch.support import checks
from mdtorch.support.settings import assign

Snapshot = Callable[[], dict[str, Any]]
Settings = TypeVar("Settings")


class Monitor:
    """Listens to a solver. This one ignores everything; the command line's tracks and saves."""

    def report(
        self, step: int, total: int, metrics: dict[str, float], snapshot: Snapshot | None = None
    ) -> None:
        """Called after each step. `snapshot()` returns a checkpoint of that moment."""

    def diverged(self, step: int, last_sound: Snapshot) -> None:
        """Called before a solver raises `DivergedError`, with the state to keep."""


@dataclass(frozen=True)
class Context:
    """A solve's seed, its hardware, who listens and where it resumes."""

    seed: int = 0
    accelerator: str = "cpu"
    devices: int = 1
    monitor: Monitor = field(default_factory=Monitor)
    checkpoint: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        assign(self, seed=checks.integer("seed", self.seed, at_least=0, at_most=2**63))
        assign(self, devices=checks.integer("devices", self.devices, at_most=256))
        checks.option("accelerator", self.accelerator, ("cpu", "cuda"))
        if self.accelerator == "cuda" and (found := torch.cuda.device_count()) < self.devices:
            raise InputError(f"accelerator: {found} CUDA devices are present. Use cpu, or fewer")

    def require_one_process(self, solver: str) -> None:
        if (self.accelerator, self.devices) != ("cpu", 1):
            raise InputError(
                f"devices, accelerator: the {solver} solver runs in one process on the CPU. "
                "Leave them at their defaults"
            )


class Solver(ABC, Generic[Settings]):
    """A plan to solve one task. Making it derives the open settings, and refuses a bad request."""

    settings_type: type[Settings]

    @abstractmethod
    def __init__(self, task: Task, settings: Settings, context: Context) -> None: ...

    @abstractmethod
    def solve(self, context: Context) -> Solution: ...

    @staticmethod
    @abstractmethod
    def restore(task: Task, state: dict[str, Any]) -> Solution:
        """The inverse of `Solution.state`."""


def require_model(task: Task) -> Problem:
    if not isinstance(task, Problem):
        raise InputError(
            f"problem: expected a Problem; got {type(task).__name__}. "
            "Use td or tabular without a model"
        )
    return task
