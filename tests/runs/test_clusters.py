"""Tracking, sweeps, several processes and installation."""

import csv
import json
import os
import signal
import socket
import struct
import subprocess
import sys
import sysconfig
import time
from datetime import datetime
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import yaml
from helpers import (
    ROOT,
    TINY,
    Apart,
    metrics,
    points,
    relative,
    run,
    run_apart,
    run_fresh,
    true_value,
)
from wandb.proto.wandb_internal_pb2 import Record

import mdtorch as md

pytestmark = pytest.mark.usefixtures("no_figures")

BLOCK, HEADER = 32768, 7


def wandb_records(directory):
    """Read back the client's transaction logs, which are in LevelDB's log format."""
    records = []
    for file in sorted(Path(directory).glob("wandb/offline-run-*/*.wandb")):
        content, at, pending = file.read_bytes(), HEADER, b""
        while at + HEADER <= len(content):
            if BLOCK - at % BLOCK < HEADER:
                at += BLOCK - at % BLOCK
                continue
            _, length, kind = struct.unpack_from("<IHB", content, at)
            pending, at = (
                pending + content[at + HEADER : at + HEADER + length],
                at + HEADER + length,
            )
            if kind in (1, 4):  # a whole record, or the last piece of one
                records.append(Record.FromString(pending))
                pending = b""
    return records


def values(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


def started(directory):
    return [record.run for record in wandb_records(directory) if record.HasField("run")]


def test_wandb_gets_the_config_losses_errors_and_figures_and_resumes_the_same_run():
    environment = {
        key: value
        for key, value in os.environ.items()
        if key not in ("WANDB_MODE", "WANDB_API_KEY")
    }
    environment["NETRC"] = os.devnull  # so nobody is logged in, and it must choose offline itself
    environment["WANDB_PROJECT"] = "mine"
    done = run_apart(
        *TINY,
        "evaluate=true",
        "seed=4",
        "hydra.run.dir=run",
        env=environment,
    )
    assert done.returncode == 0
    records = wandb_records("run")
    assert values(started("run")[0].config.update)["seed"] == 4
    history = [values(record.history.item) for record in records if record.HasField("history")]
    assert [row["critic_loss"] for row in history[:3]] == [
        row["critic_loss"] for row in md.load("run").history
    ]
    assert any(key.startswith("figures/policy") for key in history[-1])
    summary = {
        key: value for record in records for key, value in values(record.summary.update).items()
    }
    assert summary["error/value"] == metrics("run")["error/value"]
    assert summary["verdict/reason"] == done.stdout.splitlines()[-1]

    Path("run/metrics.json").unlink()
    done = run_apart("resume=run")
    assert done.returncode == 0
    first, second = started("run")
    assert (
        (first.run_id, first.project) == (second.run_id, second.project) == (first.run_id, "mine")
    )
    assert all(folder.name in done.stdout for folder in Path("run/wandb").glob("offline-run-*"))


def test_an_unreachable_tracker_does_not_stop_a_run():
    with socket.socket() as silent:  # accepts connections on loopback, and never answers
        silent.bind(("127.0.0.1", 0))
        silent.listen()
        address = f"http://127.0.0.1:{silent.getsockname()[1]}"
        environment = {
            **os.environ,
            "WANDB_MODE": "online",
            "WANDB_API_KEY": "0" * 40,
            "WANDB_BASE_URL": address,
        }
        done = run_apart(*TINY, "logger.timeout=2", "hydra.run.dir=run", env=environment)
    assert done.returncode == 0
    assert "wandb could not start online" in done.stderr
    assert started("run")


@pytest.mark.parametrize(
    "launcher", ["basic", pytest.param("joblib", marks=pytest.mark.slow), "submitit_local"]
)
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


LONG = [*TINY, "solver.iterations=60", "logger=csv", "trainer.checkpoint_seconds=0"]


def wait_for(pattern, alive):
    while not (found := list(Path().glob(pattern))):
        assert alive()
        time.sleep(0.01)
    return found[0]


@pytest.mark.parametrize(
    ("numbers", "status"),
    [
        ([signal.SIGTERM, signal.SIGUSR2], "finished"),
        pytest.param([signal.SIGKILL], "unfinished", marks=pytest.mark.slow),
    ],
    ids=["preempted", "cancelled"],
)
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


def test_under_slurm_a_stray_checkpoint_is_left_alone(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    Path("hpc_ckpt_1.ckpt").write_text("someone else's")
    assert run(*TINY, "logger=csv").returncode == 0


def test_runs_that_start_at_once_get_their_own_directories(monkeypatch):
    frozen = SimpleNamespace(now=lambda: datetime(2020, 1, 1))
    monkeypatch.setattr("hydra.core.utils.datetime", frozen)
    for more in ([], [], ["--multirun"], ["--multirun"]):
        assert run(*more, *TINY, "logger=csv").returncode == 0
    assert len(list(Path().glob("*/20200101-*"))) == 4


def test_ctrl_c_saves_a_run_of_two_processes():
    command = [sys.executable, ROOT / "train.py", *LONG, "trainer.devices=2", "hydra.run.dir=run"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    default = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    process = subprocess.Popen(command, start_new_session=True, preexec_fn=default, **pipes)
    wait_for("run/checkpoints/*.ckpt", lambda: process.poll() is None)
    os.killpg(process.pid, signal.SIGINT)
    stderr = process.communicate(timeout=60)[1]
    assert stderr == "error: stopped by SIGINT. Continue with resume=run\n"
    assert process.returncode == 130
    assert md.load(max(Path("run/checkpoints").glob("*.ckpt"))).history


def test_one_bad_job_does_not_cost_a_sweep_its_table():
    sweep = ["--multirun", "problem.tau=0,-1,0.1", *TINY, "logger=csv", "hydra.sweep.dir=sweep"]
    done = run(*sweep)
    assert done.returncode != 0
    assert "tau" in done.stderr
    with open("sweep/summary.csv") as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["finished", "failed", "finished"]
    assert "already holds a sweep" in run(*sweep).stderr


def test_the_wandb_sweep_file_names_real_settings():
    sweep = yaml.safe_load((ROOT / "examples" / "wandb_sweep.yaml").read_text())
    chosen = [f"{key}={option['values'][0]}" for key, option in sweep["parameters"].items()]
    assert run(sweep["command"][3], *chosen, "solver.iterations=1", "logger=csv").returncode == 0
    assert sweep["metric"]["name"] in metrics(next(Path("outputs").iterdir()))


@pytest.mark.parametrize(
    "more",
    [
        "solver.batch_size=400",
        "solver.batch_size=100",
        pytest.param("solver.optimizer=adam", marks=pytest.mark.slow),
    ],
)
def test_two_processes_take_the_steps_of_one(more):
    settings = [*TINY, more, "logger=csv"]
    done = run_fresh(*settings, "trainer.devices=2", "hydra.run.dir=two")
    assert (done.returncode, done.stderr) == (0, "")
    run(*settings, "hydra.run.dir=one")
    one, two = md.load("one"), md.load("two")
    t, x = points(one.problem)
    assert relative(two.value(t, x), one.value(t, x)) < 1e-4
    assert two.history[-1] == pytest.approx(one.history[-1], rel=1e-3)


def test_two_processes_share_the_martingale_critics_paths():
    sizes = ["problem.dim=6", "solver.iterations=20", "solver.batch_size=800", "evaluate=false"]
    done = run_fresh(
        "problem=regulator", *sizes, "logger=csv", "trainer.devices=2", "hydra.run.dir=two"
    )
    assert (done.returncode, done.stderr) == (0, "")
    solution = md.load("two")
    exact, x = (
        true_value(solution.problem, "problems.regulator.regulator_value"),
        torch.randn(99, 6),
    )
    assert relative(solution.value(0, x), exact(torch.zeros(99), x)) < 1e-3


def test_importing_starts_nothing_heavy():
    check = "import sys, mdtorch; print([*{'hydra', 'wandb', 'lightning'} & {*sys.modules}])"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "[]\n"


def test_an_installed_wheel_runs_outside_the_checkout():
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", os.getcwd()],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "new"], check=True)
    install = [
        "--python",
        "new/bin/python",
        "install",
        "--no-deps",
        "--no-index",
        *Path().glob("*.whl"),
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    # The dependencies are borrowed. A path added like this does not bring the editable install.
    (packages,) = Path("new").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    subprocess.run(
        ["new/bin/mdtorch", *TINY, "logger=csv", "hydra.run.dir=run"],
        check=True,
        capture_output=True,
    )
    where = subprocess.check_output(
        ["new/bin/python", "-c", "import mdtorch; print(mdtorch.__file__)"], text=True
    )
    assert Path(where).parent.resolve() == (packages / "mdtorch").resolve()
    assert (packages / "mdtorch" / "py.typed").exists()
    assert metrics("run")["status"] == "finished"
