"""What an experiment is, and how one measures a solution while it is being solved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from mdtorch import api
from mdtorch.problem import Problem, Task
from mdtorch.runs.config import RunConfig
from mdtorch.runs.report import Report
from mdtorch.solution import Solution
from mdtorch.solvers import registry
from mdtorch.support import ValueFunction
from mdtorch.training import Context, Metrics, Monitor, Snapshot

Result = TypeVar("Result")


@dataclass(frozen=True)
class Subject:
    """The run's own result, which an experiment starts from."""

    config: RunConfig
    solution: Solution
    exact: ValueFunction | None


@dataclass(frozen=True)
class Experiment:
    """The fields of a subclass are its settings. This one adds nothing."""

    def check(self, problem: Task, config: RunConfig) -> None:
        """Refuse, before anything is solved, what the experiment cannot do."""

    def run(self, subject: Subject, report: Report) -> None:
        """Add to the report."""


def watch(
    problem: Problem,
    solver: str,
    settings: dict[str, Any],
    measure: Callable[[Solution], Result],
    seed: int = 0,
    each_octave: int = 1,
) -> list[tuple[int, Result]]:
    """Solve, and measure so many times in each doubling of the iterations, and after the last."""
    stages, found = {round(2 ** (k / each_octave)) for k in range(40 * each_octave)}, []

    class Watcher(Monitor):
        def report(self, step: int, total: int, metrics: Metrics, snapshot: Snapshot) -> None:
            if snapshot and (step in stages or step == total):
                found.append((step, measure(api.from_record(snapshot(), problem, trust=True))))

    context = Context(seed, monitor=Watcher())
    registry.prepare(problem, solver, settings, context).solve(context)
    return found
