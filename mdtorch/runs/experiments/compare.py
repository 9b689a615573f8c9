"""One solver against another."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm

from mdtorch import evaluation
from mdtorch.errors import InputError
from mdtorch.evaluation.estimate import estimate_value_error
from mdtorch.outputs import maps
from mdtorch.outputs.figures import draw_policy
from mdtorch.outputs.maps import Plane
from mdtorch.outputs.view import View, sample_paths
from mdtorch.problem import Problem, Task
from mdtorch.runs.config import RunConfig
from mdtorch.runs.experiments.base import Experiment, Subject
from mdtorch.runs.report import Report
from mdtorch.runs.summary import prefixed, simulated_cost
from mdtorch.solution import Solution
from mdtorch.solvers import registry
from mdtorch.solvers.interface import Solver
from mdtorch.support import ValueFunction
from mdtorch.training import Context


@dataclass(frozen=True)
class Compare(Experiment):
    other: Any = None

    def check(self, problem: Task, config: RunConfig) -> None:
        self._solver(problem)

    def run(self, subject: Subject, report: Report) -> None:
        began = time.perf_counter()
        second = self._solver(subject.solution.problem).solve(Context(subject.config.seed))
        seconds = [report.metrics["solve_seconds"], time.perf_counter() - began]
        names = [subject.solution.kind, second.kind]
        side_by_side([subject.solution, second], names, seconds, subject.exact, report)

    def _solver(self, problem: Task) -> Solver[Any]:
        if not isinstance(self.other, dict):
            raise InputError(f"experiment.other: expected a solver's settings; got {self.other!r}")
        settings = dict(self.other)
        return registry.prepare(problem, settings.pop("name", None), settings, Context())


def side_by_side(
    pair: list[Solution],
    names: list[str],
    seconds: list[float | None],
    exact: ValueFunction | None,
    report: Report,
) -> None:
    report.metrics |= prefixed("distance", evaluation.compare(pair[0], pair[1]))
    rows: list[dict[str, Any]] = []
    for solution, name, spent in zip(pair, names, seconds, strict=True):
        rows.append({"solution": name, "seconds": spent})
        if isinstance(solution.problem, Problem):
            rows[-1] |= simulated_cost(solution)
            rows[-1]["estimated_error"] = estimate_value_error(solution)
        if exact is not None:
            errors = evaluation.errors(solution, exact)
            rows[-1] |= {f"{key}_error": errors[key] for key in ("value", "action")}
    report.tables["comparison"] = rows

    plane = Plane.of(view := View.of(sample_paths(pair[0])), None, 160)
    values = [plane.read(solution.value) for solution in pair]
    figure, axes = maps.panels(2, 3)
    for column, (solution, name) in enumerate(zip(pair, names, strict=True)):
        scale = maps.colour_scale(np.ma.stack(values))
        maps.draw_map(axes[column], plane, values[column], f"Value: {name}", norm=scale)
        draw_policy([axes[3 + column]], solution, view, None, f"Policy: {name}")
    maps.share_scales(axes[3:5])
    colours: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm()}
    maps.draw_map(axes[2], plane, values[0] - values[1], "Difference of values", **colours)
    report.figures["comparison"] = figure
    if not view.task.action_names:
        return
    apart = np.ma.sqrt(((plane.read(pair[0].action) - plane.read(pair[1].action)) ** 2).sum(0))
    maps.draw_map(axes[5], plane, apart, "Distance between actions", cmap="magma", norm=None)
