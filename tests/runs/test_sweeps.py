"""Sweeps and their launchers."""

import csv
import os
import signal
import time
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from helpers import (
    LONG,
    ROOT,
    TINY,
    Apart,
    metrics,
    run,
    run_apart,
    run_fresh,
    wait_for,
)
from wandb_log import started

import mdtorch as md
from mdtorch.runs import job

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
@pytest.mark.slow
def test_a_sweep_gives_one_tracked_run_a_job_and_one_table(launcher):
    Path("conf/problem").mkdir(parents=True)
    Path("conf/problem/mine.yml").write_text("defaults: [disc, _self_]\nradius: 4\n")
    # A forked process would wait at its exit for joblib's idle workers.
    done = (run_fresh if launcher == "joblib" else run_apart)(
        "--multirun",
        "--config-dir=conf",
        "problem=mine",
        "seed=1,2",
        *("solver=fdm", "solver.points=9", "solver.steps=4", "evaluate=false"),
        "hydra.sweep.dir=sweep",
        f"hydra/launcher={launcher}",
    )
    assert done.returncode == 0, done.stderr
    with open("sweep/summary.csv") as file:
        assert [(row["overrides"], row["status"]) for row in csv.DictReader(file)] == [
            ("seed=1", "finished"),
            ("seed=2", "finished"),
        ]
    (first,), (second,) = started("sweep/0"), started("sweep/1")
    assert first.run_id != second.run_id
    assert first.run_group == second.run_group == "sweep"
    assert md.load("sweep/1").problem.domain.radius == 4


@pytest.mark.parametrize(
    ("numbers", "status"),
    [
        ([signal.SIGTERM, signal.SIGUSR2], "finished"),
        ([signal.SIGKILL], "unfinished"),
    ],
    ids=["preempted", "cancelled"],
)
@pytest.mark.slow
def test_a_submitit_job_that_is_stopped_leaves_the_sweep_its_table(numbers, status):
    Path("mine.py").write_text(
        "import os, mdtorch\n"
        "def make(**given):\n"
        "    print(os.getpid(), file=open('pids', 'a'))\n"
        "    return mdtorch.problems.disc(**given)\n"
    )
    mine = ["problem._target_=mine.make", "hydra.sweep.dir=sweep", "hydra/launcher=submitit_local"]
    apart = Apart("--multirun", *LONG, *mine)
    wait_for("sweep/0/checkpoints/*.ckpt", apart.process.is_alive)
    for number in numbers:
        os.kill(int(Path("pids").read_text().split()[0]), number)
        time.sleep(0.1)
    done = apart.result()
    assert "Traceback" not in done.stderr
    with open("sweep/summary.csv") as file:
        assert [row["status"] for row in csv.DictReader(file)] == [status]
    assert done.returncode == (status != "finished")
    assert len(set(Path("pids").read_text().split())) == 1 + (status == "finished")


@pytest.mark.parametrize(("more", "requeues"), [([], 3), (["hydra.launcher.max_num_timeout=0"], 0)])
def test_a_slurm_job_is_requeued_on_a_time_out(more, requeues, monkeypatch):
    asked = {}

    def executor(**settings):
        asked.update(settings)
        raise RuntimeError("no Slurm here")

    monkeypatch.setattr("submitit.AutoExecutor", executor)
    assert "no Slurm" in run("--multirun", "hydra/launcher=submitit_slurm", *more).stderr
    assert asked["slurm_max_num_timeout"] == requeues


@pytest.mark.slow
def test_runs_that_start_at_once_get_their_own_directories(monkeypatch):
    frozen = SimpleNamespace(now=lambda: datetime(2020, 1, 1))
    monkeypatch.setattr("hydra.core.utils.datetime", frozen)
    for more in ([], [], ["--multirun"], ["--multirun"]):
        assert run(*more, *TINY, "logger=csv").returncode == 0
    assert len(list(Path().glob("*/20200101-*"))) == 4


@pytest.mark.slow
def test_one_bad_job_does_not_cost_a_sweep_its_table():
    sweep = ["--multirun", "problem.tau=0,-1,0.1", *TINY, "logger=csv", "hydra.sweep.dir=sweep"]
    done = run(*sweep)
    assert done.returncode != 0
    assert "tau" in done.stderr
    with open("sweep/summary.csv") as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["finished", "failed", "finished"]
    assert "already holds a sweep" in run(*sweep).stderr


@pytest.mark.slow
def test_the_wandb_sweep_file_names_real_settings():
    sweep = yaml.safe_load((ROOT / "examples" / "wandb_sweep.yaml").read_text())
    chosen = [f"{key}={option['values'][0]}" for key, option in sweep["parameters"].items()]
    assert run(sweep["command"][3], *chosen, "solver.iterations=1", "logger=csv").returncode == 0
    assert sweep["metric"]["name"] in metrics(next(Path("outputs").iterdir()))


def test_a_sweep_that_is_terminated_between_two_jobs_leaves_its_table(monkeypatch):
    start = job.start_or_resume

    def start_unless_second(config, path):
        if config.seed == 2:
            os.kill(os.getpid(), signal.SIGTERM)
        start(config, path)

    monkeypatch.setattr(job, "start_or_resume", start_unless_second)
    grid = "solver=fdm", "solver.points=9", "solver.steps=4", "evaluate=false", "logger=csv"
    done = run("--multirun", "seed=1,2,3", *grid, "hydra.sweep.dir=sweep")
    assert done.returncode == 143 and "SIGTERM" in done.stderr
    with open("sweep/summary.csv") as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["finished"]
