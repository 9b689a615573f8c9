"""Sample paths, with their controls and costs."""

from dataclasses import dataclass
from typing import Any

from mdtorch.errors import InputError
from mdtorch.outputs.paths import draw_paths
from mdtorch.problem import Problem, Task
from mdtorch.runs.config import RunConfig
from mdtorch.runs.experiments.base import Experiment, Subject
from mdtorch.runs.report import Report
from mdtorch.support import checks
from mdtorch.support.settings import require_counts


@dataclass(frozen=True)
class Trajectories(Experiment):
    start: Any = (3.5, 0.0)
    steps: int = 100

    def check(self, problem: Task, config: RunConfig) -> None:
        require_counts(self, steps=(1, 10**5))
        if not isinstance(problem, Problem) or problem.domain.dim < 2:
            raise InputError("experiment: sample paths are drawn for a Problem in 2D or above")
        checks.array("experiment.start", self.start, problem.domain.dim)

    def run(self, subject: Subject, report: Report) -> None:
        policies = {subject.solution.kind: subject.solution}
        report.figures["paths"] = draw_paths(policies, self.start, self.steps, subject.config.seed)
