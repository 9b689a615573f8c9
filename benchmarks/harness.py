"""Timing of whole commands and of single calls."""

import functools
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import mdtorch as md
from mdtorch import api
from mdtorch.evaluation.known import true_value
from mdtorch.runs.directory import RunDirectory
from mdtorch.runs.report import format_table
from mdtorch.solvers import registry
from mdtorch.training import Context, Monitor

OUT = Path("outputs/benchmarks")
unchecked = functools.partial(md.solve, check=False)


def publish(name, rows):
    done = []
    for row in rows:
        done.append(row)
        RunDirectory(OUT).write_table(f"{name}.csv", done)
    print(f"\n{name}\n{format_table(done)}", flush=True)


def command(overrides):
    """Run the command line. Returns its directory, and its metrics with its time and memory."""
    directory = OUT / "runs" / overrides.replace("=", "-").replace(" ", "_")
    shutil.rmtree(directory, ignore_errors=True)
    arguments = [sys.executable, "-m", "mdtorch", *overrides.split(), f"hydra.run.dir={directory}"]
    began = time.perf_counter()
    process = subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, env={**os.environ, "WANDB_MODE": "offline"}
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"mdtorch {overrides} failed")
    cost = {"seconds": round(time.perf_counter() - began, 1), "GB": round(usage.ru_maxrss / 1e6, 2)}
    return directory, {**cost, **json.loads((directory / "metrics.json").read_text())}


def timed(function, *arguments, **keywords):
    """A call's result and its seconds."""
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def seconds(function, repeats=3):
    """The least time of a call, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times[1:])


def with_truth(name, **arguments):
    problem = getattr(md.problems, name)(**arguments)
    return problem, true_value(problem)


def checkpoints(problem, name="galerkin", wanted=lambda step, total: True, **settings):
    """Solve, and return (step, seconds of solving so far, solution) at the wanted steps."""
    records = []

    class Recorder(Monitor):
        def report(self, step, total, metrics, snapshot=None):
            if snapshot and wanted(step, total):
                record = {**snapshot(), "training": None}
                records.append(
                    (
                        step,
                        time.perf_counter() - began,
                        {**record, "history": list(record["history"])},
                    )
                )

    context = Context(monitor=Recorder())
    solver = registry.prepare(problem, name, settings, context)
    began = time.perf_counter()
    solver.solve(context)
    return [(step, spent, api.from_record(record, problem)) for step, spent, record in records]
