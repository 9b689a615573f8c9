"""How a run starts, resumes, or joins the process that started it."""

import os
import time
import uuid
from collections.abc import Mapping
from pathlib import Path

from mdtorch.equilibria.trials import System
from mdtorch.problems import factories
from mdtorch.runs import summary
from mdtorch.runs.config import RunConfig
from mdtorch.runs.directory import RunDirectory
from mdtorch.runs.jobs import EquilibriumJob, Job, SolveJob
from mdtorch.solvers import parts
from mdtorch.support import parallel
from mdtorch.training import Monitor


def job_for(config: RunConfig, directory: RunDirectory, *, trusted: bool) -> Job:
    """The job of a configuration. Making it checks all of the input, before any file is written."""
    if not trusted:
        parts.require_trusted({"solver": config.solver, "experiment": config.experiment})
    reference = summary.find_reference(config.problem.get("reference"), trusted=trusted)
    made = factories.call(config.factory, trusted=trusted)
    if isinstance(made, Mapping):
        return EquilibriumJob(config, directory, System.of(made))
    problem = factories.as_task(made, config.factory)
    return SolveJob(config, directory, problem, reference, trusted=trusted)


def start(config: RunConfig, path: str | Path) -> None:
    job = job_for(config, RunDirectory(path), trusted=True)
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
    job = job_for(config, directory, trusted=trusted)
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
    job = job_for(directory.read_config()[0], directory, trusted=True)  # as the first process did
    parent = os.getppid()
    try:
        job.solve(Monitor(), directory.latest_checkpoint())
    except RuntimeError:
        time.sleep(1)  # a process's connections close just before it is gone
        if os.getppid() == parent:  # otherwise the first has stopped, and has said why
            raise
