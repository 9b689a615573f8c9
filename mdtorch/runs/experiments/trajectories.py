"""Sample paths, with their controls and costs."""

from dataclasses import dataclass
from typing import Any

import torch
from matplotlib.figure import Figure

from mdtorch.control.paths import time_grid, walk
from mdtorch.errors import InputError
from mdtorch.evaluation.points import model_of
from mdtorch.outputs import figures
from mdtorch.outputs.slices import Plane
from mdtorch.problem import Problem
from mdtorch.problem.task import Task
from mdtorch.runs.config import RunConfig
from mdtorch.runs.experiments.base import Experiment, Subject
from mdtorch.runs.report import Report
from mdtorch.solution import Solution
from mdtorch.support import checks
from mdtorch.support.randomness import seeded
from mdtorch.support.settings import require_counts

PATHS = 4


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


@torch.no_grad()
def draw_paths(policies: dict[str, Solution], start: Any, steps: int, seed: int) -> Figure:
    """A few paths of each policy, all under the same noise."""
    figure, (states, controls, costs) = figures.panels(1, 3)
    for colour, (name, solution) in enumerate(policies.items()):
        problem, x = (
            model_of(solution).as_given(),
            torch.tensor([start] * PATHS, dtype=torch.float32),
        )
        with seeded(seed):
            walked = list(
                walk(
                    problem,
                    solution.choice_at,
                    x,
                    time_grid(problem, x[:1, 0] * 0, steps, graded=False),
                )
            )
        for path in range(PATHS):
            visits = [(step, row) for step in walked for row in (step.rows == path).nonzero()[:, 0]]
            t = torch.tensor([0.0] + [step.dt[row] for step, row in visits]).cumsum(0)[:-1]
            track = torch.stack([step.x[row] for step, row in visits])
            size = [problem.actions.action(step.choice.primal)[row].norm() for step, row in visits]
            paid = [
                (step.duration * step.cost + step.stopping * step.stop_cost)[row]
                for step, row in visits
            ]
            style: dict[str, Any] = {
                "color": f"C{colour}",
                "linewidth": 1,
                "label": None if path else name,
            }
            states.plot(track[:, 0], track[:, 1], **style)
            controls.plot(t, size, **style)
            costs.plot(t, problem.signed(torch.tensor(paid).cumsum(0)), **style)
    plane = Plane.of(problem, 0.0, 200)
    states.contourf(plane.across, plane.up, plane.inside, [0.5, 1.5], colors=["0.93"], zorder=0)
    states.set(xlabel="x₁", ylabel="x₂", title="State")
    controls.set(xlabel="t", title="Size of the action")
    costs.set(xlabel="t", title=f"{problem.stakes.title()} so far")
    states.legend()
    return figure
