"""The settings of the tabular learner."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from mdtorch import checks, resources
from mdtorch.actions import Finite
from mdtorch.context import Context, assign, require_counts
from mdtorch.errors import InputError
from mdtorch.simulator import simulator_for
from mdtorch.task import Task


@dataclass(frozen=True)
class Settings:
    """Documented in `conf/solver/tabular.yaml`. A pair is a schedule: its first and last value."""

    transitions: int = 2_000_000
    dt: float | None = None
    bins: int | None = None
    rule: str = "scaled"
    collect: int | None = None
    replay: int = 262_144
    batch_size: int = 16_384
    gradient_steps: int = 2
    alpha: Any = (0.5, 0.1)
    eta: Any = (0.1, 0.1)
    polyak: float = 0.5
    gamma: float = 1.0

    def __post_init__(self) -> None:
        counts = ("transitions", "bins", "collect", "replay", "batch_size", "gradient_steps")
        require_counts(self, **dict.fromkeys(counts, (1, 10**12)))
        checks.option("rule", self.rule, ("scaled", "paper"))
        for name, most in (("alpha", 1.0), ("eta", float("inf"))):
            given = getattr(self, name)
            pair = checks.array(name, given if isinstance(given, list | tuple) else [given] * 2, 2)
            assign(
                self, **{name: [checks.number(name, end, above=0, at_most=most) for end in pair]}
            )
        for name in ("polyak", "gamma"):
            checks.number(name, getattr(self, name), above=0, at_most=1)

    def complete(self, task: Task, context: Context) -> "Settings":
        context.require_one_process("tabular")
        if not isinstance(task.actions, Finite):
            raise InputError(
                f"actions: expected Finite; got {type(task.actions).__name__}. Use solver=td"
            )
        steps, dim, size = simulator_for(task, self.dt).steps, task.domain.dim, task.actions.size
        # Enough transitions for each pair of a cell and an action; odd, so a cell is central.
        cells = self.transitions / (steps * max(size, 50))
        bins = self.bins or max(3, min(int(cells ** (1 / dim)), 201) | 1)
        collect = self.collect or max(steps, self.transitions // 400)
        resources.require_memory(
            24 * steps * bins**dim * size + 24 * self.batch_size * size,
            f"a table of {steps} × {bins}^{dim} × {size} entries",
            "Lower bins, or use solver=td",
        )
        return dataclasses.replace(self, bins=bins, collect=collect)
