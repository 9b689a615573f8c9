"""The work of one run, from a checked configuration to a finished directory."""

import os
import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Generic, TypeVar

import torch

from mdtorch import api
from mdtorch.equilibria import search
from mdtorch.equilibria.trials import System, Trials
from mdtorch.errors import DivergedError, InputError
from mdtorch.evaluation.verdict import ACCURACY
from mdtorch.outputs import figures
from mdtorch.problem import Task
from mdtorch.runs import experiments, summary
from mdtorch.runs.config import RunConfig
from mdtorch.runs.directory import RunDirectory
from mdtorch.runs.progress import RunMonitor
from mdtorch.runs.report import Report
from mdtorch.runs.tracking import Tracker
from mdtorch.solution import Solution, storage
from mdtorch.solution.equilibrium import Equilibrium, solution_of
from mdtorch.solvers import registry
from mdtorch.solving import solve_until_ok
from mdtorch.support.terminal import status, watched_stream
from mdtorch.training import Context, Monitor

WORKER_RUN = "MDTORCH_WORKER_RUN"  # tells the processes that Lightning starts which run to join
Result = TypeVar("Result", Solution, Equilibrium)


class Job(ABC, Generic[Result]):
    """It tracks a run, saves its checkpoints and its result, and reports on it."""

    problem: Task  # That which a checkpoint has to match.

    def __init__(self, config: RunConfig, directory: RunDirectory) -> None:
        self.config, self.directory = config, directory
        if config.trainer.threads:
            torch.set_num_threads(config.trainer.threads)

    @abstractmethod
    def solve(self, monitor: Monitor, checkpoint: dict[str, Any] | None) -> Result:
        """The result, from the beginning or from a checkpoint."""

    @abstractmethod
    def _add_evidence(self, result: Result, report: Report) -> None:
        """Add the result's figures of merit to the report."""

    def context(self, **extra: Any) -> Context:
        trainer = self.config.trainer
        return Context(
            self.config.seed,
            trainer.accelerator,
            trainer.devices,
            num_nodes=trainer.num_nodes,
            **extra,
        )

    def run(self, run_id: str) -> None:
        directory = self.directory
        tracker, failed = Tracker(self.config, directory.path, run_id), True
        try:
            report = self._report(RunMonitor(directory, tracker, self.config.trainer))
            tracker.publish(report.metrics, report.write(directory), report.tables)
            directory.write_metrics("finished", report.metrics)
            print(f"\n{report}\n\nfiles: {directory.path}")
            failed = False
        finally:
            if location := tracker.finish(failed):
                print(f"wandb: {location}")
        summary.announce(report.metrics)

    def _report(self, monitor: RunMonitor) -> Report:
        directory = self.directory
        checkpoint = directory.latest_checkpoint()
        if checkpoint:
            storage.require_same(self.problem, checkpoint["fingerprint"])
            monitor.began -= checkpoint["seconds"]
        os.environ[WORKER_RUN] = str(directory.path.resolve())
        try:
            with monitor.watching():
                result = self.solve(monitor, checkpoint)
        except DivergedError as error:
            directory.write_metrics("diverged", {"reason": str(error)})
            kept: list[str] = [
                f". The last sound state is {file}" for file in directory.checkpoints()[-1:]
            ]
            raise DivergedError("".join([str(error), *kept])) from error
        finally:
            del os.environ[WORKER_RUN]
        seconds = time.monotonic() - monitor.began
        result.save(directory.path, overwrite=True)
        rows = [{"iteration": k, **row} for k, row in enumerate(result.history, 1)]
        directory.write_table("history.csv", rows)

        report = Report({"solve_seconds": seconds}, figures=figures.overview(result))
        self._add_evidence(result, report)
        return report


class SolveJob(Job[Solution]):
    """One solve, and any experiment that follows it."""

    def __init__(
        self,
        config: RunConfig,
        directory: RunDirectory,
        problem: Task,
        reference: Any,
        *,
        trusted: bool,
    ) -> None:
        super().__init__(config, directory)
        self.problem = problem
        # A run that resumes has its own state, even if the one that it started from has gone.
        initial, given = None, str(config.initial)
        if config.initial is not None and (Path(given).exists() or not directory.checkpoints()):
            initial = solution_of(api.load(given, trust=trusted))
        request = config.solver_name, config.solver_settings
        with status("preparing", watched_stream() if config.trainer.progress_bar else None):
            self.solver = registry.prepare(problem, *request, self.context(initial=initial))
        self.experiment = experiments.choose(config.experiment)
        self.experiment.check(problem, config)
        self.exact = summary.reference_value(reference, problem) if config.evaluate else None

    def solve(self, monitor: Monitor, checkpoint: dict[str, Any] | None) -> Solution:
        context = self.context(
            monitor=monitor, checkpoint=checkpoint, accuracy=self.config.accuracy
        )
        if not self.config.evaluate:
            return self.solver.solve(context)
        return solve_until_ok(self.solver, context)

    def _add_evidence(self, result: Solution, report: Report) -> None:
        report.metrics |= result.diagnostics
        if self.config.evaluate:
            accuracy = self.config.accuracy or ACCURACY
            report.metrics |= summary.summarise(result, self.exact, accuracy)
        self.experiment.run(experiments.Subject(self.config, result, self.exact), report)


class EquilibriumJob(Job[Equilibrium]):
    """The search for an equilibrium. Each of its trials is a step, with a checkpoint."""

    def __init__(self, config: RunConfig, directory: RunDirectory, system: System) -> None:
        super().__init__(config, directory)
        unsuited = {
            "initial": config.initial is not None,
            "experiment": config.experiment,
            "evaluate": not config.evaluate,
            "problem.reference": config.problem.get("reference"),
            "trainer.devices and num_nodes": config.trainer.processes > 1,
        }
        if given := [name for name, is_given in unsuited.items() if is_given]:
            raise InputError(f"{given[0]}: an equilibrium takes no such setting. Drop it")
        self.system = system
        self.problem = self._trials(self.context()).problem_at_the_guess

    def solve(self, monitor: Monitor, checkpoint: dict[str, Any] | None) -> Equilibrium:
        accuracy = self.config.accuracy
        context = self.context(monitor=monitor, checkpoint=checkpoint, accuracy=accuracy)
        found = search.find(self._trials(context), accuracy or ACCURACY)
        found.solution.problem.factory = self.config.factory
        return found

    def _trials(self, context: Context) -> Trials:
        return Trials(self.system, self.config.solver_name, self.config.solver_settings, context)

    def _add_evidence(self, result: Equilibrium, report: Report) -> None:
        accuracy = self.config.accuracy or ACCURACY
        report.metrics |= summary.summarise(result.solution, None, accuracy)
        report.metrics |= summary.of_an_equilibrium(result)
        report.tables["unknowns"] = summary.table_of_unknowns(result)
