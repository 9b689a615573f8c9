from dataclasses import dataclass

from mdtorch.problem import Task
from mdtorch.runs.config import RunConfig
from mdtorch.runs.report import Report
from mdtorch.solution import Solution
from mdtorch.support import ValueFunction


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
