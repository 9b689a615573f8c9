"""One run, from a checked configuration to a finished directory."""

import os
import time
import uuid
from pathlib import Path
from typing import Any

import torch

from mdtorch import api
from mdtorch.errors import DivergedError
from mdtorch.evaluation.verdict import ACCURACY
from mdtorch.outputs import figures
from mdtorch.problems import factories
from mdtorch.runs import experiments, summary
from mdtorch.runs.config import RunConfig
from mdtorch.runs.directory import RunDirectory
from mdtorch.runs.progress import RunMonitor
from mdtorch.runs.report import Report
from mdtorch.runs.tracking import Tracker
from mdtorch.solution import Solution, storage
from mdtorch.solvers import parts, registry
from mdtorch.solving import solve_until_ok
from mdtorch.support import parallel
from mdtorch.support.terminal import status, watched_stream
from mdtorch.training import Context, Monitor

WORKER_RUN = "MDTORCH_WORKER_RUN"  # tells the processes that Lightning starts which run to join


class Job:
    """Building one checks all of the input, before any file is written."""

    def __init__(self, config: RunConfig, directory: RunDirectory, *, trusted: bool) -> None:
        self.config, self.directory = config, directory
        if not trusted:
            parts.require_trusted({"solver": config.solver, "experiment": config.experiment})
        reference = summary.find_reference(config.problem.get("reference"), trusted=trusted)
        self.problem = factories.build(config.factory, trusted=trusted)
        # A run that resumes has its own state, even if the one that it started from has gone.
        initial, given = None, str(config.initial)
        if config.initial is not None and (Path(given).exists() or not directory.checkpoints()):
            initial = api.load(given, trust=trusted)
        request = config.solver_name, config.solver_settings
        with status("preparing", watched_stream() if config.trainer.progress_bar else None):
            self.solver = registry.prepare(self.problem, *request, self.context(initial=initial))
        self.experiment = experiments.choose(config.experiment)
        self.experiment.check(self.problem, config)
        self.exact = summary.reference_value(reference, self.problem) if config.evaluate else None
        if config.trainer.threads:
            torch.set_num_threads(config.trainer.threads)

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

    def solve(self, monitor: Monitor, checkpoint: dict[str, Any] | None) -> Solution:
        context = self.context(
            monitor=monitor, checkpoint=checkpoint, accuracy=self.config.accuracy
        )
        if not self.config.evaluate:
            return self.solver.solve(context)
        return solve_until_ok(self.solver, context)

    def _report(self, monitor: RunMonitor) -> Report:
        directory = self.directory
        checkpoint = directory.latest_checkpoint()
        if checkpoint:
            storage.require_same(self.problem, checkpoint["fingerprint"])
            monitor.began -= checkpoint["seconds"]
        os.environ[WORKER_RUN] = str(directory.path.resolve())
        try:
            with monitor.watching():
                solution = self.solve(monitor, checkpoint)
        except DivergedError as error:
            directory.write_metrics("diverged", {"reason": str(error)})
            kept = [f". The last sound state is {file}" for file in directory.checkpoints()[-1:]]
            raise DivergedError("".join([str(error), *kept])) from error
        finally:
            del os.environ[WORKER_RUN]
        seconds = time.monotonic() - monitor.began
        solution.save(directory.path, overwrite=True)
        rows = [{"iteration": k, **row} for k, row in enumerate(solution.history, 1)]
        directory.write_table("history.csv", rows)

        metrics = {"solve_seconds": seconds, **solution.diagnostics}
        report = Report(metrics, figures=figures.overview(solution))
        if self.config.evaluate:
            report.metrics |= summary.summarise(
                solution, self.exact, self.config.accuracy or ACCURACY
            )
        self.experiment.run(experiments.Subject(self.config, solution, self.exact), report)
        return report


def start(config: RunConfig, path: str | Path) -> None:
    job = Job(config, RunDirectory(path), trusted=True)
    if is_a_launched_worker(config):
        job.solve(Monitor(), checkpoint=None)
        return
    # A wandb sweep agent names the run that it expects.
    expected = os.environ.get("WANDB_RUN_ID") if "WANDB_SWEEP_ID" in os.environ else None
    run_id = expected or uuid.uuid4().hex[:12]
    job.directory.create(config, run_id)
    job.run(run_id)


def start_or_resume(config: RunConfig, path: str | Path) -> None:
    directory = RunDirectory(path)
    if directory.config_file.exists() and directory.read_config()[0] == config:
        resume(path, trusted=True)
    else:
        start(config, path)


def resume(path: str | Path, *, trusted: bool) -> None:
    directory = RunDirectory(path)
    config, run_id = directory.read_config()
    if directory.read_metrics().get("status") == "finished":
        print(f"{directory.path} has already finished, and is left as it is")
        return
    job = Job(config, directory, trusted=trusted)
    if is_a_launched_worker(config):
        job.solve(Monitor(), directory.latest_checkpoint())
    else:
        job.run(run_id)


def is_a_launched_worker(config: RunConfig) -> bool:
    """Whether torchrun started this process to train in step with the first, which alone writes."""
    return config.trainer.processes > 1 and not parallel.is_first()


def work(path: str) -> None:
    """Be one of the other processes of a run: train in step with the first, and write nothing."""
    directory = RunDirectory(path)
    job = Job(directory.read_config()[0], directory, trusted=True)  # as the first process did
    parent = os.getppid()
    try:
        job.solve(Monitor(), directory.latest_checkpoint())
    except RuntimeError:
        time.sleep(1)  # a process's connections close just before it is gone
        if os.getppid() == parent:  # otherwise the first has stopped, and has said why
            raise
