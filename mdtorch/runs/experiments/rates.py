"""The paper's two rates, for a fixed mirror step on networks and on a grid."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure

from mdtorch import api
from mdtorch.errors import InputError
from mdtorch.evaluation.accuracy import relative_regret
from mdtorch.evaluation.points import model_of
from mdtorch.outputs import maps
from mdtorch.problem import Problem, Task
from mdtorch.runs.config import RunConfig
from mdtorch.runs.experiments.base import Experiment, Subject, watch
from mdtorch.runs.report import Report
from mdtorch.solution import Solution
from mdtorch.solvers import registry
from mdtorch.support import checks, require_counts, seeded
from mdtorch.training import Context


@dataclass(frozen=True)
class Rates(Experiment):
    """The run's own solution stands in for the optimum, and is solved again for another τ."""

    eta: float = 0.05
    iterations: int = 256
    tau: float = 0.5
    points: int = 129
    steps: int | None = 40
    paths: int = 512

    def check(self, problem: Task, config: RunConfig) -> None:
        require_counts(self, iterations=(2, 10**6), paths=(16, 10**7))
        checks.number("experiment.tau", self.tau, above=0)
        settings = config.solver
        has_an_update = settings.get("eta") or settings.get("update")
        if settings["name"] != "galerkin" or problem.average or has_an_update:
            raise InputError(
                "experiment: the rates need solver=galerkin with no eta or update of its own, "
                "and no average. Set the step with experiment.eta"
            )
        registry.prepare(problem, "fdm", self._on_the_grid(), Context())

    def run(self, subject: Subject, report: Report) -> None:
        settings, seed, rows = subject.config.solver_settings, subject.config.seed, []
        for tau in (0.0, self.tau):
            problem, best = copy.copy(model_of(subject.solution).as_given()), subject.solution
            if tau != problem.tau:
                problem.tau = tau
                best = api.solve(problem, seed=seed, check=False, progress=False, **settings)
            on_networks = {"policy": "actor", "eta": self.eta, "iterations": self.iterations}
            runs = {
                "networks": ("galerkin", settings | on_networks, partial(self._regret, best)),
                "grid": ("fdm", self._on_the_grid(), partial(_excess, self._fixed_point(problem))),
            }
            for name, (solver, chosen, gap) in runs.items():
                for k, found in watch(problem, solver, chosen, gap, seed, each_octave=2):
                    rows.append({"tau": tau, "on": name, "mirror_time": self.eta * k, "gap": found})
        report.tables["rates"], report.figures["rates"] = rows, _draw(rows, self.tau)

    def _on_the_grid(self) -> dict[str, Any]:
        steps = {"update": "mirror_descent", "eta": self.eta, "iterations": self.iterations}
        return {"points": self.points, "steps": self.steps, **steps}

    def _fixed_point(self, problem: Problem) -> Solution:
        greedy = self._on_the_grid()
        greedy.update(update="policy_iteration", eta=None, iterations=20)
        return api.solve(problem, "fdm", check=False, progress=False, **greedy)

    @torch.no_grad()
    @seeded(0)
    def _regret(self, best: Solution, solution: Solution) -> float:
        """From the policy's own paths, so that a critic that lags does not count."""
        return relative_regret(solution, best._value_at, self.paths)


@seeded(0)
def _excess(best: Solution, solution: Solution) -> float:
    """A grid's value is exactly that of its policy."""
    x = model_of(best).sample_start(20_000)
    found, least = (one._value_at(0 * x[:, 0], x) for one in (solution, best))
    return float((found - least).abs().mean() / least.abs().mean())


def _draw(rows: list[dict[str, Any]], tau: float) -> Figure:
    figure, panels = maps.panels(1, 2)
    for axes, chosen in zip(panels, (0.0, tau), strict=True):
        for name in ("networks", "grid"):
            run = [row for row in rows if (row["tau"], row["on"]) == (chosen, name)]
            time, gap = torch.tensor([[row["mirror_time"], row["gap"]] for row in run]).T
            axes.plot(time, gap, "o-", label=name)
        middle = len(time) // 2
        rate = (-chosen * time).exp() if chosen else 1 / time
        label = "exp(−τS)" if chosen else "1/S"
        axes.plot(time, rate * gap[middle] / rate[middle], ":", color="grey", label=label)
        axes.set(xscale="linear" if chosen else "log", yscale="log", title=f"τ = {chosen:g}")
        axes.set(xlabel="mirror time S", ylabel="gap, relative to the value")
        axes.legend()
    return figure
