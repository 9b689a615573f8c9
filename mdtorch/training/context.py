"""The circumstances in which a solver runs."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch

from mdtorch.errors import InputError
from mdtorch.solution import Solution
from mdtorch.support import assign, checks, parallel

Metrics = dict[str, float]
Snapshot = Callable[[], dict[str, Any]] | None
MOST_DEVICES = 256


class Monitor:
    """Listens to a solver. This one ignores everything; the command line's tracks and saves."""

    def report(self, step: int, total: int, metrics: Metrics, snapshot: Snapshot) -> None:
        """Called after each step. `snapshot()` returns a checkpoint of that moment."""

    def diverged(self, step: int, last_sound: Snapshot) -> None:
        """Called before a solver raises `DivergedError`, with the state to keep."""

    def aside(self) -> AbstractContextManager[None]:
        """A context for the work between two attempts, which is not the solver's."""
        return nullcontext()


@dataclass(frozen=True)
class Context:
    """A solve's seed, its hardware, who listens, and where it resumes or starts from."""

    seed: int = 0
    accelerator: str = "cpu"
    devices: int = 1
    monitor: Monitor = field(default_factory=Monitor)
    checkpoint: dict[str, Any] | None = None
    initial: Solution | None = None
    accuracy: float | None = None  # If its user gave one, no more than that is wanted.
    num_nodes: int = 1  # the machines, each of which has so many `devices`
    checked: bool = False  # whether each attempt gets a verdict, and may be followed by another

    def __post_init__(self) -> None:
        assign(self, seed=checks.integer("seed", self.seed, at_least=0, at_most=2**63))
        assign(self, devices=checks.integer("devices", self.devices, at_most=MOST_DEVICES))
        assign(self, num_nodes=checks.integer("num_nodes", self.num_nodes, at_most=MOST_DEVICES))
        if self.num_nodes > 1 and (started := parallel.launched()) != self.processes:
            raise InputError(
                f"num_nodes: {self.num_nodes} machines with devices={self.devices} make "
                f"{self.processes} processes; found {started}. Start the program on each with "
                f"torchrun --nnodes {self.num_nodes} --nproc-per-node {self.devices}"
            )
        checks.option("accelerator", self.accelerator, ("cpu", "cuda"))
        if self.accelerator == "cuda" and (found := torch.cuda.device_count()) < self.devices:
            raise InputError(f"accelerator: {found} CUDA devices are present. Use cpu, or fewer")

    @property
    def processes(self) -> int:
        return self.devices * self.num_nodes

    def require_one_process(self, solver: str) -> None:
        if (self.accelerator, self.processes) != ("cpu", 1):
            raise InputError(
                f"devices, num_nodes, accelerator: the {solver} solver runs in one process on the "
                "CPU. Leave them at their defaults"
            )
